"""A column lost upstream."""

from collections.abc import Iterator

from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import Profile, State
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.rules.terms import quoted


def not_null(column: str) -> Rule:
    return Rule.parse(f"not_null({quoted(column)})")


class Nulls(Check):
    kind, margin, names_rare_rows = "nulls", 0.35, True

    def propose(self, past: Past) -> Iterator[Rule]:
        return map(not_null, past.names())

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        return Measure.of(load.column(rule.columns[0]).codes < 0, load.rows)

    def replay(self, rule: Rule, past: Past) -> Profile:
        """The loads from before a column was first filled say nothing about it."""
        loads = super().replay(rule, past).loads
        first = next((place for place, load in enumerate(loads) if load.share < 1), 0)
        return Profile({}, loads[min(first + 1, len(loads) - 1) :] if first else loads)

    def describe(self, rule: Rule) -> str:
        return f"{rule.columns[0]} is NULL no more often than usual."

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` is NULL in {share} of this load"
