"""Foreign keys: values that another table lacks."""

from collections.abc import Iterator

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.lookups import required
from evidc_airflow.core.rules import Reference, Rule

UNMATCHED = Metric("unmatched", "{0} has no match in {1} in {seen} of the rows")


class References(Check):
    kind, metrics = "values", (UNMATCHED,)

    def propose(self, past: Loads) -> Iterator[Rule]:
        declared = past.context.lookups.foreign_keys() if past.context.lookups else ()
        return (rule for rule in declared if set(rule.columns) <= set(past.settings.columns))

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        unmatched = required(loads.context.lookups, rule).unmatched(rule, loads.table)
        yield Measure(UNMATCHED, unmatched, loads.filled(rule.columns))

    def subjects(self, rule: Rule) -> tuple[str, ...]:
        assert isinstance(rule, Reference)
        return ", ".join(rule.columns), ".".join(rule.table)
