"""What is remembered of the checked rows: sums of their fingerprints, in a bounded size."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import fingerprints, gaps, is_ordered
from evidc_airflow.core.tables.hashing import hashed, is_hashed
from evidc_airflow.history import sketch
from evidc_airflow.history.fingerprints.spool import Batch, Parts
from evidc_airflow.warehouse.roles import ColumnRoles

KIND = "fingerprints"
MAX_LISTED_ROWS = 50_000
"""Up to here, the fingerprints themselves take no more room than their sketch."""
MAX_BOUNDS, _BOUNDS_PER_LOAD = 2048, 8
_ARRAYS = ("prints", "cells", "ranges", "column_sums")


@dataclass(frozen=True)
class FingerprintLedger:
    schema: pa.Schema
    """The columns behind the fingerprints."""
    rows: int
    total: int
    """The sum of all fingerprints."""
    anchor: tuple[str, ...]
    column_sums: Array
    """For each column, a sum over its values, each hashed with its row's `anchor` columns."""
    prints: Array
    """Every fingerprint of a small table. A larger one has the fields below instead."""
    cells: Array
    axis: str | None
    bounds: pa.Array
    """Sorted values of the `axis`, hashed if text. Each is a range, as is each gap, and NULL."""
    ranges: Array

    @property
    def is_listed(self) -> bool:
        return not self.cells.size

    def renamed(self, names: Mapping[str, str]) -> FingerprintLedger:
        """For its sums by column and by range. Fingerprints depend on the order of the names."""
        schema = pa.schema(
            field.with_name(names.get(field.name, field.name)) for field in self.schema
        )
        anchor = tuple(names.get(name, name) for name in self.anchor)
        return replace(
            self, schema=schema, anchor=anchor, axis=names.get(self.axis or "", self.axis)
        )

    def changed(self, added: pa.Table, removed: pa.Table) -> FingerprintLedger:
        """For a ledger that is not listed. Text may come as hashes."""
        ledger = self._cut_for(added) if self.axis and len(added) else self
        cells, ranges, sums = ledger.cells.copy(), ledger.ranges.copy(), ledger.column_sums.copy()
        for sign, rows in ((1, added), (-1, removed)):
            prints, by_column = prints_of(rows), column_sums([rows], self.schema.names, self.anchor)
            sketch.add(cells, prints, sign)
            np.add.at(
                ranges, ranges_of(rows, self.axis, ledger.bounds), prints if sign > 0 else -prints
            )
            sums += by_column if sign > 0 else -by_column
        count, total = self.rows + len(added) - len(removed), total_of([ranges])
        return replace(
            ledger, rows=count, total=total, cells=cells, ranges=ranges, column_sums=sums
        )

    def _cut_for(self, added: pa.Table) -> FingerprintLedger:
        """With more bounds in the gaps that are empty, and fewer elsewhere if they are many."""
        cuts = _quantiles(_picked([hashed(added.select([self.axis]))[0]], 1), _BOUNDS_PER_LOAD)
        places = gaps(self.bounds, cuts)
        cuts = cuts.filter((places % 2 == 0) & (self.ranges[places + 1] == 0))
        last = len(self.bounds) - 1
        kept = self.bounds.take(np.arange(last, -1, -1 if last < MAX_BOUNDS else -2))
        bounds = pa.concat_arrays([kept, cuts]).sort()
        # A gap that is not empty lies within the one just below its upper bound.
        at = np.append(gaps(bounds, self.bounds), 2 * len(bounds)).astype(np.int64)
        ranges = np.zeros(2 * len(bounds) + 2, np.uint64)
        ranges[0] = self.ranges[0]
        np.add.at(ranges, at[:-1] + 1, self.ranges[2::2])
        np.add.at(ranges, at // 2 * 2 + 1, self.ranges[1::2])
        return replace(self, bounds=bounds, ranges=ranges)

    def to_bytes(self) -> bytes:
        """An Arrow IPC stream of one row."""
        lists = {name: pa.array(getattr(self, name).ravel()) for name in _ARRAYS}
        lists |= {"bounds": self.bounds, "schema": pa.array([], pa.struct(self.schema))}
        facts = {"rows": self.rows, "total": self.total, "anchor": self.anchor, "axis": self.axis}
        table = pa.table(
            {name: pa.ListArray.from_arrays([0, len(v)], v) for name, v in lists.items()},
            metadata={"facts": json.dumps(facts)},
        )
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return bytes(sink.getvalue())

    @classmethod
    def from_bytes(cls, data: bytes) -> FingerprintLedger:
        table = pa.ipc.open_stream(data).read_all()
        lists = {name: table[name][0].values for name in table.column_names}
        arrays = {name: lists[name].to_numpy() for name in _ARRAYS}
        arrays["cells"] = arrays["cells"].reshape(sketch.ROWS, -1)
        facts = json.loads(table.schema.metadata[b"facts"])
        facts["anchor"] = tuple(facts["anchor"])
        schema = pa.schema(list(lists["schema"].type))
        return cls(schema=schema, bounds=lists["bounds"], **facts, **arrays)


def record(
    parts: Parts, schema: pa.Schema, roles: ColumnRoles, unchanged: FingerprintLedger | None
) -> FingerprintLedger:
    """The ledger of these rows. `unchanged` is that of all but the fresh ones, if at hand."""
    rows, nothing = parts.totals().rows, np.empty(0, np.uint64)
    anchor = roles.anchor
    if unchanged and (unchanged.schema, unchanged.anchor) != (schema, anchor):
        unchanged = None
    is_listed, sums_all = rows <= MAX_LISTED_ROWS, unchanged is None
    axis = None if is_listed else _axis(schema, roles)
    bounds = _bounds(parts, axis, rows) if axis else pa.array([], pa.int64())

    def summed(batches: Iterable[Batch]) -> tuple[Array, Array, Array, Array]:
        sums, prints = np.zeros(len(schema), np.uint64), [nothing]
        cells = ranges = nothing
        if not is_listed:
            cells, ranges = sketch.empty(), np.zeros(2 * len(bounds) + 2, np.uint64)
        for batch in batches:
            if sums_all or batch.fresh:
                sums += column_sums([batch.rows], schema.names, anchor)
            if is_listed:
                prints.append(batch.prints)
            else:
                sketch.add(cells, batch.prints)
                np.add.at(ranges, ranges_of(batch.rows, axis, bounds), batch.prints)
        return np.concatenate(prints), sums, cells, ranges

    listed, *addends = zip(*parts.each(summed), strict=True)
    prints, (sums, cells, ranges) = np.sort(np.concatenate(listed)), map(added_up, addends)
    sums = sums + unchanged.column_sums if unchanged else sums
    total = total_of([prints, ranges])  # one of the two is empty
    return FingerprintLedger(schema, rows, total, anchor, sums, prints, cells, axis, bounds, ranges)


def added_up(arrays: Iterable[Array]) -> Array:
    return np.asarray(reduce(np.add, arrays))


def prints_of(rows: pa.Table) -> Array:
    """Fingerprints that do not depend on the order of the columns."""
    return fingerprints(rows.select(sorted(rows.column_names)))


def total_of(arrays: Iterable[Array]) -> int:
    return sum(int(prints.sum()) for prints in arrays) % 2**64


def ranges_of(rows: pa.Table, axis: str | None, bounds: pa.Array) -> Array:
    if axis is None or not len(rows):
        return np.zeros(len(rows), np.int32)
    values = rows.select([axis])
    # Format 1 has bounds of text.
    return gaps(bounds, (values if is_hashed(bounds.type) else hashed(values))[axis]) + 1


def column_sums(tables: Iterable[pa.Table], names: Sequence[str], anchor: Sequence[str]) -> Array:
    sums = np.zeros(len(names), np.uint64)
    for rows in tables:
        if len(rows):
            anchors = pa.array(fingerprints(rows.select(list(anchor))))
            pairs = (pa.table([anchors, rows[name]], ["anchor", "value"]) for name in names)
            sums += np.array([fingerprints(pair).sum() for pair in pairs], np.uint64)
    return sums


def _axis(schema: pa.Schema, roles: ColumnRoles) -> str | None:
    """The column along which changes most likely cluster."""
    keys = [name for name in roles.key[:1] if is_ordered(schema.field(name).type)]
    names = filter(None, [roles.cursor, *roles.filtered, *keys])
    return next((name for name in names if not pa.types.is_duration(schema.field(name).type)), None)


def _bounds(parts: Parts, axis: str, rows: int) -> pa.Array:
    step = max(rows // (8 * MAX_BOUNDS), 1)
    picked = parts.each(
        lambda batches: _picked((hashed(b.rows.select([axis]))[0] for b in batches), step)
    )
    return _quantiles([array for part in picked for array in part], MAX_BOUNDS)


def _picked(columns: Iterable[pa.ChunkedArray], step: int) -> list[pa.Array]:
    """With the largest value, so that the range above it starts out empty."""
    arrays = []
    for values in columns:
        arrays += values.take(np.arange(0, len(values), step)).chunks
        arrays.append(pa.repeat(pc.max(values), 1))
    return arrays


def _quantiles(arrays: Sequence[pa.Array], count: int) -> pa.Array:
    sample = pa.concat_arrays(arrays)
    sample = sample.filter(pc.invert(sample.is_null(nan_is_null=True))).sort()
    if len(distinct := sample.unique()) <= count:
        return distinct
    return sample.take(np.linspace(len(sample) - 1, 0, count).astype(np.int64)[::-1]).unique()
