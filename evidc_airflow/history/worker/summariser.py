"""A ledger's sums, of rows that have been read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array, in_parallel
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.values import type_named
from evidc_airflow.history import sketch
from evidc_airflow.history.ledger import FINGERPRINTS, NO_ROWS, Hashed, most_bounds, places_for
from evidc_airflow.history.ranges import Ranges, Span
from evidc_airflow.history.summariser import Unconvertible
from evidc_airflow.history.worker.spool import Batch, Parts
from evidc_airflow.warehouse.roles import ColumnRoles

View = Callable[[Batch], Batch]
_MAX_MISFITS, _SAMPLED_PER_RANGE = 1000, 8
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class WorkerSummariser:
    parts: Parts
    schema: pa.Schema
    columns: dict[str, str]
    roles: ColumnRoles
    names_fresh: bool
    function: int = FINGERPRINTS
    view: View | None = None
    """Gives a batch other hashes than the fingerprints that it came with."""
    settled: tuple[bool, ...] = (False,)
    """The values of `Batch.fresh` that count as settled."""

    @classmethod
    def of(
        cls, parts: Parts, schema: pa.Schema, roles: ColumnRoles, names_fresh: bool
    ) -> WorkerSummariser:
        schema = pa.schema(map(schema.field, sorted(roles.names)))
        return cls(parts, schema, {f.name: str(f.type) for f in schema}, roles, names_fresh)

    def by(self, columns: Mapping[str, str]) -> WorkerSummariser:
        if list(columns.items()) == list(self.columns.items()):
            return self
        schema = pa.schema((name, type_named(type_)) for name, type_ in columns.items())
        view = partial(_as_before, schema=schema)
        return replace(self, schema=schema, columns=dict(columns), view=view)

    def by_checksums(self, function: int, columns: dict[str, str]) -> WorkerSummariser:
        """For rows that came with the warehouse's hashes."""
        return replace(self, function=function, columns=columns, view=_with_checksums)

    def whole(self) -> WorkerSummariser:
        return replace(self, settled=(False, True))

    def of_fresh(self) -> WorkerSummariser:
        return replace(self, settled=(True,))

    def fresh(self, ranges: Ranges) -> Hashed:
        if True in self.settled or not self.parts.totals().fresh_rows:
            return NO_ROWS
        return self.of_fresh().hashed(Span.whole(ranges))

    def count(self) -> int:
        rows, fresh_rows, _ = self.parts.totals()
        return sum(fresh_rows if is_fresh else rows - fresh_rows for is_fresh in self.settled)

    def totals(self, span: Span) -> tuple[int, int]:
        if span.is_whole and not self.view and self.settled == (False,):
            return self.count(), self.parts.totals().old_total
        found = self._added(span, lambda b: np.array([len(b.prints), b.prints.sum()], np.uint64), 2)
        return int(found[0]), int(found[1])

    def hashed(self, span: Span) -> Hashed:
        ranges = span.ranges
        found = self._each(
            span, lambda batches: [(b.prints, ranges.numbers(b.rows)) for b in batches]
        )
        hashes, numbers = zip(NO_ROWS, *(pair for part in found for pair in part), strict=True)
        return Hashed(np.concatenate(hashes), np.concatenate(numbers))

    def summary(self, span: Span) -> tuple[Array, Array]:
        ranges, places = span.ranges, places_for(self.function)

        def of_batch(batch: Batch) -> tuple[Array, Array]:
            sums = Hashed(batch.prints, ranges.numbers(batch.rows)).sums(ranges)
            return sums, sketch.of(batch.prints, places)

        def summed(batches: Iterable[Batch]) -> tuple[Array, Array]:
            sums, cells = NO_ROWS.sums(ranges), sketch.of(NO_ROWS.hashes, places)
            for more_sums, more_cells in in_parallel(of_batch, batches):
                sums, cells = sums + more_sums, cells + more_cells
            return sums, cells

        sums, cells = zip(*self._each(span, summed), strict=True)
        return reduce(np.add, sums), reduce(np.add, cells)

    def column_sums(self, span: Span, names: Sequence[str], anchor: Sequence[str]) -> list[int]:
        def summed(batch: Batch) -> Array:
            anchors = pa.array(fingerprints(batch.rows.select(list(anchor))))
            pairs = (pa.table([anchors, batch.rows[name]], ["anchor", "value"]) for name in names)
            return np.array([fingerprints(pair).sum() for pair in pairs], np.uint64)

        return list(self._added(span, summed, len(names)).tolist())

    def cut(self, ranges: Ranges, rows: int) -> Ranges:
        axis, count = ranges.axis, most_bounds(self.function)
        step = max(rows // (_SAMPLED_PER_RANGE * count), 1)

        def picked(values: pa.ChunkedArray) -> list[pa.Array]:
            return [*values.take(np.arange(0, len(values), step)).chunks, _ends(values)]

        found = self.parts.each(lambda batches: [a for b in batches for a in picked(b.rows[axis])])
        arrays = [array for part in found for array in part]
        return ranges.extended(pa.chunked_array(arrays, ranges.bounds.type), count)

    def any_row(self, names: Sequence[str]) -> pa.Table:
        found = self.parts.each(
            lambda batches: next(
                (b.rows.select(names).take([0]) for b in batches if len(b.rows)), None
            )
        )
        return next(
            (row for row in found if row is not None), self.schema.empty_table().select(names)
        )

    def ends(self, name: str) -> pa.ChunkedArray:
        found = self.parts.each(lambda batches: [_ends(batch.rows[name]) for batch in batches])
        return pa.chunked_array([a for part in found for a in part], self.schema.field(name).type)

    def _added(self, span: Span, summed: Callable[[Batch], Array], size: int) -> Array:
        found = self._each(
            span, lambda b: reduce(np.add, in_parallel(summed, b), np.zeros(size, np.uint64))
        )
        return np.asarray(reduce(np.add, found))

    def _each(self, span: Span, work: Callable[[Iterable[Batch]], _Result]) -> list[_Result]:
        # Spark sends the function to its executors, so it must not hold on to `self.parts`.
        chosen = partial(_chosen, self.view, self.settled, span)
        return self.parts.each(lambda batches: work(chosen(batches)))


def _chosen(
    view: View | None, settled: tuple[bool, ...], span: Span, batches: Iterable[Batch]
) -> Iterator[Batch]:
    def seen(read: Batch) -> Batch:
        batch = view(read) if view else read
        if span.is_whole:
            return batch
        inside = span.holds(batch.rows)
        return Batch(batch.rows.filter(inside), batch.prints[inside], batch.fresh)

    wanted = (batch for batch in batches if batch.fresh in settled)
    return in_parallel(seen, wanted) if view else map(seen, wanted)


def _ends(values: pa.ChunkedArray) -> pa.Array:
    return pa.array(pc.min_max(values).values(), values.type)


def _with_checksums(batch: Batch) -> Batch:
    return Batch(batch.rows, np.asarray(batch.checksums), batch.fresh)


def _as_before(batch: Batch, schema: pa.Schema) -> Batch:
    """The batch as the ledger saw it. A value that the old type cannot hold is a new one."""
    misfits: list[int] = []
    arrays = [
        pa.chunked_array(_cast(batch.rows[field.name], field.type, 0, misfits), field.type)
        for field in schema
    ]
    rows = pa.table(arrays, schema=schema)
    prints = fingerprints(rows)
    prints[misfits] ^= np.uint64(0x9E3779B97F4A7C15)
    return Batch(rows, prints, batch.fresh)


def _cast(
    values: pa.ChunkedArray, type_: pa.DataType, start: int, misfits: list[int]
) -> list[pa.Array]:
    """Halve the values until those that do not fit stand alone."""
    try:
        return list(values.cast(type_).chunks)
    except pa.ArrowNotImplementedError:
        raise Unconvertible from None
    except pa.ArrowInvalid:
        if len(misfits) > _MAX_MISFITS:
            raise Unconvertible from None
    if (half := len(values) // 2) == 0:
        misfits.append(start)
        return [pa.nulls(1, type_)]
    first = _cast(values[:half], type_, start, misfits)
    return first + _cast(values[half:], type_, start + half, misfits)
