"""The past values of many numbers, one line for each and one column for each load."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.checks import Segment
from evidc_airflow.core.jit import Array
from evidc_airflow.core.tuning import PAST_LOADS


class SeriesKey(NamedTuple):
    rule_id: str
    metric: str
    segment: Segment | None = None


@dataclass(frozen=True, eq=False)
class Series:
    keys: tuple[SeriesKey, ...] = ()
    slots: tuple[int, ...] = ()
    """Each load's place in time, which tells its season."""
    cells: Array = field(default_factory=lambda: np.empty((2, 0, 0), np.float32))
    """The values, which are NaN where a load had none, and the rows that each is the mean of."""
    unusual: frozenset[SeriesKey] = frozenset()
    """Those whose last value was let in although it was beyond its limits."""
    real_loads: int = 0
    """The others are slices of one baseline, which differ less than loads do."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Series)
            and (self.keys, self.slots, self.unusual) == (other.keys, other.slots, other.unusual)
            and np.array_equal(self.cells, other.cells, equal_nan=True)
        )

    def __hash__(self) -> int:
        return hash((self.keys, self.slots))

    @cached_property
    def _lines(self) -> dict[SeriesKey, int]:
        return {key: line for line, key in enumerate(self.keys)}

    @property
    def next_slot(self) -> int:
        return self.slots[-1] + 1 if self.slots else 0

    def of(self, keys: Sequence[SeriesKey]) -> Array:
        """The cells of these keys, known or not."""
        blank = np.full((2, 1, len(self.slots)), np.nan, np.float32)
        lines = [self._lines.get(key, -1) for key in keys]
        return np.concatenate([self.cells, blank], axis=1)[:, lines].astype(np.float64)

    def with_lines(self, keys: Sequence[SeriesKey], cells: Array) -> Series:
        """With new or replaced lines, whose last column is that of the last load."""
        known = tuple(dict.fromkeys((*self.keys, *keys)))
        grown = replace(self, keys=known, cells=self.of(known).astype(np.float32))
        if width := min(len(self.slots), cells.shape[2]):
            lines = [grown._lines[key] for key in keys]
            grown.cells[:, lines, -width:] = _rounded(cells[:, :, -width:])
        return grown

    def with_load(
        self, slot: int, keys: Sequence[SeriesKey], cells: Array, unusual: Array
    ) -> Series:
        blank = np.full((2, len(self.keys), 1), np.nan, np.float32)
        measured = {key for key, value in zip(keys, cells[0], strict=True) if value == value}
        longer = Series(
            self.keys,
            (*self.slots, slot)[-PAST_LOADS:],
            np.concatenate([self.cells, blank], axis=2)[:, :, -PAST_LOADS:],
            (self.unusual - measured) | {keys[line] for line in np.flatnonzero(unusual).tolist()},
            self.real_loads + 1,
        )
        return longer.with_lines(keys, cells[:, :, None])

    def without_last(self, slot: int) -> Series:
        """For a load that is judged again."""
        if self.slots[-1:] != (slot,):
            return self
        return replace(self, slots=self.slots[:-1], cells=self.cells[:, :, :-1])

    def rekeyed(self, change: Callable[[SeriesKey], SeriesKey | None]) -> Series:
        """A line whose key becomes None goes."""
        changed = {key: new for key in self.keys if (new := change(key))}
        return replace(
            self,
            keys=tuple(changed.values()),
            cells=self.cells[:, [self._lines[key] for key in changed]],
            unusual=frozenset(changed[key] for key in self.unusual if key in changed),
        )

    @classmethod
    def blank(cls, slots: Sequence[int], are_real: bool) -> Series:
        cells = np.empty((2, 0, len(slots)), np.float32)
        return cls((), tuple(slots), cells, real_loads=len(slots) * are_real)


def _rounded(cells: Array) -> Array:
    """To 16 bits, which is finer than any limit and packs smaller."""
    bits = np.ascontiguousarray(cells, np.float32).view(np.uint32)
    return np.asarray(((bits + np.uint32(0x80)) & np.uint32(0xFFFFFF00)).view(np.float32))
