"""A review's questions, answered by the executors. The worker holds the new rows and a sample."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import Broadcast

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array
from evidc_airflow.core.load import SAMPLE_ROWS, Batches, sampled
from evidc_airflow.core.load.counting import count_ranges
from evidc_airflow.core.load.matches import Match, count_matches
from evidc_airflow.core.load.partners import one_partner_each
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space, distinct
from evidc_airflow.core.search.witnesses import Witnesses, record, recording
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.core.tables.hashing import hashed
from evidc_airflow.engines.spark import jobs, pairs, spread
from evidc_airflow.engines.spark.spread import Spread, Tables


class SparkLoad:
    is_indexed = False

    def __init__(
        self,
        whole: Spread,
        history: Spread,
        new: Spread,
        shrunk: bool,
        names: Sequence[str],
        renamed: Mapping[str, str],
    ) -> None:
        self._names, self.renamed = names, renamed
        self.schema, self.rows, self.shrunk = whole.schema, whole.rows, shrunk
        self._whole, self._history, self._new = whole, history, new
        self._session = whole.spool.session
        self._samples = cache(self._sample)

    @cached_property
    def delta(self) -> pa.Table:
        return self._new.fetch() if self._new.rows else self.schema.empty_table()

    def search(self, search: Search | None) -> Maintenance | None:
        if search is None:
            return None
        run, space = Maintenance(search), search.space
        if len(self.delta):
            run.compare(Delta.of(space, self.delta).rows, None)
        for new in self._slices(space.columns):
            # A single repair starts from the original rule, whatever has broken since.
            current = search if search.single else replace(search, rules=run.rules, trie=run.trie)
            with jobs.broadcast(self._session, (current, new)) as shared:
                evidence, work, witnesses = zip(
                    *self._history.each(partial(_search, shared)), strict=True
                )
            run.learn(distinct(space.stacked(evidence)))
            record(*witnesses)
            run.work.update(sum(work, Counter()))
        return run

    def discover(self, space: Space, bound: int | None) -> Array:
        return pairs.discover(self._whole, self.sample(SAMPLE_ROWS), space, bound)

    def verify(self, run: Maintenance, holding: Array) -> None:
        pairs.verify(self._whole, self.sample(SAMPLE_ROWS), run, holding)

    def located(self, found: Witnesses) -> Witnesses:
        return found

    def surviving(self, witnesses: Witnesses) -> Witnesses:
        return witnesses.among(np.concatenate(self._whole.each(witnesses.ids_in)), witnesses.ids)

    def sample(self, size: int) -> pa.Table:
        return self._samples(size)

    def recent(self, column: str, since: pa.Scalar, size: int) -> tuple[pa.Table, float]:
        later = self._whole.changed(lambda rows: rows.filter(pc.greater_equal(rows[column], since)))
        rows = sum(later.each(lambda tables: sum(map(len, tables))))
        share = partial(sampled, names=self._names, size=size, table_rows=rows)
        return later.changed(share, min(size, rows)).fetch(), max(rows / size, 1.0)

    def hashed_sample(self, size: int) -> pa.Table:
        return hashed(self.sample(size).select(self._names))

    def _sample(self, size: int) -> pa.Table:
        share = partial(sampled, names=self._names, size=size, table_rows=self.rows)
        return self._whole.changed(share, min(size, self.rows)).fetch()

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        found = []
        for new in self._slices(sorted({column for rule in rules for column in rule.columns})):
            with jobs.broadcast(self._session, (dict(rules), new)) as shared:
                found.append(self._history.sifted(partial(_partners, shared)))
        return found.copy

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        sample = self.sample(SAMPLE_ROWS)
        if with_delta and len(sample) == self.rows:
            return sample
        return pairs.offenders(self._whole if with_delta else self._history, sample, rule)

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        if not (matches and self._history.rows and len(self.delta)):
            return count_matches(matches, self.delta, [])
        found = []
        for new in self._slices(sorted({n for m in matches for n in m.same}) or self.schema.names):
            with jobs.broadcast(self._session, (list(matches), new)) as shared:
                found.append(np.sum(self._history.each(partial(_matches, shared)), axis=0))
        return list(np.concatenate(found, axis=1))

    def count_ranges(self, column: str, bounds: pa.Array) -> Array:
        return np.asarray(np.sum(self._whole.each(partial(count_ranges, column, bounds)), axis=0))

    def _slices(self, columns: Sequence[str]) -> Iterator[bytes]:
        """The new rows in pieces that can be broadcast, or none if there is no history to meet."""
        done = 0
        if self._history.rows:
            for rows in jobs.pieces(self.delta.select(columns), spread.SLICE_BYTES):
                yield jobs.pack(rows)
                done += len(rows)
                progress.report("Checking new rows on the executors", done, len(self.delta))


def _search(
    shared: Broadcast[tuple[Search, bytes]], old: Tables
) -> tuple[Array, Counter[str], Witnesses]:
    search, new = shared.value
    with recording() as found:
        run = pairs.searched(search, jobs.unpack(new), old)
    return run.evidence, run.work, Witnesses.joined(search.space, found)


def _matches(shared: Broadcast[tuple[list[Match], bytes]], old: Tables) -> Array:
    matches, packed = shared.value
    new = jobs.unpack(packed)
    return np.array(count_matches(matches, new, chunks(old, len(new))))


def _partners(
    shared: Broadcast[tuple[dict[Rule, Sequence[int]], bytes]], old: Tables
) -> Iterator[pa.Table]:
    waivers, packed = shared.value
    new = jobs.unpack(packed)
    return one_partner_each(waivers, new, chunks(old, len(new)))
