"""What is remembered of the checked rows: sums of their hashes, in a bounded size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.history import sketch
from evidc_airflow.history.ranges import Ranges

ROWS, TOTAL = 0, 1
FINGERPRINTS, NO_HASH = -1, 0
"""Hash functions: the worker's, and that of a database with none. Any other is a database's."""
MAX_LISTED_ROWS = 50_000
"""Up to here, the hashes themselves take no more room than their sketch."""
MAX_BOUNDS = 256
"""For a database's hashes, as its queries spell the bounds out. The worker's have 8 times more."""


class Hashed(NamedTuple):
    """Some rows: the hash of each, and the number of its range."""

    hashes: Array
    numbers: Array

    def sums(self, ranges: Ranges) -> Array:
        sums = np.zeros((len(ranges), 2), np.uint64)
        sums[:, ROWS] = np.bincount(self.numbers, minlength=len(ranges))
        np.add.at(sums[:, TOTAL], self.numbers, self.hashes)
        return sums


NO_ROWS = Hashed(np.empty(0, np.uint64), np.empty(0, np.int32))


@dataclass(frozen=True)
class Ledger:
    function: int
    """A database's is the hash of some constants, which moves if an upgrade changes it."""
    columns: dict[str, str]
    """The type of each column behind the hashes, in the order in which they were hashed."""
    ranges: Ranges
    sums: np.ndarray
    """For each range, its `ROWS` and the `TOTAL` of their hashes."""
    hashes: np.ndarray | None = None
    """Every row's, in a small table."""
    cells: np.ndarray | None = None
    """The sketch of a larger one."""
    anchor: tuple[str, ...] = ()
    column_sums: dict[str, int] = field(default_factory=dict)
    """Of each column's values, hashed with their row's `anchor`. They outlast a change of columns.

    Beside a cache there are none, as they can be computed from it.
    """

    @property
    def totals(self) -> tuple[int, int]:
        return totals_of(self.sums)

    @property
    def rows(self) -> int:
        return self.totals[ROWS]

    @property
    def places(self) -> sketch.Places:
        return places_for(self.function)

    def changed(self, sums: Array, added: Array, removed: Array) -> Ledger:
        if self.hashes is None:
            assert self.cells is not None
            cells = self.cells.copy()
            sketch.add(cells, added, self.places)
            sketch.add(cells, removed, self.places, sign=-1)
            return replace(self, sums=sums, cells=cells)
        hashes = np.concatenate([sketch.less(self.hashes, removed), added])
        if len(hashes) <= MAX_LISTED_ROWS:
            return replace(self, sums=sums, hashes=np.sort(hashes))
        return replace(self, sums=sums, hashes=None, cells=sketch.of(hashes, self.places))

    def with_range_for(self, load: pa.Table, hashes: Array) -> Ledger:
        """The open range is cut off above a load that it holds, if it holds nothing else."""
        is_top = self.ranges.numbers(load) == len(self.ranges) - 1
        if self.ranges.axis is None or not 0 < is_top.sum() == self.sums[-1, ROWS]:
            return self
        top = load.select([self.ranges.axis]).filter(is_top)
        ranges = self.ranges.extended(top[0], 1)
        sums = Hashed(hashes[is_top], ranges.numbers(top)).sums(ranges)
        sums[: len(self.sums) - 1] += self.sums[:-1]
        return replace(self, ranges=ranges, sums=sums)._thinned()

    def _thinned(self) -> Ledger:
        """The latest loads keep a range each, whereas the smallest older ones come to share."""
        kept, sums = np.arange(len(self.ranges.bounds)), self.sums.copy()
        while len(kept) > most_bounds(self.function):
            rows = sums[1 : len(sums) - 1 - MAX_BOUNDS // 4, ROWS]
            smallest = int(np.argmin(rows[:-1] + rows[1:]))
            sums[smallest + 2] += sums[smallest + 1]
            sums, kept = np.delete(sums, smallest + 1, axis=0), np.delete(kept, smallest)
        ranges = replace(self.ranges, bounds=self.ranges.bounds.take(kept))
        return replace(self, ranges=ranges, sums=sums)

    def without_ranges(self) -> Ledger:
        return replace(self, ranges=Ranges(), sums=np.array([(0, 0), self.totals], np.uint64))

    def without_text(self) -> Ledger:
        return self.without_ranges() if self.ranges.has_text else self

    def renamed(self, names: Mapping[str, str]) -> Ledger:
        return replace(
            self,
            columns={names.get(name, name): type_ for name, type_ in self.columns.items()},
            ranges=replace(self.ranges, axis=names.get(self.ranges.axis or "", self.ranges.axis)),
            anchor=tuple(names.get(name, name) for name in self.anchor),
            column_sums={names.get(name, name): sum_ for name, sum_ in self.column_sums.items()},
        )


def totals_of(sums: Array) -> tuple[int, int]:
    rows, total = sums.sum(axis=0).tolist()
    return rows, total


def places_for(function: int) -> sketch.Places:
    return sketch.by_mixing if function == FINGERPRINTS else sketch.by_primes


def most_bounds(function: int) -> int:
    return MAX_BOUNDS * (8 if function == FINGERPRINTS else 1)
