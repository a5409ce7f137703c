"""A sample of the table, cut into past loads on which new rules are tried out."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles.values import Values, group_numbers
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import Dictionary, family, is_ordered
from evidc_airflow.core.tables.strays import stray_rows
from evidc_airflow.core.tables.values import plain

_MAX_LOADS, _MIN_LOADS, _ROWS_PER_LOAD = 20, 4, 50
_MAX_CELLS = 2_000_000

Blame = Callable[[Rule, pa.Table], Array]


class Past:
    """Past loads are equal slices, cut where the cursor's value changes if that is near."""

    def __init__(self, sample: pa.Table, table_rows: int, settings: Settings, blame: Blame) -> None:
        self.settings, self.table_rows, self._blame = settings, table_rows, blame
        # Ties stay in the order of a numeric key, or else as they were read.
        keys = [name for name in settings.key[:1] if is_ordered(sample[name].type)]
        for name in filter(None, [*keys, settings.cursor]):
            if family(sample[name].type) != "null":
                sample = sample.take(pc.sort_indices(plain(sample[name])))
        if (step := len(sample) * len(settings.columns) // _MAX_CELLS + 1) > 1:
            sample = sample.take(np.arange(0, len(sample), step))
        self.table, self.rows = sample, len(sample)
        self.scale = max(table_rows / max(self.rows, 1), 1.0)
        self.column = cache(
            lambda name: Values.of(Dictionary(sample[name]), sample[name].type).without_noise()
        )
        self.follows_time = cache(self._follows_time)
        self._earlier = cache(self._count_earlier)

    def names(self, *families: str) -> list[str]:
        """The columns to learn from that have values, of these families or of any."""
        filled = [name for name in sorted(self.settings.columns) if self.column(name).filled]
        return [name for name in filled if self.family(name) in families or not families]

    def family(self, name: str) -> str:
        is_code = name in self.settings.categorical and is_ordered(self.table[name].type)
        return "code" if is_code else str(family(self.table[name].type))

    def is_ordered(self, name: str) -> bool:
        return is_ordered(self.table[name].type) and self.family(name) != "code"

    @cached_property
    def batch_starts(self) -> Array:
        """Where each value of the cursor begins."""
        if self.settings.cursor is None:
            return np.zeros(1, np.int64)
        codes = self.column(self.settings.cursor).codes
        return np.flatnonzero(np.append(True, codes[1:] != codes[:-1]))

    @cached_property
    def cuts(self) -> list[int]:
        count = int(np.clip(self.rows // _ROWS_PER_LOAD, _MIN_LOADS, _MAX_LOADS))
        cuts, starts = np.linspace(0, self.rows, count + 1), np.append(self.batch_starts, self.rows)
        nearest = starts[np.searchsorted((starts[1:] + starts[:-1]) / 2, cuts)]
        is_near = abs(nearest - cuts) <= 0.75 * self.rows / count
        return list(np.unique(np.where(is_near, nearest, cuts).astype(int)).tolist())

    @cached_property
    def load_of(self) -> Array:
        return np.repeat(np.arange(len(self.cuts) - 1), np.diff(self.cuts))

    @cached_property
    def loads(self) -> list[LoadView]:
        return [self._view(slice(start, end)) for start, end in pairwise(self.cuts)]

    @cached_property
    def whole(self) -> LoadView:
        """All rows as one load."""
        return self._view(slice(0, self.rows))

    def _view(self, rows: slice) -> LoadView:
        def old_rows(match: Match) -> Array:
            return self._earlier(match)[rows] if rows.start else np.zeros(rows.stop, np.int64)

        return LoadView(
            rows=rows.stop - rows.start,
            names=self.settings.columns,
            column=cache(lambda name: self.column(name)[rows]),
            old_rows=old_rows,
            conflicts=lambda rule, _: self._blame(rule, self.table[rows]),
            strays=lambda name: stray_rows(self.table[rows], name),
            scale=self.scale,
        )

    def _count_earlier(self, match: Match) -> Array:
        groups = group_numbers([self.column(name).codes for name in match.same], self.rows)
        counts = np.ones(self.rows, np.int64)
        for name in match.filled:
            counts &= self.column(name).codes >= 0
        seen, earlier = np.zeros(groups.max() + 1, np.int64), np.empty(self.rows, np.int64)
        for start, end in pairwise(self.cuts):
            earlier[start:end] = seen[groups[start:end]]
            np.add.at(seen, groups[start:end], counts[start:end])
        return earlier

    def _follows_time(self, name: str) -> bool:
        """Whether the load that a row is in says much about its value, as with a date or a year."""
        values = self.column(name)
        known = values.codes >= 0
        loads, codes = self.load_of[known], values.codes[known]
        return (self.is_ordered(name) and varies_by(loads, codes)) or explained(loads, codes) > 0.3

    def burst(self, name: str) -> float:
        """How many rows in a row share a value, beyond chance. They count as one trial."""
        codes, (_, counts) = self.column(name).codes, self.column(name).counted
        codes = codes[codes >= 0]
        by_chance = len(codes) * (1 - float(counts @ counts) / max(len(codes), 1) ** 2)
        burst = by_chance / max(int(np.count_nonzero(codes[1:] != codes[:-1])), 1)
        return round(burst * self.scale, 1) if burst > 1.5 else 1.0


def varies_by(periods: Array, ranks: Array) -> bool:
    """Whether most of the variance of the ranks lies between the periods."""
    if len(ranks) <= 100:
        return False
    means = np.bincount(periods, ranks) / np.maximum(np.bincount(periods), 1)
    return bool((ranks - means[periods]).var() < 0.5 * ranks.var())


def explained(cause: Array, effect: Array) -> float:
    """How much likelier rows are to agree in `effect` once they agree in `cause`, from 0 to 1.

    It is Goodman and Kruskal's tau, counted over pairs of different rows so that it has no bias.
    """
    if len(effect) < 2:
        return 0.0
    both = group_numbers([cause, effect], len(effect))
    partners = np.bincount(cause + 1)[cause + 1] - 1
    if not (paired := partners > 0).any():
        return 0.0
    agreeing = ((np.bincount(both)[both] - 1)[paired] / partners[paired]).mean()
    chance = (np.bincount(effect + 1)[effect[paired] + 1] - 1).mean() / (len(effect) - 1)
    return float((agreeing - chance) / (1 - chance) * paired.mean()) if chance < 1 else 0.0
