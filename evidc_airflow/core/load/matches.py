"""How many old rows have the same values as each new row, by 64-bit hashes of the values."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, parallel
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.tables.values import nulls, plain

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FEW = 4
"""Below one row in so many, it is cheaper to pick the rows out than to hash whole columns."""


class Match(NamedTuple):
    """An old row matches a new one if it has the same values, NULL being the same as NULL."""

    same: tuple[str, ...]
    filled: tuple[str, ...] = ()
    """Columns in which the old row must not be NULL."""


def count_matches(matches: Sequence[Match], new: pa.Table, old: Iterable[pa.Table]) -> list[Array]:
    if not matches or not len(new):
        return [np.zeros(len(new), np.int64) for _ in matches]
    hashed = _Hashed(new)
    sames = list(dict.fromkeys(match.same for match in matches))
    columns = {name: HashIndex(hashed.column(name)) for same in sames for name in same}
    indexes = {same: HashIndex(hashed.together(same)) for same in sames}
    counts = {match: np.zeros(len(indexes[match.same]), np.int64) for match in matches}
    by_lead: dict[str | None, list[Match]] = {}
    for match in counts:
        lead = max(match.same, key=lambda name: len(columns[name]), default=None)
        by_lead.setdefault(lead, []).append(match)

    def add(lead: str | None, chunk: _Hashed) -> None:
        if lead is not None:  # The most selective column rules most rows out, if any does.
            found = columns[lead].find(chunk.column(lead)[:1024]) >= 0
            if found.sum() * _FEW < len(found):
                rows = np.flatnonzero(columns[lead].find(chunk.column(lead)) >= 0)
                if not len(rows):
                    return
                names = {name for match in by_lead[lead] for part in match for name in part}
                chunk = _Hashed(chunk.table.select(list(names)).take(rows))
        for match in by_lead[lead]:
            counts[match] += chunk.tally(indexes[match.same], match)

    for table in filter(len, old):
        chunk = _Hashed(table)
        parallel(lambda lead, chunk=chunk: add(lead, chunk), by_lead)  # type: ignore[misc]
    return [counts[match][indexes[match.same].places] for match in matches]


class _Hashed:
    """Some rows, each column of which is hashed once."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self._hashes: dict[str, Array] = {}
        self._tallies: dict[Match, Array] = {}

    def column(self, name: str) -> Array:
        if name not in self._hashes:
            self._hashes[name] = fingerprints(self.table.select([name]))
        return self._hashes[name]

    def together(self, names: Sequence[str]) -> Array:
        if not names:
            return np.zeros(len(self.table), np.uint64)
        return reduce(lambda before, last: before * _STEP + last, map(self.column, names))

    def tally(self, index: HashIndex, match: Match) -> Array:
        """How many of the rows match each of the index's hashes."""
        gaps = tuple(name for name in match.filled if _may_be_null(self.table[name]))
        if (match := Match(match.same, gaps)) not in self._tallies:
            hashes = self.together(match.same)
            if gaps:
                hashes = hashes[~np.any([nulls(plain(self.table[name])) for name in gaps], axis=0)]
            self._tallies[match] = index.count(hashes)
        return self._tallies[match]


def _may_be_null(column: pa.ChunkedArray) -> bool:
    return bool(
        column.null_count or (pa.types.is_floating(column.type) and plain(column).null_count)
    )
