"""The distinct values of a few columns, which answer for any number of rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.history.cache.reading import OpenSegment, Reader
from evidc_airflow.history.cache.segments import NUMBER, Segment

Names = tuple[str, ...]
MAX_PROJECTIONS = 64
_MOSTLY_DISTINCT, _HARDLY_MORE = 0.9, 1.05


class Projection(OpenSegment):
    def __init__(self, reader: Reader, segment: Segment, withdrawn: pa.Table) -> None:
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
        index = HashIndex(fingerprints(values))
        if len(index) > limit:
            return None
        examples = np.empty(len(index), np.int64)
        examples[index.places] = np.arange(len(rows))
        counts = np.bincount(index.places, rows[NUMBER].to_numpy()).astype(np.int64)
        found = values.take(examples).append_column(NUMBER, pa.array(counts))
    return found


def worth_trying(wanted: Sequence[Names], sample: pa.Table) -> list[Names]:
    """Those with repeats in the sample, joined where that makes them hardly longer."""

    @cache
    def size(names: Names) -> int:
        return len(HashIndex(fingerprints(sample.select(names))))

    chosen: list[Names] = []
    for names in wanted[: 2 * MAX_PROJECTIONS]:
        if any(size((name,)) > _MOSTLY_DISTINCT * len(sample) for name in names):
            continue
        if size(names) > _MOSTLY_DISTINCT * len(sample):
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
