"""A column lost upstream."""

from collections.abc import Iterator

from evidc_airflow.core.review.profiles.checks.check import Check, Measure
from evidc_airflow.core.review.profiles.past import Past
from evidc_airflow.core.review.profiles.profile import State
from evidc_airflow.core.review.profiles.view import LoadView
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.rules.terms import quoted


def not_null(column: str) -> Rule:
    return Rule.parse(f"not_null({quoted(column)})")


class Nulls(Check):
    kind, margin, names_rare_rows = "nulls", 0.4, True

    def propose(self, past: Past) -> Iterator[Rule]:
        return map(not_null, past.names())

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        return Measure.of(load.column(rule.columns[0]).codes < 0, load.rows)

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` is NULL in {share} of this load"
