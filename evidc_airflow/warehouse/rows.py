"""Sets of rows that stay in the warehouse, and the few rows that come to the worker."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Predicate
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.catalog import Relation
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import (
    ALWAYS,
    NEVER,
    all_of,
    any_of,
    listed,
    number,
    unless,
)
from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark

_MAX_HINTS, _MAX_HINT_BYTES = 10_000, 500_000


@dataclass(frozen=True, eq=False)
class Row:
    """A row of the target or of the staging table, with its values in the target's types."""

    table: Table
    relation: Relation

    def cell(self, name: str) -> tuple[Column, Expression]:
        wanted, own = self.table.source.target.columns[name], self.relation.columns.get(name)
        if own and own.type == wanted.type:
            return own, self.relation.stored(name)
        stored = self.relation.stored(name) if own else sa.null()
        return wanted, self.table.syntax.converted(stored, wanted)

    def key(self, name: str) -> Expression:
        return self.table.syntax.key(*self.cell(name))

    def value(self, name: str) -> Expression:
        return self.table.syntax.comparable(*self.cell(name))

    def equals(self, name: str, value: Any) -> Expression:
        if value is None or value != value:
            return self.value(name).is_(None)
        return self.value(name) == self.literal(name, value)

    def between(self, name: str, low: Any, high: Any = None) -> list[Expression]:
        """Conditions on the stored column, which an index can serve. There may be none."""
        (column, stored), dialect = self.cell(name), self.table.source.dialect
        if dialect.has_loose_types or column.type not in (
            c.INTEGER,
            c.DATE,
            c.TIMESTAMP,
            c.INSTANT,
        ):
            return []
        if isinstance(low, datetime) and low.year > 1:
            low -= timedelta(microseconds=1)  # A bound may stand for the end of its microsecond.
        key, (first, last) = (
            dialect.sort_key(column, stored),
            (Watermark.of(column, v) for v in (low, high)),
        )
        return [
            *([key >= dialect.bind(first)] if first else []),
            *([key <= dialect.bind(last)] if last else []),
        ]

    def literal(self, name: str, value: Any) -> Expression:
        return self.table.syntax.literal(self.cell(name)[0], value)

    def passes(self, filters: Iterable[Predicate]) -> Expression:
        return all_of(self.table.syntax.holds(p, lambda at: self.cell(at.column)) for p in filters)

    def checksum(self, names: Iterable[str] | None = None) -> Expression:
        """Of the named columns, or of all that are compared. 0 where there is no such function."""
        syntax = self.table.syntax
        if not syntax.has_checksum:
            return number(0)
        names = self.table.compared if names is None else names
        return syntax.checksum([syntax.hashable(*self.cell(name)) for name in names])

    def whole(self, summed: Iterable[str] | None = None) -> dict[str, Expression]:
        """What `Table.read` takes: every column, then a checksum."""
        return self.values() | {"checksum": self.checksum(summed)}

    def values(self, names: Iterable[str] | None = None) -> dict[str, Expression]:
        cells = map(self.cell, self.table.schema.names if names is None else names)
        return {f"v{i}": column.read(stored) for i, (column, stored) in enumerate(cells)}


Condition = Callable[[Row], Expression]


@dataclass(frozen=True)
class Fetched:
    """Rows on the worker."""

    rows: pa.Table
    checksums: Array

    def __len__(self) -> int:
        return len(self.checksums)

    def __add__(self, other: Fetched) -> Fetched:
        rows = pa.concat_tables([self.rows, other.rows])
        return Fetched(rows, np.concatenate([self.checksums, other.checksums]))

    def __getitem__(self, chosen: Array | slice) -> Fetched:
        places = np.arange(len(self))[chosen]
        return Fetched(self.rows.take(places), self.checksums[places])

    def includes(self, names: Sequence[str]) -> Condition:
        """Whether a row equals one of these in the columns that the checksums are of."""

        def by_values(row: Row) -> Expression:
            distinct = {tuple(each.values()) for each in self.rows.select(names).to_pylist()}
            return any_of(all_of(map(row.equals, names, values)) for values in distinct)

        def by_checksums(row: Row) -> Expression:
            found = listed(row.checksum(names), np.unique(self.checksums))
            if not (hint := self._hint(names)):
                return found
            name, values = hint  # One telling column spares most rows the hashing.
            is_near = row.value(name).in_([row.literal(name, value) for value in values])
            return sa.case((is_near, sa.case((found, number(1))))) == number(1)

        return lambda row: (by_checksums if row.table.syntax.has_checksum else by_values)(row)

    def _hint(self, names: Sequence[str]) -> tuple[str, list[Any]] | None:
        best: tuple[str, list[Any]] | None = None
        for name in names:
            column = self.rows[name]
            if column.type not in (c.INTEGER, c.TEXT) or column.null_count:
                continue
            values = column.unique()
            if column.type == c.TEXT and pc.any(pc.match_substring(values, "\0")).as_py():
                continue
            fits = len(values) <= _MAX_HINTS and values.nbytes <= _MAX_HINT_BYTES
            if fits and len(values) > (len(best[1]) if best else 0):
                best = name, values.to_pylist()
        return best


@dataclass(frozen=True)
class Rows:
    """Rows in the warehouse: of each relation, those that meet a condition."""

    table: Table
    parts: tuple[tuple[Row, Expression], ...]
    known: pa.Table | None = None
    """Their values and perhaps others, if the worker has them. Only query plans depend on it."""

    def __add__(self, other: Rows) -> Rows:
        """Both sets, which have no row in common."""
        conditions: dict[Row, list[Expression]] = {}
        for row, condition in self.parts + other.parts:
            if condition is not NEVER:
                conditions.setdefault(row, []).append(condition)
        parts = tuple((row, any_of(c)) for row, c in conditions.items())
        return Rows(self.table, parts or self.parts)

    def where(self, condition: Condition) -> Rows:
        parts = tuple((row, sa.and_(before, condition(row))) for row, before in self.parts)
        return replace(self, parts=parts)

    def without(self, condition: Condition) -> Rows:
        return self.where(lambda row: unless(condition(row)))

    def select(
        self, columns: Callable[[Row], Mapping[str, Expression]], once: bool = False
    ) -> sa.Subquery:
        queries = [
            sa.select(*(value.label(name) for name, value in columns(row).items()))
            .select_from(row.relation.table)
            .where(condition)
            for row, condition in self.parts
        ]
        found = queries[0] if len(queries) == 1 else sa.select(sa.union_all(*queries).subquery())
        return (self.table.syntax.once(found) if once else found).subquery()

    def fetch(self, limit: int | None = None, summed: Sequence[str] | None = None) -> Fetched:
        query = sa.select(self.select(lambda row: row.whole(summed)))
        return self.table.read(query if limit is None else query.limit(number(limit)))

    def stream(self) -> Iterator[Fetched]:
        return self.table.stream(sa.select(self.select(Row.whole)))

    def count(self) -> int:
        ones = self.select(lambda row: {"one": number(1)})
        return int(self.table.integers(sa.select(sa.func.count()).select_from(ones))[0, 0])


def first_met(limits: Sequence[Expression], start: int = 0) -> Expression:
    """The number of the first condition that holds, by binary search: all later ones hold too."""
    if not limits:
        return number(start)
    middle = len(limits) // 2
    later = first_met(limits[middle + 1 :], start + middle + 1)
    return sa.case((limits[middle], first_met(limits[:middle], start)), else_=later)


class Table:
    """The watched table, within one consistent read."""

    def __init__(self, source: Source) -> None:
        self.source, self.schema = source, source.schema
        self.syntax = source.dialect.syntax
        self.compared = tuple(sorted(source.roles.names))
        target, is_fresh = Row(self, source.target), source.is_fresh
        is_history = source.is_history if is_fresh is None or source.staging else unless(is_fresh)
        self.settled = Rows(self, ((target, is_history),))
        """The rows that the settings do not name as new."""
        named = Row(self, source.staging) if source.staging else target
        self.fresh = Rows(self, ((named, NEVER if is_fresh is None else is_fresh),))
        self.all = self.settled + self.fresh if source.staging else Rows(self, ((target, ALWAYS),))
        self.none = Rows(self, ((target, NEVER),))
        self._samples: dict[int, pa.Table] = {}
        self.rows_read, self.fetched = 0, list[Fetched]()

    def sample(self, size: int, rows: int) -> pa.Table:
        """A `draw` that is kept for the rest of the read."""
        if (size := min(size, rows)) not in self._samples:
            self._samples[size] = self.draw(size, rows)
        return self._samples[size]

    def draw(self, size: int, rows: int, among: Rows | None = None) -> pa.Table:
        """About `size` of the table's `rows`, at random."""
        among = among or self.all
        if rows <= size:
            return among.fetch().rows
        if not self.syntax.has_checksum:
            query = sa.select(among.select(Row.whole)).order_by(sa.func.random())
            return self.read(query.limit(number(size))).rows
        # By checksum, so that a run that is repeated gets the same rows.
        below = number(2**40 * size // rows)
        chosen = among.where(lambda row: row.checksum().bitwise_and(number(2**40 - 1)) < below)
        return chosen.fetch(2 * size).rows

    def recent(self, column: str, since: pa.Scalar, size: int) -> tuple[pa.Table, float]:
        """A `draw` of the rows from that value on, and how many rows each stands for."""
        rows = self.all.where(lambda row: row.value(column) >= row.literal(column, since.as_py()))
        count = rows.count()
        return self.draw(size, count, rows), max(count / size, 1.0)

    def count_ranges(self, column: str, bounds: pa.Array) -> Array:
        """How many rows lie from each bound to below the next, in one scan."""
        counts, row = np.zeros(len(bounds) + 1, np.int64), self.all.parts[0][0]
        value = self.all.select(lambda row: {"value": row.value(column)}, once=True).c.value
        limits = []
        with suppress(OverflowError):  # No value that is read lies past the year 9999.
            for bound in bounds:
                limits.append(value < row.literal(column, bound.as_py()))
        placed = sa.select(first_met(limits).label("place")).where(value.is_not(None)).subquery()
        counted: list[Any] = [placed.c.place, sa.func.count()]
        found = self.integers(sa.select(*counted).group_by(placed.c.place))
        counts[found[:, 0]] = found[:, 1]
        return counts[1:-1]

    def checksum_in(self, relation: Relation) -> Expression:
        return Row(self, relation).checksum()

    def with_checksums(self, batch: pa.Table) -> Fetched:
        """Rows that were read with a checksum as their last column."""
        rows = pa.Table.from_arrays(batch.columns[:-1], schema=self.schema)
        return Fetched(rows, batch.columns[-1].to_numpy().astype(np.uint64))

    def joined(self, batches: Iterable[Fetched]) -> Fetched:
        listed = [self.nothing, *batches]
        rows = pa.concat_tables(batch.rows for batch in listed)
        return Fetched(rows, np.concatenate([batch.checksums for batch in listed]))

    @property
    def nothing(self) -> Fetched:
        return Fetched(self.schema.empty_table(), np.empty(0, np.uint64))

    def read(self, query: sa.Select[Any]) -> Fetched:
        """Run a query that selects `Row.whole`."""
        self.fetched.append(self.joined(self.stream(query)))
        return self.fetched[-1]

    def stream(self, query: sa.Select[Any]) -> Iterator[Fetched]:
        for rows in self.source.read(
            query, [*self.source.columns, Column("", "checksum", c.INTEGER)]
        ):
            self.rows_read += len(rows)
            yield self.with_checksums(rows)

    def integers(self, query: sa.Select[Any]) -> Array:
        """Run a query that selects counts and sums. NULL reads as 0."""
        values = query.subquery().c
        casts = (sa.cast(sa.func.coalesce(v, number(0)), sa.BigInteger) for v in values)
        whole: Any = sa.select(*casts)
        batches = [np.array(batch, np.int64).T for batch in self.source.dialect.fetch(whole)]
        return np.concatenate([np.empty((0, len(values)), np.int64), *batches])
