"""The loads that were let in, and how many rows each has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.loads.rhythm import Pace, Rhythm
from evidc_airflow.core.load import Load
from evidc_airflow.core.tuning import LEAST_LOADS, LOAD_ROWS, PAST_LOADS, WHOLE_LOAD

MAX_LOADS = 1000


@dataclass(frozen=True)
class Timeline:
    cursor: str | None = None
    """The setting that it was made under. A rhythm may also be that of another column."""
    rhythm: Rhythm | None = None
    """Without one, each run's rows are a load, and no list is kept."""
    numbers: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    first_counts: tuple[int, ...] = ()
    """What each load had when a run first saw it."""
    oldest: int = 0
    """The number of the first load, which the list may no longer have."""
    is_open: bool = False
    """Whether the newest load's volume is still to be judged."""
    top_ups: int = 0
    """How many runs in a row have only added to the newest load."""

    @cached_property
    def pace(self) -> Pace | None:
        return Pace(self.rhythm, np.array(self.numbers, np.int64)) if self.rhythm else None

    @property
    def comes_in_parts(self) -> bool:
        recent = zip(self.first_counts[-LEAST_LOADS:], self.counts[-LEAST_LOADS:], strict=True)
        return any(first < WHOLE_LOAD * count for first, count in recent)

    @property
    def has_lost_its_rhythm(self) -> bool:
        recent = self.first_counts[-PAST_LOADS:]
        return len(recent) == PAST_LOADS and bool(np.median(recent) < LOAD_ROWS / 2)

    def count_of(self, number: int) -> int:
        return self._counts.get(number, 0)

    @cached_property
    def _counts(self) -> dict[int, int]:
        return dict(zip(self.numbers, self.counts, strict=True))

    def adding(self, numbers: Array, counts: Array) -> Timeline:
        """With more rows. Labels stay in the order of their coming."""
        firsts, totals = dict(zip(self.numbers, self.first_counts, strict=True)), dict(self._counts)
        for number, count in zip(numbers.tolist(), counts.tolist(), strict=True):
            totals[number] = totals.get(number, 0) + count
            firsts.setdefault(number, count)
        is_label = self.rhythm and self.rhythm.form == "label"
        kept = tuple(totals if is_label else sorted(totals))[-MAX_LOADS:]
        return replace(
            self,
            numbers=kept,
            counts=tuple(map(totals.__getitem__, kept)),
            first_counts=tuple(map(firsts.__getitem__, kept)),
        )

    def topped_up(self, came: Mapping[int, int]) -> Timeline:
        """A load that run after run adds to comes in parts, however much the first run saw."""
        rows = came.get(self.numbers[-1], 0)
        if not LOAD_ROWS <= rows < self.counts[-1]:
            return replace(self, top_ups=0) if rows == self.counts[-1] else self
        first = min(self.first_counts[-1], rows) if self.top_ups else self.first_counts[-1]
        return replace(
            self, top_ups=self.top_ups + 1, first_counts=(*self.first_counts[:-1], first)
        )

    @property
    def can_recount(self) -> bool:
        """Text is left out, as a cache holds it only as hashes."""
        return bool(self.rhythm and self.rhythm.form in ("moment", "whole") and self.numbers)

    def recounted(self, load: Load) -> Timeline:
        """With the rows that each load has in the table now."""
        if not (self.rhythm and self.can_recount):
            return self
        column, numbers = self.rhythm.column, np.array(self.numbers, np.int64)
        end = numbers[-1] + (86_400_000_000 if self.rhythm.is_time else 1)
        bounds = self.rhythm.values(np.append(numbers, end), load.schema.field(column).type)
        return replace(self, counts=tuple(load.count_ranges(column, bounds).tolist()))

    def renamed(self, names: Mapping[str, str]) -> Timeline:
        rhythm = self.rhythm
        rhythm = rhythm and replace(rhythm, column=names.get(rhythm.column, rhythm.column))
        return replace(self, rhythm=rhythm, cursor=names.get(self.cursor or "", self.cursor))
