"""A column lost upstream."""

from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.rules.names import quoted

NULLS = Metric("nulls", "{0} is NULL in {seen} of the rows", by_segment=True, names_first=True)


def not_null(column: str) -> Rule:
    return Rule.parse(f"not_null({quoted(column)})")


class Nulls(Check):
    kind, metrics = "nulls", (NULLS,)

    def propose(self, past: Loads) -> Iterator[Rule]:
        return map(not_null, past.names())

    def start(self, rule: Rule, past: Loads) -> Facts:
        return {"is_unused": True}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        is_null, counted = loads.column(rule.columns[0]).codes < 0, None
        # The loads from before a column was first filled say nothing about it.
        if facts.get("is_unused") and (first := loads.load_of[np.argmin(is_null)]):
            counted = loads.load_of >= min(first + 1, len(loads) - 1)
        yield Measure(NULLS, is_null, counted)

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        return {}

    def describe(self, rule: Rule) -> str:
        return f"{rule.columns[0]} is NULL no more often than usual."
