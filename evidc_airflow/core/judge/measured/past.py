"""The table's past loads, from a sample of its rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.checks import Context, Loads
from evidc_airflow.core.checks.lookups import Lookups
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import is_blamed
from evidc_airflow.core.judge.loads.cutting import load_order, main_loads
from evidc_airflow.core.judge.loads.rhythm import NO_LOAD, Pace, Rhythm
from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.load import SAMPLE_ROWS, Load
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tuning import (
    FEW_LOADS,
    LEAST_LOADS,
    LOAD_ROWS,
    PAST_LOADS,
    REGULAR,
    YOUNG_LOADS,
)

_SLICES, _SLICE_ROWS = 20, 50
_ROWS_PER_LOAD = 1500
"""Where a sample holds fewer of each load, it goes back over fewer loads."""


@dataclass
class PastLoads:
    load: Load
    settings: Settings
    lookups: Lookups | None
    with_delta: bool = True

    @cached_property
    def sample(self) -> pa.Table:
        return self._wanted(self.load.sample(SAMPLE_ROWS))

    @property
    def scale(self) -> float:
        return max(self.load.rows / SAMPLE_ROWS, 1.0)

    def _wanted(self, rows: pa.Table) -> pa.Table:
        if self.with_delta:
            return rows
        names = sorted(self.load.schema.names)
        new = fingerprints(self.load.delta.select(names))
        return rows.filter(~np.isin(fingerprints(rows.select(names)), new))

    def timeline(self, after_a_run: bool) -> Timeline:
        """By the cursor; or else by a date that the rows of a run have just carried forward."""
        cursor = self.settings.cursor
        rhythm = Rhythm.of(self.sample, cursor, self.scale) if cursor else None
        if rhythm is None and after_a_run:
            found = (Rhythm.of(self.sample, name, self.scale) for name in self._dates)
            rhythm = next((r for r in found if r and self._leads(r)), None)
        if rhythm is None:
            return Timeline(cursor)
        numbers = rhythm.numbers(self.sample)[load_order(self.sample, [rhythm.column])]
        numbers, first, counts = np.unique(numbers[numbers != NO_LOAD], True, False, True)
        kept = np.flatnonzero(main_loads(numbers, counts, Pace(rhythm, numbers).reach(numbers)))
        kept = kept[np.argsort(first[kept])]
        timeline = Timeline(cursor, rhythm, oldest=int(numbers[kept].min()))
        timeline = timeline.adding(numbers[kept], np.round(counts[kept] * self.scale).astype(int))
        if self.scale > 1 and timeline.can_recount:
            timeline = timeline.recounted(self.load)
            if not self.with_delta:
                new, rows = np.unique(rhythm.numbers(self.load.delta), return_counts=True)
                is_known = np.isin(new, timeline.numbers)
                timeline = timeline.adding(new[is_known], -rows[is_known])
        return replace(timeline, first_counts=timeline.counts)

    def _leads(self, rhythm: Rhythm) -> bool:
        new = rhythm.numbers(self.load.delta)
        if len(new) < LOAD_ROWS or 2 * len(new) > self.load.rows:
            return False
        start = np.sort(new)[int((1 - REGULAR) * len(new))]
        later = np.count_nonzero(rhythm.numbers(self.sample) >= start) * self.scale
        return bool(start != NO_LOAD and later <= (1 + self.with_delta) * len(new))

    @cached_property
    def _dates(self) -> list[str]:
        """The finest first."""
        names = [n for n in self.settings.columns if family(self.sample[n].type) == "moment"]
        return sorted(names, key=lambda name: -pc.count_distinct(self.sample[name]).as_py())

    def unused_columns(self, timeline: Timeline | None) -> list[str]:
        """Those with no values, or with values in too few loads to show what they go with."""
        rows, numbers, needed = self.sample, np.zeros(len(self.sample)), 1
        if timeline and timeline.rhythm and len(timeline.numbers) >= FEW_LOADS:
            numbers, needed = timeline.rhythm.numbers(rows), LEAST_LOADS
        gappy = (name for name in self.settings.columns if rows[name].null_count)
        return [
            n for n in gappy if len(np.unique(numbers[np.asarray(rows[n].is_valid())])) < needed
        ]

    def loads(self, timeline: Timeline) -> tuple[Loads, list[int] | None]:
        """The recent loads and their numbers, after a first load of any older rows.

        Where there are too few, slices of the table stand in for them, and have no numbers.
        """
        if not timeline.rhythm or len(timeline.numbers) < FEW_LOADS:
            return self.slices, None
        rhythm, rows, scale = timeline.rhythm, self.sample, self.scale
        count = min(PAST_LOADS, len(timeline.numbers))
        if scale > 1 and timeline.can_recount:
            usual = min(np.median(timeline.counts[-count:]), _ROWS_PER_LOAD)
            count = min(count, max(int(SAMPLE_ROWS / max(usual, 1)), 2 * YOUNG_LOADS))
            if 2 * sum(timeline.counts[-count:]) < self.load.rows:
                since = rhythm.values(np.array(timeline.numbers[-count:]), rows[rhythm.column].type)
                rows, scale = self.load.recent(rhythm.column, since[0], SAMPLE_ROWS)
                rows = self._wanted(rows)
        numbers = rhythm.numbers(rows)
        places = {number: place for place, number in enumerate(timeline.numbers[-count:], 1)}
        found, inverse = np.unique(numbers, return_inverse=True)
        load_of = np.array([places.get(number, 0) for number in found.tolist()])[inverse]
        order = self._order(rows)
        order = order[np.argsort(load_of[order], kind="stable")]
        sizes = np.bincount(load_of, minlength=count + 1)
        if np.count_nonzero(sizes[1:]) < FEW_LOADS:
            return self.slices, None
        kept = [number for number, size in zip(places, sizes[1:], strict=True) if size]
        return self._cut(rows.take(order), np.cumsum(sizes[sizes > 0]), scale, True), kept

    @cached_property
    def slices(self) -> Loads:
        rows = self.sample
        count = np.clip(len(rows) // _SLICE_ROWS, FEW_LOADS, _SLICES)
        ends = np.unique(np.linspace(0, len(rows), count + 1).astype(int))[1:]
        return self._cut(rows.take(self._order(rows)), ends, self.scale, False)

    def _order(self, rows: pa.Table) -> Array:
        """By time, as far as it is known. Tables mostly keep the order in which rows came."""
        return load_order(rows, [self.settings.cursor, *self._dates[:1], *self.settings.key])

    def _cut(self, rows: pa.Table, ends: Array, scale: float, are_real: bool) -> Loads:
        def conflicts(rule: Rule, encoded: EncodedRows, with_old_rows: bool) -> Array:
            return is_blamed(rule, encoded, list, {})

        context = Context(self.settings, self.load.rows, self.lookups, conflicts)
        return Loads(EncodedRows(rows), [0, *ends.tolist()], context, scale, are_real)
