"""The checked rows as the cache has them. Text goes in and comes out as hashes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, in_parallel, parallel
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.tables.hashing import hashed, is_hashed, row_fingerprints
from evidc_airflow.core.tables.values import nulls, plain
from evidc_airflow.history.cache.manifest import Manifest
from evidc_airflow.history.cache.needs import Needs, NewKeys
from evidc_airflow.history.cache.projections import Projection
from evidc_airflow.history.cache.reading import Found, OpenSegment, SegmentReader
from evidc_airflow.history.cache.segments import NUMBER, Files

_FEW = 8
"""Keys that leave one row in so many are looked up together, apart from those that leave more."""


@dataclass(frozen=True)
class Located:
    """Some cached rows, and where they lie."""

    rows: pa.Table
    checksums: Array
    segments: Array
    numbers: Array

    def __len__(self) -> int:
        return len(self.checksums)

    def __getitem__(self, chosen: Array) -> Located:
        arrays = (array[chosen] for array in (self.checksums, self.segments, self.numbers))
        return Located(self.rows.filter(chosen), *arrays)


class CachedRows:
    def __init__(self, files: Files, manifest: Manifest, schema: pa.Schema) -> None:
        self.manifest, self.names = manifest, tuple(schema.names)
        self.hashed = {field.name for field in schema if is_hashed(field.type)}
        self.schema = pa.schema(
            pa.field(f.name, pa.int64()) if f.name in self.hashed else f for f in schema
        )
        self.reader = SegmentReader(files, self.schema)
        self.segments = [OpenSegment(self.reader, segment) for segment in manifest.segments]
        self.tail = [OpenSegment(self.reader, manifest.tail)] if manifest.tail else []
        self.all = self.segments + self.tail
        self.removed = self.located(lambda segment: np.empty(0, np.int64))

    def __len__(self) -> int:
        return sum(map(len, self.all))

    def as_cached(self, rows: pa.Table) -> pa.Table:
        return pa.Table.from_arrays(hashed(rows.select(self.names)).columns, schema=self.schema)

    def is_filled(self, name: str, new: NewKeys) -> bool:
        bounds = [new.bounds(name), *(each.segment.pieces[name].bounds for each in self.all)]
        return not any(each.has_nulls for each in bounds)

    def remove(self, gone: Located) -> None:
        """Leave these out of every answer. It comes before any question about rules."""
        for number, segment in enumerate(self.all):
            if len(rows := gone.numbers[gone.segments == number]):
                segment.remove(rows)
        self.removed = gone

    @cached_property
    def withdrawn(self) -> pa.Table:
        """The rows that the stored projections count although they have gone."""
        gone = self.removed.rows.filter(self.removed.segments < len(self.segments))
        if (before := self.manifest.withdrawn) is None:
            return gone
        return pa.concat_tables([OpenSegment(self.reader, before).take(self.names), gone])

    @cached_property
    def projections(self) -> list[Projection]:
        ordered = sorted(self.manifest.projections, key=lambda segment: segment.rows)
        return [Projection(self.reader, segment, self.withdrawn) for segment in ordered]

    def batches(self, names: Sequence[str] | None = None) -> Iterator[pa.Table]:
        return in_parallel(lambda segment: segment.take(names or self.names), self.all)

    def located(self, choose: Callable[[OpenSegment], Array]) -> Located:
        """The rows that `choose` picks in each segment."""
        chosen = parallel(choose, self.all)
        names, none = (*self.names, NUMBER), np.empty(0, np.int64)
        tables = parallel(
            lambda pair: pair[0].take(names, pair[1]), zip(self.all, chosen, strict=True)
        )
        rows = pa.concat_tables([self.reader.schema.empty_table(), *tables])
        segments = np.repeat(np.arange(len(chosen)), [len(numbers) for numbers in chosen])
        return Located(
            rows.select(self.names),
            rows[NUMBER].to_numpy().view(np.uint64),
            segments,
            np.concatenate([none, *chosen]),
        )

    def at(self, numbers: Array) -> Located:
        """`numbers` are in order, and count the rows as `batches` gives them."""
        starts = dict(zip(self.all, accumulate(map(len, self.all), initial=0), strict=False))

        def choose(segment: OpenSegment) -> Array:
            here = numbers[
                (numbers >= starts[segment]) & (numbers < starts[segment] + len(segment))
            ]
            return segment.rows_where()[here - starts[segment]] if len(here) else here

        return self.located(choose)

    def having(self, new: NewKeys, key: Sequence[str]) -> Located:
        """The rows that have a new row's values in these columns."""
        needs, ordered = Needs.of_matches([Match(tuple(key))]), new.by_selectivity(key)

        def choose(segment: OpenSegment) -> Array:
            is_near = needs.may_meet(new, segment.segment).any()
            return segment.having(new, ordered, {})[0] if is_near else np.empty(0, np.int64)

        return self.located(choose)

    def below(self, fingerprint: int) -> pa.Table:
        """The rows of a sample."""

        def sampled(segment: OpenSegment) -> pa.Table:
            rows = segment.take((*self.names, NUMBER))
            return rows.filter(row_fingerprints(rows, self.names) <= np.uint64(fingerprint))

        near = [segment for segment in self.all if segment.segment.lowest <= fingerprint]
        return pa.concat_tables([self.reader.schema.empty_table(), *in_parallel(sampled, near)])

    def near(self, new: NewKeys, needs: Needs) -> Iterator[pa.Table]:
        """Parts of stored rows, with NULL for the rest, that hold each conflict with a new row."""
        for found in in_parallel(
            lambda job: _near(job[0], new, needs[job[1]]), self._jobs(new, needs)
        ):
            for rows in found:
                have = dict(zip(rows.column_names, rows.columns, strict=True))
                blank = (have.get(f.name, pa.nulls(len(rows), f.type)) for f in self.schema)
                yield pa.Table.from_arrays(list(blank), schema=self.schema)

    def whole_near(self, new: NewKeys, needs: Needs) -> Iterator[pa.Table]:
        """The same as whole rows, each once, and with their checksums."""

        def rows(segment: OpenSegment) -> pa.Table:
            known: dict[tuple[str, ...], Found] = {}
            chosen = np.zeros(segment.segment.rows, np.bool_)
            if len(possible := needs[needs.may_meet(new, segment.segment)]):
                for key in possible.by_key(new):
                    chosen[segment.having(new, new.by_selectivity(key), known)[0]] = True
            return segment.take((*self.names, NUMBER), np.flatnonzero(chosen))

        return filter(len, in_parallel(rows, self.all))

    def count_matches(self, new: NewKeys, matches: Sequence[Match]) -> list[Array]:
        keys = [new.by_selectivity(match.same) for match in matches]
        counts = [np.zeros(len(new.index(key)), np.int64) for key in keys]

        def tally(job: tuple[OpenSegment, Array]) -> dict[int, Array]:
            segment, tallies, known = job[0], {}, dict[tuple[str, ...], Found]()
            for number in np.flatnonzero(job[1]).tolist():
                rows, places = segment.having(new, keys[number], known)
                for name in matches[number].filled:
                    if segment.segment.pieces[name].bounds.has_nulls and len(rows):
                        is_filled = ~nulls(plain(segment.column(name)))[rows]
                        rows, places = rows[is_filled], places[is_filled]
                weights = segment.counts[rows] if isinstance(segment, Projection) else None
                tallies[number] = np.bincount(places, weights, len(counts[number]))
            return tallies

        for tallies in in_parallel(tally, self._jobs(new, Needs.of_matches(matches))):
            for number, found in tallies.items():
                counts[number] += found.astype(np.int64)
        return [found[new.index(key).places] for found, key in zip(counts, keys, strict=True)]

    def _jobs(self, new: NewKeys, needs: Needs) -> list[tuple[OpenSegment, Array]]:
        """Where to look for what: in the smallest projection that will do, or else in the rows."""
        jobs: list[tuple[OpenSegment, Array]] = []
        left = np.ones(len(needs), np.bool_)
        for projection in self.projections:
            served = left & needs.lie_within(projection.segment)
            jobs.append((projection, served))
            left = left & ~served
        jobs += [
            (segment, left & needs.may_meet(new, segment.segment)) for segment in self.segments
        ]
        jobs += [(segment, needs.may_meet(new, segment.segment)) for segment in self.tail]
        return [job for job in jobs if job[1].any()]


def _near(segment: OpenSegment, new: NewKeys, needs: Needs) -> list[pa.Table]:
    known: dict[tuple[str, ...], Found] = {}
    rows = np.zeros((2, segment.segment.rows), np.bool_)
    columns = np.zeros((2, len(needs.columns)), np.bool_)
    for key, used in needs.by_key(new).items():
        if len(found := segment.having(new, new.by_selectivity(key), known)[0]):
            is_few = int(_FEW * len(found) < segment.segment.rows)
            rows[is_few, found] = True
            columns[is_few] |= used
    pairs = zip(rows, columns, strict=True)
    return [segment.take(needs.named(used), np.flatnonzero(r)) for r, used in pairs if used.any()]
