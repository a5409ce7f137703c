"""A number's size, sign and precision, and a text's length."""

from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.screening import is_calendar_part, is_counter
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tables.values import are_close

NEGATIVE = Metric("negative", "{0} is negative in {seen} of the rows", sides="both")
SIZE = Metric("size", "{0} is {seen} its usual size", "log", "both", True, by_segment=True)
WHOLE = Metric("whole", "{0} is a whole number in {seen} of the rows")
LENGTH = Metric("length", "{0} is {seen} its usual length", "log", "down", is_make_up=True)


class Level(Check):
    kind, metrics, families = "levels", (NEGATIVE, SIZE, WHOLE, LENGTH), ("number", "text")

    def propose(self, past: Loads) -> Iterator[Rule]:
        for name in past.names(*self.families):
            is_label = past.family(name) == "text" and len(past.column(name).distinct) < 2
            if not (is_label or is_counter(past, name) or is_calendar_part(past, name)):
                yield LearnedRule("level", name)

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        values = loads.column(rule.columns[0])
        if not values.filled:
            return
        distinct = values.distinct
        sizes = distinct.lengths if distinct.family == "text" else abs(distinct.numbers)
        # Zero is zero in every unit, so it would only water a change down.
        has_size = (sizes > 0) & np.isfinite(sizes)
        counted = values.rows_with(has_size)
        logs = np.log(np.where(has_size, sizes, 1)).take(values.codes)
        if distinct.family == "text":
            yield Measure(LENGTH, logs, counted)
            return
        yield Measure(NEGATIVE, values.rows_with(distinct.numbers < 0), counted)
        yield Measure(SIZE, logs, counted)
        if not distinct.is_whole:
            is_whole = are_close(distinct.numbers, np.round(distinct.numbers))
            yield Measure(WHOLE, values.rows_with(is_whole), counted)
