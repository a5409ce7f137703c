"""Values that are not of their column's type, and that no other rule can therefore check."""

from collections.abc import Iterator

from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import Profile, State
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tables.strays import columns_with_strays


class Typed(Check):
    kind, margin = "values", 0.4

    def propose(self, past: Past) -> Iterator[Rule]:
        return (LearnedRule("typed", name) for name in columns_with_strays(past.table.schema))

    def is_worth_keeping(self, profile: Profile) -> bool:
        """Always, or the next run would take the column's strays for its first."""
        return True

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        return Measure.of(load.strays(rule.columns[0]), load.rows)

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        """Where there never was one, chance does not explain the first."""
        return super().limit(profile, found, rows, surprise) if self.usual(profile) else 0.0

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` holds a value of another type in {share} of this load"
