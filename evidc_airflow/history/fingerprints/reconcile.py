"""Which rows of this read are not in the ledger, and whether any in the ledger have gone.

A row is taken as checked only on the evidence of a 64-bit sum. Where a change is too large to
pin down, the rows around it are checked again.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.history import sketch
from evidc_airflow.history.fingerprints.changes import ChangeDetector, View, as_it_is, every_row
from evidc_airflow.history.fingerprints.ledger import (
    FingerprintLedger,
    added_up,
    column_sums,
    prints_of,
    ranges_of,
)
from evidc_airflow.history.fingerprints.spool import Batch, Parts
from evidc_airflow.history.sketch import Quota

log = logging.getLogger(__name__)

_MAX_MISFITS = 1000


def reconcile(parts: Parts, schema: pa.Schema, ledger: FingerprintLedger) -> ChangeDetector | None:
    """None in the plain case: the fresh rows are new, and the others are as they were."""
    same, totals = [field.name for field in ledger.schema if field in schema], parts.totals()
    if len(same) == len(schema) == len(ledger.schema):
        return None if totals.old_total == ledger.total else _compare(parts, ledger, as_it_is)
    if set(ledger.schema.names) <= set(schema.names):
        try:
            detector = _compare(parts, ledger, partial(_as_before, schema=ledger.schema))
            if len(same) == len(ledger.schema):
                return detector
            # A retype that rewrote most values, such as a timestamp cut to a date, is no new load.
            unchecked = sum(parts.each(lambda batches: detector.changes(batches).unchecked))
            if unchecked - (totals.rows - ledger.rows) <= ledger.rows / 2:
                return detector
        except _Unconvertible:
            pass
    return _vouch(parts, same, ledger)


def _compare(parts: Parts, ledger: FingerprintLedger, view: View) -> ChangeDetector:
    if ledger.is_listed:
        return ChangeDetector(
            lambda b, listed: ~listed.take(b.prints), ledger.total, (ledger.prints,), view
        )
    return replace(_by_sketch(parts, ledger, view), view=view)


def _ranges(batch: Batch, ledger: FingerprintLedger) -> Array:
    return ranges_of(batch.rows, ledger.axis, ledger.bounds)


def _presumed_new(batch: Batch, ledger: FingerprintLedger) -> Array:
    """Fresh rows, and those in a range that was empty."""
    if batch.fresh or ledger.is_listed or ledger.axis not in (None, *batch.rows.column_names):
        return np.full(len(batch.prints), batch.fresh)
    return np.asarray(ledger.ranges[_ranges(batch, ledger)] == 0)


@dataclass(frozen=True)
class _Sums:
    cells: Array
    ranges: Array

    def add(self, prints: Array, ranges: Array) -> None:
        sketch.add(self.cells, prints)
        np.add.at(self.ranges, ranges, prints)

    def may_hold(self, prints: Array, ranges: Array) -> Array:
        return np.asarray((self.ranges[ranges] != 0) & sketch.may_hold(self.cells, prints))


def _difference(sums: Iterable[_Sums], ledger: FingerprintLedger) -> _Sums:
    """Some rows less the ledger."""
    cells, ranges = zip(*((part.cells, part.ranges) for part in sums), strict=True)
    return _Sums(added_up(cells) - ledger.cells, added_up(ranges) - ledger.ranges)


def _by_sketch(parts: Parts, ledger: FingerprintLedger, view: View) -> ChangeDetector:
    # The rows presumed new may be in the ledger after all, as when a partition is run again.
    # So there are two differences, without those rows and with them, and either may be small.
    def summed(batches: Iterable[Batch]) -> tuple[_Sums, _Sums]:
        without, whole = (_Sums(sketch.empty(), np.zeros_like(ledger.ranges)) for _ in range(2))
        for batch in map(view, batches):
            ranges, old = _ranges(batch, ledger), ~_presumed_new(batch, ledger)
            without.add(batch.prints[old], ranges[old])
            whole.add(batch.prints, ranges)
        return without, whole

    without, whole = (_difference(sums, ledger) for sums in zip(*parts.each(summed), strict=True))

    def exactly(batch: Batch, added: Quota, removed: Quota) -> Array:
        mask = _presumed_new(batch, ledger)
        new, old = np.flatnonzero(mask), np.flatnonzero(~mask)
        mask[new], mask[old] = ~removed.take(batch.prints[new]), added.take(batch.prints[old])
        return mask

    def broadly(batch: Batch) -> Array:
        prints, ranges = batch.prints, _ranges(batch, ledger)
        suspect = _presumed_new(batch, ledger) | without.may_hold(prints, ranges)
        return np.asarray(suspect & whole.may_hold(prints, ranges))

    if change := sketch.decode(without.cells):
        return ChangeDetector(exactly, ledger.total, change)
    if change := sketch.decode(whole.cells):
        return ChangeDetector(
            lambda batch, added: added.take(batch.prints), ledger.total, change[:1]
        )
    log.info("The change cannot be told row by row, so rows near it are checked again.")
    return ChangeDetector(broadly, ledger.total)


class _Unconvertible(Exception):
    """A retyped column does not convert back."""


def _as_before(batch: Batch, schema: pa.Schema) -> Batch:
    """The batch as the ledger saw it. A value that the old type cannot hold is a new one."""
    misfits: list[int] = []
    arrays = [
        pa.chunked_array(_cast(batch.rows[field.name], field.type, 0, misfits), field.type)
        for field in schema
    ]
    rows = pa.table(arrays, schema=schema)
    prints = prints_of(rows)
    prints[misfits] ^= np.uint64(0x9E3779B97F4A7C15)
    return replace(batch, rows=rows, prints=prints)


def _cast(
    values: pa.ChunkedArray, type_: pa.DataType, start: int, misfits: list[int]
) -> list[pa.Array]:
    """Halve the values until those that do not fit stand alone."""
    try:
        return list(values.cast(type_).chunks)
    except pa.ArrowNotImplementedError:
        raise _Unconvertible from None
    except pa.ArrowInvalid:
        if len(misfits) > _MAX_MISFITS:
            raise _Unconvertible from None
    if (half := len(values) // 2) == 0:
        misfits.append(start)
        return [pa.nulls(1, type_)]
    first = _cast(values[:half], type_, start, misfits)
    return first + _cast(values[half:], type_, start + half, misfits)


def _vouch(parts: Parts, same: list[str], ledger: FingerprintLedger) -> ChangeDetector:
    """With a column gone, the fingerprints are useless. The other columns' sums may still agree."""
    if same and set(ledger.anchor) <= set(same):
        saved = ledger.column_sums[[ledger.schema.names.index(name) for name in same]]
        by_range = ledger if ledger.axis in same else replace(ledger, axis=None, cells=saved[:0])
        guesses: list[Callable[[Batch], Array]] = [
            lambda batch: _presumed_new(batch, by_range),
            lambda batch: np.zeros(len(batch.prints), bool),
        ]

        def sums(is_new: Callable[[Batch], Array], batches: Iterable[Batch]) -> Array:
            return column_sums((b.take(~is_new(b)).rows for b in batches), same, ledger.anchor)

        for is_new in guesses:
            if np.array_equal(added_up(parts.each(partial(sums, is_new))), saved):
                return ChangeDetector(is_new, None)
    if ledger.rows:
        log.warning("Columns and earlier rows both changed, so every row is checked again.")
    return ChangeDetector(every_row, ledger.total)
