"""The distinct values of a few columns, which answer for any number of rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cache, cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.tables.numbering import number_keys
from evidc_airflow.history.cache.reading import OpenSegment, SegmentReader
from evidc_airflow.history.cache.segments import NUMBER, Segment

Names = tuple[str, ...]
MAX_PROJECTIONS = 64
_HARDLY_MORE = 1.1


class Projection(OpenSegment):
    def __init__(self, reader: SegmentReader, segment: Segment, withdrawn: pa.Table) -> None:
        super().__init__(reader, segment)
        self.names: Names = tuple(name for name in segment.pieces if name != NUMBER)
        self._withdrawn = withdrawn

    @cached_property
    def counts(self) -> Array:
        counts = self.column(NUMBER).to_numpy()
        if not len(self._withdrawn):
            return np.asarray(counts)
        index = HashIndex(fingerprints(self.take(self.names, np.arange(len(counts)))))
        return np.asarray(counts - index.count(fingerprints(self._withdrawn.select(self.names))))

    @cached_property
    def _live(self) -> Array:
        return self.counts > 0

    def __len__(self) -> int:
        return int(self._live.sum())

    def counted(self) -> pa.Table:
        return self.take(self.names).append_column(NUMBER, pa.array(self.counts[self._live]))


def project(
    parts: Iterable[pa.Table], limit: int, before: pa.Table | None = None
) -> pa.Table | None:
    """The distinct rows with their counts, added to those `before`. None if they pass `limit`."""
    found = before
    for part in parts:
        rows = part.append_column(NUMBER, pa.array(np.ones(len(part), np.int64)))
        rows = rows if found is None else pa.concat_tables([found, rows])
        values = rows.drop_columns(NUMBER)
        firsts, places = number_keys(fingerprints(values))
        if len(firsts) > limit:
            return None
        counts = np.bincount(places, rows[NUMBER].to_numpy()).astype(np.int64)
        found = values.take(firsts).append_column(NUMBER, pa.array(counts))
    return found


def worth_trying(wanted: Sequence[Names], sample: pa.Table, limit: int) -> list[Names]:
    """Those that seem short enough, joined where that makes them hardly longer."""

    @cache
    def size(names: Names) -> float:
        return _values_behind(len(HashIndex(fingerprints(sample.select(names)))), len(sample))

    chosen: list[Names] = []
    for names in wanted:
        if any(size((name,)) > limit for name in names) or size(names) > limit:
            continue
        for place, other in enumerate(chosen):
            both = tuple(sorted({*names, *other}))
            overlaps = len(both) < len(names) + len(other)
            if overlaps and size(both) <= _HARDLY_MORE * max(size(names), size(other)):
                chosen[place] = both
                break
        else:
            chosen.append(names)
    return sorted(chosen, key=size)[:MAX_PROJECTIONS]


def _values_behind(seen: int, draws: int) -> float:
    """How many equally likely values would show so many in a sample."""
    values = float(max(seen, 1))
    for _ in range(200):
        values = max(seen, 1) / -math.expm1(-max(draws, 1) / values)
    return values
