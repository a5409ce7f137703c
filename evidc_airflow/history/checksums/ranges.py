"""The table cut into ranges of one column, to narrow down a change too large to name by row."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import gaps
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import all_of, any_of, number
from evidc_airflow.warehouse.rows import Condition, Row, Rows, Table, first_met
from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark

MAX_BOUNDS = 256
_ROWS_PER_RANGE, _MAX_BOUND_LENGTH = 1000, 200


@dataclass(frozen=True)
class Ranges:
    """Range 0 holds NULL, range i + 1 ends at bound i, and the last one is open."""

    axis: str | None = None
    kind: str = ""
    bounds: tuple[tuple[str, str], ...] = ()
    """Each as a watermark's kind and text."""

    @classmethod
    def along(cls, table: Table) -> Ranges:
        """By the column along which changes most likely cluster."""
        roles, columns = table.source.roles, table.source.target.columns
        for name in filter(None, [roles.cursor, *roles.filtered, *roles.key[:1]]):
            if columns[name].type not in (c.BOOLEAN, c.BYTES, c.DURATION):
                return cls(name, _kind(columns[name]))
        return cls()

    @property
    def has_text(self) -> bool:
        return any(kind == "text" for kind, _ in self.bounds)

    def __len__(self) -> int:
        return len(self.bounds) + 2

    def fits(self, table: Table) -> bool:
        column = table.source.target.columns.get(self.axis or "")
        return self.kind == (_kind(column) if column else "")

    def extended(self, table: Table, sample: pa.Table, rows: int) -> Ranges:
        """With more bounds at the top, from a sample of so many rows that has their largest."""
        if self.axis is None:
            return self
        values = sample[self.axis]
        values = values.filter(pc.invert(values.is_null(nan_is_null=True))).sort()
        count = min(rows // _ROWS_PER_RANGE + 1, MAX_BOUNDS, len(values))
        places = np.linspace(len(values) - 1, 0, count, endpoint=False).astype(np.int64)[::-1]
        bounds, column = list(self.bounds), table.source.target.columns[self.axis]
        for value in values.take(places).unique().to_pylist():
            mark = Watermark.of(column, value)
            is_usable = mark and len(mark.text) <= _MAX_BOUND_LENGTH
            if mark and is_usable and (not bounds or mark.value > _value(bounds[-1])):
                bounds.append((mark.kind, mark.text))
        return replace(self, bounds=tuple(bounds))

    def thinned(self, sums: Array, spared: int = 0) -> tuple[Ranges, Array]:
        """With the smallest neighbours joined, to stay in the limit. `sums` starts with rows."""
        bounds, sums = list(self.bounds), sums.copy()
        while len(bounds) > MAX_BOUNDS:
            rows = sums[1 : len(sums) - 1 - spared, 0]
            smallest = int(np.argmin(rows[:-1] + rows[1:]))
            sums[smallest + 2] += sums[smallest + 1]
            sums = np.delete(sums, smallest + 1, axis=0)
            del bounds[smallest]
        return replace(self, bounds=tuple(bounds)), sums

    def numbers(self, rows: pa.Table) -> Array:
        """The range of each row on the worker."""
        if self.axis is None or not len(rows):
            return np.ones(len(rows), np.int64)
        values = rows[self.axis]
        return (gaps(pa.array(list(map(_value, self.bounds)), values.type), values) >> 1) + 1

    def summed(self, rows: pa.Table, checksums: Array) -> Array:
        """For each range, the count of these rows and the sum of their checksums."""
        sums, numbers = np.zeros((len(self), 2), np.uint64), self.numbers(rows)
        sums[:, 0] = np.bincount(numbers, minlength=len(self))
        np.add.at(sums[:, 1], numbers, checksums.astype(np.uint64))
        return sums

    def with_one_for(self, table: Table, load: pa.Table, sums: Array) -> tuple[Ranges, Array]:
        """With a range for a new load, and room for it in `sums`. Only an empty one can be cut."""
        if sums[-1, 0] or not len(load):
            return self, sums
        ranges = self.extended(table, load, 1)
        sums = np.pad(sums, [(0, len(ranges) - len(sums)), (0, 0)])
        # The latest loads keep a range each, whereas older ones come to share.
        return ranges.thinned(sums, spared=MAX_BOUNDS // 4)

    def window(self, source: Source, fresh: pa.Table) -> Array | None:
        """The ranges that `lookback` leaves to search. None for all."""
        lookback, roles = source.settings.lookback, source.roles
        if lookback is None or source.is_fresh is None or self.axis is None:
            return None
        window = np.arange(len(self)) >= len(self) - 1 - lookback
        window[0] = window[self.numbers(fresh)] = True
        return None if window.all() or not (roles.cursor or roles.filtered) else window

    def within(self, rows: Rows, chosen: Array, has_nulls: bool) -> Rows:
        """Those in the chosen ranges, by conditions that an index can serve."""
        numbers, axis = np.flatnonzero(chosen).tolist(), self.axis
        rows = rows.where(self.among(set(numbers)))
        if axis is None or (chosen[0] and has_nulls):
            return rows  # What reads as NULL may be stored as something else, such as a zero date.
        floor = self._floor(min(filter(None, numbers), default=1))
        return rows.where(
            lambda row: all_of(row.between(axis, floor)) | row.cell(axis)[1].is_(None)
        )

    def _floor(self, number: int) -> Any:
        """The value that a range starts above, if there is one."""
        return _value(self.bounds[number - 2]) if number > 1 else None

    def value(self, row: Row) -> Expression:
        return row.value(self.axis) if self.axis else number(0)

    def number_of(self, table: Table, value: Expression) -> Expression:
        """The range that a `value` lies in, by binary search."""
        row = table.all.parts[0][0]
        limits = [value <= self._bound(row, place) for place in range(len(self.bounds))]
        return sa.case((value.is_(None), number(0)), else_=first_met(limits, 1))

    def among(self, numbers: Collection[int]) -> Condition:
        runs = [
            list(run) for is_in, run in groupby(range(1, len(self)), numbers.__contains__) if is_in
        ]

        def condition(row: Row) -> Expression:
            value = self.value(row)

            def within(run: Sequence[int]) -> Expression:
                limits = [value > self._bound(row, run[0] - 2)] if run[0] > 1 else []
                if run[-1] <= len(self.bounds):
                    limits.append(value <= self._bound(row, run[-1] - 1))
                return all_of(limits or [value.is_not(None)])

            return any_of([*map(within, runs), *([value.is_(None)] if 0 in numbers else [])])

        return condition

    def _bound(self, row: Row, place: int) -> Expression:
        return row.literal(self.axis or "", _value(self.bounds[place]))


def _value(bound: tuple[str, str]) -> Any:
    return Watermark("", "", *bound).value


def _kind(column: Column) -> str:
    return f"{column.declared} as {column.type}"
