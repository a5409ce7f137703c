"""What is remembered of the checked rows: sums of checksums that the warehouse computes."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.records import from_json
from evidc_airflow.history import sketch
from evidc_airflow.history.checksums.ranges import Ranges
from evidc_airflow.history.checksums.split import Split, Sums
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import ALWAYS, number
from evidc_airflow.warehouse.rows import Fetched, Row, Rows, Table

ROWS, TOTAL = 0, 1
_HALF = 31
_PRIMES = (2147483647, 2147483629, 2147483587, 2147483579)
_SPECIMENS = (
    (c.INTEGER, -7),
    (c.REAL, 0.1 + 0.2),
    (c.TEXT, "Zürich, and more than twelve bytes"),
    (c.BYTES, b"\0\xff"),
    (c.TIMESTAMP, datetime(2020, 1, 2, 3, 4, 5, 6)),
)


@dataclass(frozen=True)
class ChecksumLedger:
    function: int
    """The checksum of some constants. It moves if an upgrade or a setting changes the function."""
    columns: dict[str, str]
    """The declared type of each column behind the checksums, in their order."""
    anchor: tuple[str, ...]
    ranges: Ranges
    sums: Array
    """For each range, its `ROWS` and the `TOTAL` of their checksums."""
    column_sums: Array
    """For each column, a sum over its values, each hashed with its row's `anchor` columns."""
    cells: Array

    @property
    def totals(self) -> tuple[int, int]:
        rows, total = self.sums.sum(axis=0).tolist()
        return rows, total

    def to_bytes(self) -> tuple[bytes, dict[str, str]]:
        """With ranges of text apart, as `CheckedRows.private` takes them."""
        facts = asdict(self) | {
            "sums": self.sums.tolist(),
            "column_sums": self.column_sums.tolist(),
        }
        private = {"ranges": json.dumps(facts.pop("ranges"))} if self.ranges.has_text else {}
        cells = facts.pop("cells").astype("<u8").tobytes()
        return zlib.compress(json.dumps(facts).encode() + b"\n" + cells, 1), private

    @classmethod
    def from_bytes(cls, data: bytes, private: Mapping[str, str]) -> ChecksumLedger:
        text, _, cells = zlib.decompress(data).partition(b"\n")
        facts = json.loads(text)
        ranges = facts.get("ranges") or json.loads(private.get("ranges", "null"))
        sums = np.array(facts["sums"], np.uint64)
        return cls(
            function=facts["function"],
            columns=facts["columns"],
            anchor=tuple(facts["anchor"]),
            ranges=from_json(Ranges, ranges) if ranges else Ranges(),
            sums=sums if ranges else np.stack([0 * sums[0], sums.sum(axis=0)]),
            column_sums=np.array(facts["column_sums"], np.uint64),
            cells=np.frombuffer(cells, "<u8").reshape(sketch.ROWS, -1),
        )

    def renamed(self, names: Mapping[str, str]) -> ChecksumLedger:
        return replace(
            self,
            columns={names.get(name, name): type_ for name, type_ in self.columns.items()},
            anchor=tuple(names.get(name, name) for name in self.anchor),
            ranges=replace(self.ranges, axis=names.get(self.ranges.axis or "", self.ranges.axis)),
        )

    def fits(self, table: Table) -> bool:
        """Whether new rows can be added to it, in place of summing the whole table again."""
        along = Ranges.along(table)
        mine = (self.columns, self.anchor, self.ranges.axis, self.ranges.kind)
        its = (declared_types(table), table.source.roles.anchor, along.axis, along.kind)
        return mine == its and tuple(self.columns) == table.compared

    def plus(self, new: Rows, delta: Fetched) -> ChecksumLedger:
        if not len(delta):
            return self
        table = new.table
        ranges, sums = self.ranges.with_one_for(table, delta.rows, self.sums)
        sums = sums + ranges.summed(delta.rows, delta.checksums)
        cells = self.cells.copy()
        sketch.add(cells, delta.checksums, places=places)
        added = column_sums(new, table.compared, self.anchor)
        return replace(
            self, ranges=ranges, sums=sums, cells=cells, column_sums=self.column_sums + added
        )

    def summed_again(self, table: Table, split: Split) -> ChecksumLedger:
        """For when rows have gone, whose values are not there to be subtracted."""
        if split.settled and not split.settled.sums[-1, ROWS]:
            ledger = replace(self, **split.settled._asdict()).plus(table.fresh, split.fresh)
        else:
            ranges = self.ranges.extended(table, split.delta.rows, len(split.delta))
            sums, cells = summary(table.all, ranges, table.compared)
            ranges, sums = ranges.thinned(sums)
            ledger = replace(self, ranges=ranges, sums=sums, cells=cells)
        return replace(ledger, column_sums=column_sums(table.all, table.compared, self.anchor))


def record(table: Table, sample: pa.Table, rows: int) -> ChecksumLedger:
    """The ledger of the whole table."""
    ranges, names, anchor = Ranges.along(table), table.compared, table.source.roles.anchor
    if axis := ranges.axis:
        known = table.all.where(lambda row: ranges.value(row).is_not(None))
        values = known.select(lambda row: row.whole([axis]) | {"axis": ranges.value(row)})
        top = sa.select(*list(values.c)[:-1]).order_by(values.c.axis.desc()).limit(number(1))
        ranges = ranges.extended(table, pa.concat_tables([sample, table.read(top).rows]), rows)
    sums, cells = summary(table.all, ranges, names)
    return ChecksumLedger(
        function=function_of(table),
        columns=declared_types(table),
        anchor=anchor,
        ranges=ranges,
        sums=sums,
        column_sums=column_sums(table.all, names, anchor),
        cells=cells,
    )


def declared_types(table: Table) -> dict[str, str]:
    return {name: table.source.target.columns[name].declared for name in table.compared}


def function_of(table: Table) -> int:
    syntax = table.syntax
    if not syntax.has_checksum:
        return 0
    values = [syntax.literal(Column("", "", type_), value) for type_, value in _SPECIMENS]
    values[1] = syntax.hashable(Column("", "", c.REAL), values[1])
    return int(table.integers(sa.select(syntax.checksum(values).label("function")))[0, 0])


def totals(rows: Rows, names: Sequence[str]) -> tuple[int, int]:
    """How many rows there are, and the sum of their checksums."""
    checksums = rows.select(lambda row: {"checksum": row.checksum(names)}, once=True)
    with rows.table.syntax.summing():
        count, high, low = rows.table.integers(sa.select(*_sums(checksums)))[0].tolist()
    return count, ((high << _HALF) + low) % 2**64


def range_sums(rows: Rows, ranges: Ranges, names: Sequence[str]) -> Array:
    values = rows.select(
        lambda row: {"checksum": row.checksum(names), "axis": ranges.value(row)}, once=True
    )
    place = ranges.number_of(rows.table, values.c.axis)
    return _grouped(rows.table, values.c.checksum, [place], len(ranges))


def summary(rows: Rows, ranges: Ranges, names: Sequence[str]) -> Sums:
    """In one scan."""
    values = rows.select(
        lambda row: {"checksum": row.checksum(names), "axis": ranges.value(row)}, once=True
    )
    checksum, size = values.c.checksum, 1 << sketch.BITS
    each = [_place(checksum, row, number) for row in range(sketch.ROWS)]
    each.append(ranges.number_of(rows.table, values.c.axis))
    places = [place + number(turn * size) for turn, place in enumerate(each)]
    sums = _grouped(rows.table, checksum, places, sketch.ROWS * size + len(ranges))
    return Sums(sums[-len(ranges) :], sums[: -len(ranges), TOTAL].reshape(sketch.ROWS, size))


def places(checksums: Array) -> Array:
    """The sketch's cells for checksums on the worker."""
    return np.stack([_place(checksums, row, np.uint64) for row in range(sketch.ROWS)]).view(
        np.int64
    )


def column_sums(rows: Rows, names: Sequence[str], anchor: Sequence[str]) -> Array:
    def hashed(row: Row) -> dict[str, Expression]:
        return {f"c{i}": row.checksum([*anchor, name]) for i, name in enumerate(names)}

    sums = (sa.func.sum(_low(column)) for column in rows.select(hashed).c)
    return rows.table.integers(sa.select(*sums))[0].astype(np.uint64)


def _place(checksum: Any, row: int, constant: Any) -> Any:
    """Not linear, or a sum of one cell's checksums would tend to have that cell as its place."""
    first, second, third = (constant(_PRIMES[(row + i) % len(_PRIMES)]) for i in range(3))
    return (checksum % first) * (checksum % second) % third % constant(1 << sketch.BITS)


def _grouped(table: Table, checksum: Expression, places: Sequence[Expression], size: int) -> Array:
    """Each row counts in all of its `places`."""
    labelled = [place.label(f"place{turn}") for turn, place in enumerate(places)]
    if len(places) == 1:
        placed = sa.select(checksum, *labelled).subquery()
        place: Expression = placed.c.place0
        groups = place
    elif table.syntax.has_grouping_sets:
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
