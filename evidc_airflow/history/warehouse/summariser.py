"""A ledger's sums, as the warehouse computes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load import SAMPLE_ROWS
from evidc_airflow.history import sketch
from evidc_airflow.history.ledger import NO_HASH, ROWS, TOTAL, Hashed, most_bounds
from evidc_airflow.history.ranges import Ranges, Span
from evidc_airflow.history.warehouse.ranges import axis_value, range_number, within
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import ALWAYS, number
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.rows import Fetched, Row, Rows, Table

_HALF = 31
_ROWS_PER_RANGE = 1000
_SPECIMENS = (
    (c.INTEGER, -7),
    (c.REAL, 0.1 + 0.2),
    (c.TEXT, "Zürich, and more than twelve bytes"),
    (c.BYTES, b"\0\xff"),
    (c.TIMESTAMP, datetime(2020, 1, 2, 3, 4, 5, 6)),
)


@dataclass(frozen=True)
class WarehouseSummariser:
    table: Table
    function: int
    columns: dict[str, str]
    settled: Rows
    fetched: dict[tuple[str, ...], Fetched] = field(default_factory=dict)
    """The fresh rows, by the columns of their checksums."""

    @classmethod
    def of(cls, table: Table) -> WarehouseSummariser:
        declared = {name: table.source.target.columns[name].declared for name in table.compared}
        return cls(table, function_of(table), declared, table.settled)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(map(self.table.schema.field, self.columns))

    @property
    def roles(self) -> ColumnRoles:
        return self.table.source.roles

    @property
    def names_fresh(self) -> bool:
        return self.table.source.is_fresh is not None

    def by(self, columns: Mapping[str, str]) -> WarehouseSummariser:
        """Always as today's types, as a cast could fail the query."""
        return replace(self, columns=dict(columns))

    def whole(self) -> WarehouseSummariser:
        return self.over(self.table.all)

    def over(self, rows: Rows) -> WarehouseSummariser:
        return replace(self, settled=rows, fetched={self.names: self.table.nothing})

    def fresh_rows(self) -> Fetched:
        if self.names not in self.fetched:
            rows = self.table.fresh.fetch(summed=self.names) if self.names_fresh else None
            self.fetched[self.names] = self.table.nothing if rows is None else rows
        return self.fetched[self.names]

    def fresh(self, ranges: Ranges) -> Hashed:
        fresh = self.fresh_rows()
        return Hashed(fresh.checksums, ranges.numbers(fresh.rows))

    def count(self) -> int:
        return self.settled.count()

    def totals(self, span: Span) -> tuple[int, int]:
        rows = within(self.settled, span)
        checksums = rows.select(lambda row: {"checksum": row.checksum(self.names)}, once=True)
        with self.table.syntax.summing():
            count, high, low = self.table.integers(sa.select(*_sums(checksums)))[0].tolist()
        return count, ((high << _HALF) + low) % 2**64

    def hashed(self, span: Span) -> Hashed:
        checksum, place = self._placed(span)
        hashes, numbers = self.table.integers(sa.select(checksum, place.label("place"))).T
        return Hashed(hashes.astype(np.uint64), numbers)

    def summary(self, span: Span) -> tuple[Array, Array]:
        """In one scan."""
        (checksum, place), size, ranges = self._placed(span), 1 << sketch.BITS, len(span.ranges)
        each = [*(sketch.place(checksum, row, number) for row in range(sketch.ROWS)), place]
        places = [place + number(turn * size) for turn, place in enumerate(each)]
        sums = _grouped(self.table, checksum, places, sketch.ROWS * size + ranges)
        return sums[-ranges:], sums[:-ranges, TOTAL].reshape(sketch.ROWS, size)

    def _placed(self, span: Span) -> tuple[Expression, Expression]:
        """A row's checksum and the number of its range."""
        values = within(self.settled, span).select(
            lambda row: {
                "checksum": row.checksum(self.names),
                "axis": axis_value(span.ranges, row),
            },
            once=True,
        )
        return values.c.checksum, range_number(span.ranges, self.table, values.c.axis)

    def column_sums(self, span: Span, names: Sequence[str], anchor: Sequence[str]) -> list[int]:
        def hashed(row: Row) -> dict[str, Expression]:
            return {f"c{i}": row.checksum([*anchor, name]) for i, name in enumerate(names)}

        sums = (sa.func.sum(_low(column)) for column in within(self.settled, span).select(hashed).c)
        return list(self.table.integers(sa.select(*sums))[0].tolist())

    def cut(self, ranges: Ranges, rows: int) -> Ranges:
        axis = ranges.axis or ""
        sample = self.table.sample(SAMPLE_ROWS, rows).select([axis])
        count = min(rows // _ROWS_PER_RANGE + 1, most_bounds(self.function))
        return ranges.extended(pa.concat_tables([sample, self._end(axis, True)])[axis], count)

    def any_row(self, names: Sequence[str]) -> pa.Table:
        return self._first(sa.select(self.table.all.select(lambda row: row.values(names))), names)

    def ends(self, name: str) -> pa.ChunkedArray:
        return pa.concat_tables([self._end(name, False), self._end(name, True)])[name]

    def _end(self, name: str, is_highest: bool) -> pa.Table:
        known = self.table.all.where(lambda row: row.value(name).is_not(None))
        read, value = known.select(lambda row: row.values([name]) | {"axis": row.value(name)}).c
        return self._first(sa.select(read).order_by(value.desc() if is_highest else value), [name])

    def _first(self, query: sa.Select[Any], names: Sequence[str]) -> pa.Table:
        source = self.table.source
        found = source.read(query.limit(number(1)), [source.target.columns[n] for n in names])
        return pa.concat_tables([self.table.nothing.rows.select(names), *found])


def function_of(table: Table) -> int:
    syntax = table.syntax
    if not syntax.has_checksum:
        return NO_HASH
    values = [syntax.literal(Column("", "", type_), value) for type_, value in _SPECIMENS]
    values[1] = syntax.hashable(Column("", "", c.REAL), values[1])
    return int(table.integers(sa.select(syntax.checksum(values).label("function")))[0, 0])


def _grouped(table: Table, checksum: Expression, places: Sequence[Expression], size: int) -> Array:
    """Each row counts in all of its `places`."""
    labelled = [place.label(f"place{turn}") for turn, place in enumerate(places)]
    place: Expression
    groups: Expression
    if table.syntax.has_grouping_sets:
        placed = table.syntax.once(sa.select(checksum, *labelled)).subquery()
        _, *each = placed.c
        place, groups = sa.func.coalesce(*each), sa.func.grouping_sets(*each)
    else:
        turns = sa.union_all(*(sa.select(number(n).label("turn")) for n in range(len(places))))
        turn = turns.subquery().c.turn
        chosen = sa.case(*((turn == number(n), place) for n, place in enumerate(places)))
        rows = sa.select(checksum, chosen.label("place")).join_from(
            checksum.table, turn.table, ALWAYS
        )
        placed = rows.subquery()
        place = groups = placed.c.place
    with table.syntax.summing():
        found = table.integers(sa.select(place, *_sums(placed)).group_by(groups))
    numbers, count, high, low = found.astype(np.uint64).T
    sums = np.zeros((size, 2), np.uint64)
    sums[numbers, ROWS], sums[numbers, TOTAL] = count, (high << np.uint64(_HALF)) + low
    return sums


def _sums(rows: sa.FromClause) -> list[Expression]:
    """In halves, so that no sum overflows below four billion rows."""
    halves = rows.c.checksum.op(">>")(number(_HALF)), _low(rows.c.checksum)
    return [sa.func.count(), *(sa.func.sum(sa.cast(half, sa.Integer)) for half in halves)]


def _low(checksum: Expression) -> Expression:
    return checksum.op("&")(number(2**_HALF - 1))
