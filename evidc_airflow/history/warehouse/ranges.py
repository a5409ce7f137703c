"""A ledger's ranges as SQL."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import sqlalchemy as sa

from evidc_airflow.history.ranges import Ranges, Span
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.expressions import all_of, any_of, number
from evidc_airflow.warehouse.rows import Condition, Row, Rows, Table, first_met


def axis_value(ranges: Ranges, row: Row) -> Expression:
    return row.value(ranges.axis) if ranges.axis else number(0)


def range_number(ranges: Ranges, table: Table, value: Expression) -> Expression:
    row = table.all.parts[0][0]
    limits = [value <= _bound(ranges, row, place) for place in range(len(ranges.bounds))]
    return sa.case((value.is_(None), number(0)), else_=first_met(limits, 1))


def lies_in(span: Span) -> Condition:
    ranges, chosen, _ = span
    runs = [list(run) for is_in, run in groupby(range(1, len(ranges)), chosen.item) if is_in]

    def condition(row: Row) -> Expression:
        value = axis_value(ranges, row)

        def in_run(run: Sequence[int]) -> Expression:
            limits = [value > _bound(ranges, row, run[0] - 2)] if run[0] > 1 else []
            if run[-1] <= len(ranges.bounds):
                limits.append(value <= _bound(ranges, row, run[-1] - 1))
            return all_of(limits or [value.is_not(None)])

        return any_of([*map(in_run, runs), *([value.is_(None)] if chosen[0] else [])])

    return condition


def within(rows: Rows, span: Span) -> Rows:
    """Also by conditions on the stored column, which an index can serve."""
    if span.is_whole:
        return rows
    rows, axis = rows.where(lies_in(span)), span.ranges.axis
    first = min(filter(None, np.flatnonzero(span.chosen).tolist()), default=1)
    if axis is None or first == 1 or (span.chosen[0] and span.may_have_nulls):
        return rows  # What reads as NULL may be stored as something else, such as a zero date.
    floor = span.ranges.bounds[first - 2].as_py()
    return rows.where(lambda row: all_of(row.between(axis, floor)) | row.cell(axis)[1].is_(None))


def _bound(ranges: Ranges, row: Row, place: int) -> Expression:
    return row.literal(ranges.axis or "", ranges.bounds[place].as_py())
