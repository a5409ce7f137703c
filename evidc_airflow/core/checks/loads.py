"""Rows that are cut into loads, as a check sees them: new rows, or a sample of the past."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from evidc_airflow.core.checks.lookups import Lookups
from evidc_airflow.core.checks.values import Values, explained, group_numbers, varies_by
from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family, is_ordered
from evidc_airflow.core.tuning import MIN_GAIN, MOST

_MAX_COLUMNS = 50


@dataclass(frozen=True)
class Context:
    """What lies beyond the rows themselves."""

    settings: Settings
    table_rows: int
    lookups: Lookups | None
    conflicts: Callable[[Rule, EncodedRows, bool], Array]
    """Whether each row is to blame for a conflict: among them, or also with the old rows."""
    count_old: Callable[[Sequence[Match]], list[Array]] | None = None
    """For each match, how many old rows match each row. None if there are no old rows."""


class Loads:
    def __init__(
        self,
        rows: EncodedRows,
        cuts: Sequence[int],
        context: Context,
        scale: float = 1.0,
        are_real: bool = True,
    ) -> None:
        """Each row stands for `scale` rows of the table. Loads that are not real are slices."""
        self.encoded, self.table, self.rows = rows, rows.table, len(rows.table)
        self.cuts, self.scale, self.are_real = np.array(cuts, np.int64), scale, are_real
        self.context, self.settings = context, context.settings
        self.sizes = np.diff(self.cuts)
        self.slices = [slice(start, end) for start, end in pairwise(self.cuts.tolist())]
        self.load_of = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.column = cache(
            lambda name: Values.of(rows.dictionary(name), self.table[name].type).without_noise()
        )
        self.follows_time, self.earlier = cache(self._follows_time), cache(self._earlier)
        self._old_rows: dict[Match, Array] = {}
        self.screened: dict[str, Any] = {}
        """What a check found out while proposing, and needs again to start its rules."""

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def pooled(self) -> Loads:
        """All rows as one load."""
        whole = Loads(self.encoded, [0, self.rows], self.context, self.scale, are_real=False)
        whole.column, whole._old_rows = self.column, self._old_rows
        return whole

    def names(self, *families: str) -> list[str]:
        """The columns to learn from that have values, of these families or of any."""
        filled = [name for name in sorted(self.settings.columns) if self.column(name).filled]
        return [name for name in filled if self.family(name) in families or not families]

    def family(self, name: str) -> str:
        is_code = name in self.settings.categorical and is_ordered(self.table[name].type)
        return "code" if is_code else str(family(self.table[name].type))

    def is_ordered(self, name: str) -> bool:
        return is_ordered(self.table[name].type) and self.family(name) != "code"

    def groups(self, names: Iterable[str]) -> Array:
        """Rows get the same number if they have the same load and values."""
        codes = [self.column(name).codes for name in names]
        return group_numbers([self.load_of, *codes] if len(self) > 1 else codes, self.rows)

    def filled(self, names: Iterable[str]) -> Array:
        return np.asarray(np.all([self.column(name).codes >= 0 for name in names], axis=0))

    def values_per_load(self, name: str) -> float:
        firsts = np.unique(self.groups([name]), return_index=True)[1]
        return float(np.median(np.bincount(self.load_of[firsts], minlength=len(self))))

    def ask(self, matches: Iterable[Match]) -> None:
        """Count in one pass over the old rows what `earlier` is to know."""
        wanted = [match for match in dict.fromkeys(matches) if match not in self._old_rows]
        if wanted and self.context.count_old:
            self._old_rows.update(zip(wanted, self.context.count_old(wanted), strict=True))

    def _earlier(self, match: Match) -> Array:
        """For each row, how many old rows and rows of earlier loads match it."""
        self.ask([match])
        earlier = np.zeros(self.rows, np.int64) + self._old_rows.get(match, 0)
        if len(self) > 1:
            groups = group_numbers([self.column(name).codes for name in match.same], self.rows)
            counts = np.ones(self.rows, np.int64) & self.filled(match.filled)
            seen = np.zeros(groups.max() + 1, np.int64)
            for rows in self.slices:
                earlier[rows] += seen[groups[rows]]
                np.add.at(seen, groups[rows], counts[rows])
        return earlier

    def conflicts(self, rule: Rule, with_old_rows: bool) -> Array:
        return self.context.conflicts(rule, self.encoded, with_old_rows)

    def scattered(self, rows: Array, own: Collection[str]) -> Array:
        """Those of the rows that no other column sets apart.

        Errors strike anywhere. If half the rows with some value are odd, they are of another kind.
        """
        if np.count_nonzero(rows) < 2:
            return rows
        places, scattered = np.flatnonzero(rows), rows.copy()
        for name in [name for name in self.settings.columns if name not in own][:_MAX_COLUMNS]:
            groups = self.groups([name])
            sizes = np.bincount(groups)[groups[places]]
            odd = np.bincount(groups[places])[groups[places]]
            is_small = sizes < (1 - MOST) * self.sizes[self.load_of[places]]
            scattered[places[(odd > 1) & (2 * odd >= sizes) & is_small]] = False
        return scattered

    def _follows_time(self, name: str) -> bool:
        """Whether the load that a row is in says much about its value, as with a date or a year."""
        values = self.column(name)
        known = values.codes >= 0
        loads, codes = self.load_of[known], values.codes[known]
        return (self.is_ordered(name) and varies_by(loads, codes)) or explained(
            loads, codes
        ) > MIN_GAIN / 2
