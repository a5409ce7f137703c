"""Values that are not of their column's type, and that no other rule can therefore check."""

from collections.abc import Iterator

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tables.strays import columns_with_strays, stray_rows

WRONG_TYPE = Metric("wrong type", "{0} holds a value of another type in {seen} of the rows")


class Typed(Check):
    kind, metrics = "values", (WRONG_TYPE,)

    def propose(self, past: Loads) -> Iterator[Rule]:
        return (LearnedRule("typed", name) for name in columns_with_strays(past.table.schema))

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        yield Measure(WRONG_TYPE, stray_rows(loads.table, rule.columns[0]))
