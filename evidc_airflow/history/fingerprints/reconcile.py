"""Which rows of this read are not in the ledger, and whether any in the ledger have gone.

A row is taken as checked only on the evidence of a 64-bit sum. Where a change is too large to
pin down, the rows around it are checked again.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.history import renames, sketch
from evidc_airflow.history.fingerprints.detector import (
    ChangeDetector,
    View,
    as_it_is,
    every_row,
    no_row,
)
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
_NONE: Mapping[str, str] = MappingProxyType({})


def reconcile(
    parts: Parts, schema: pa.Schema, ledger: FingerprintLedger, renamed: Mapping[str, str] = _NONE
) -> ChangeDetector | None:
    """None in the plain case: the fresh rows are new, and the others are as they were."""
    now = ledger.renamed(renamed)
    same = [field.name for field in now.schema if field in schema]
    if len(same) == len(schema) == len(ledger.schema) and not renamed:
        is_plain = parts.totals().old_total == ledger.total
        return None if is_plain else _compare(parts, ledger, as_it_is)
    if set(now.schema.names) <= set(schema.names):
        try:
            view = partial(_as_before, schema=ledger.schema, names=now.schema.names)
            detector = _compare(parts, ledger, view)
            # A retype that rewrote most values, such as a timestamp cut to a date, is no new load.
            if len(same) == len(ledger.schema) or _knows_most(detector, parts, ledger):
                return detector
        except _Unconvertible:
            pass
    return _vouch(parts, same, now)


def find_renames(
    parts: Parts, schema: pa.Schema, anchor: Sequence[str], ledger: FingerprintLedger
) -> dict[str, str]:
    """The columns that have gone, and come back with the same values under another name."""
    gone = {field.name: field.type for field in ledger.schema if field.name not in schema.names}
    come = {field.name: field.type for field in schema if field.name not in ledger.schema.names}
    if not (gone and come and ledger.rows):
        return {}
    saved = dict(zip(ledger.schema.names, ledger.column_sums.tolist(), strict=True))
    anchor = ledger.anchor if set(ledger.anchor) <= set(schema.names) else anchor
    sums = (found.tolist() for _, found in _sums_by_guess(parts, list(come), anchor, ledger))
    certain, likely = renames.pair_up(gone, come, saved, sums)
    if likely:
        names = ledger.renamed(likely).schema.names
        view = partial(_as_before, schema=ledger.schema, names=names)
        with suppress(_Unconvertible):
            if _knows_most(_compare(parts, ledger, view), parts, ledger):
                return likely
    return certain


def _knows_most(detector: ChangeDetector, parts: Parts, ledger: FingerprintLedger) -> bool:
    unchecked = sum(parts.each(lambda batches: detector.changes(batches).unchecked))
    return unchecked - (parts.totals().rows - ledger.rows) <= ledger.rows / 2


def _compare(parts: Parts, ledger: FingerprintLedger, view: View) -> ChangeDetector:
    if ledger.is_listed:
        return ChangeDetector(
            lambda b, listed: ~listed.take(b.prints),
            ledger.total,
            (ledger.prints,),
            view,
            fresh_last=True,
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
        without, new = (_Sums(sketch.empty(), np.zeros_like(ledger.ranges)) for _ in range(2))
        for batch in map(view, batches):
            ranges, old = _ranges(batch, ledger), ~_presumed_new(batch, ledger)
            without.add(batch.prints[old], ranges[old])
            new.add(batch.prints[~old], ranges[~old])
        return without, _Sums(without.cells + new.cells, without.ranges + new.ranges)

    without, whole = (_difference(sums, ledger) for sums in zip(*parts.each(summed), strict=True))

    def exactly(added: HashIndex, batch: Batch, twins: Quota, removed: Quota) -> Array:
        mask = _presumed_new(batch, ledger)
        new, old = np.flatnonzero(mask), np.flatnonzero(~mask)
        mask[new], mask[old] = (
            ~removed.take(batch.prints[new]),
            _is_added(added, batch.prints[old], twins),
        )
        return mask

    def twins_of(added: Array, is_left_out: Callable[[Batch], Array]) -> Array:
        """Checked rows that equal an added one. They are read before it, as a rule."""
        index = HashIndex(added)

        def found(batches: Iterable[Batch]) -> list[Array]:
            every = (b.prints[~is_left_out(b)] for b in map(view, batches))
            return [prints[index.find(prints) >= 0] for prints in every]

        present = [prints for part in parts.each(found) for prints in part] if len(added) else []
        return sketch.net(np.concatenate([added[:0], *present]), added)[0]

    def broadly(batch: Batch) -> Array:
        prints, ranges = batch.prints, _ranges(batch, ledger)
        suspect = _presumed_new(batch, ledger) | without.may_hold(prints, ranges)
        return np.asarray(suspect & whole.may_hold(prints, ranges))

    if change := sketch.decode(without.cells):
        lists = twins_of(change[0], partial(_presumed_new, ledger=ledger)), change[1]
        return ChangeDetector(partial(exactly, HashIndex(change[0])), ledger.total, lists)
    if change := sketch.decode(whole.cells):
        index, copies = HashIndex(change[0]), twins_of(change[0], no_row)
        return ChangeDetector(
            lambda batch, twins: _is_added(index, batch.prints, twins),
            ledger.total,
            (copies,),
            fresh_last=True,
        )
    log.info("The change cannot be told row by row, so rows near it are checked again.")
    return ChangeDetector(broadly, ledger.total)


def _is_added(added: HashIndex, prints: Array, twins: Quota) -> Array:
    return np.asarray((added.find(prints) >= 0) & ~twins.take(prints))


class _Unconvertible(Exception):
    """A retyped column does not convert back."""


def _as_before(batch: Batch, schema: pa.Schema, names: Sequence[str]) -> Batch:
    """The batch as the ledger saw it. A value that the old type cannot hold is a new one."""
    misfits: list[int] = []
    arrays = [
        pa.chunked_array(_cast(batch.rows[name], type_, 0, misfits), type_)
        for name, type_ in zip(names, schema.types, strict=True)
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


def _sums_by_guess(
    parts: Parts, names: list[str], anchor: Sequence[str], ledger: FingerprintLedger
) -> Iterator[tuple[Callable[[Batch], Array], Array]]:
    """Guesses at which rows are new, each with the column sums of the other rows."""

    def sums(is_new: Callable[[Batch], Array], batches: Iterable[Batch]) -> Array:
        return column_sums((b.take(~is_new(b)).rows for b in batches), names, anchor)

    for is_new in (partial(_presumed_new, ledger=ledger), no_row):
        yield is_new, added_up(parts.each(partial(sums, is_new)))


def _vouch(parts: Parts, same: list[str], ledger: FingerprintLedger) -> ChangeDetector:
    """With a column gone, the fingerprints are useless. The other columns' sums may still agree."""
    if same and set(ledger.anchor) <= set(same):
        saved = ledger.column_sums[[ledger.schema.names.index(name) for name in same]]
        by_range = ledger if ledger.axis in same else replace(ledger, axis=None, cells=saved[:0])
        for is_new, sums in _sums_by_guess(parts, same, ledger.anchor, by_range):
            if np.array_equal(sums, saved):
                return ChangeDetector(is_new, None)
    if ledger.rows:
        log.warning("Columns and earlier rows both changed, so every row is checked again.")
    return ChangeDetector(every_row, ledger.total)
