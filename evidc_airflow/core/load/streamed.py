"""The answers to a review's questions when the rows stream past."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.counting import count_ranges
from evidc_airflow.core.load.matches import Match, count_matches
from evidc_airflow.core.load.protocol import Batches
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.search.streamed import discover_streamed, verify_streamed
from evidc_airflow.core.search.trie import not_implied
from evidc_airflow.core.search.witnesses import Witnesses, record, recording, row_ids
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.core.tables.hashing import hashed, row_fingerprints

_FEW_RULES = 8
"""So many are quicker checked one by one, each on its own columns."""


class StreamedLoad:
    is_indexed = False

    def __init__(
        self, schema: pa.Schema, delta: pa.Table, history: Batches, shrunk: bool = False
    ) -> None:
        self.schema, self.names = schema, tuple(schema.names)
        self.read_from(delta, history, shrunk)

    @property
    def renamed(self) -> Mapping[str, str]:
        return {}

    def read_from(self, delta: pa.Table, history: Batches, shrunk: bool) -> None:
        self.delta, self.history, self.shrunk = delta, history, shrunk
        self._history_rows: int | None = None
        self._samples: dict[int, pa.Table] = {}

    def search(self, search: Search | None) -> Maintenance | None:
        self._history_rows = None
        if search is None:
            return None
        run = Maintenance(search)
        if self.delta.num_rows:
            delta = Delta.of(search.space, self.delta)
            run.compare(delta.rows, None)
            run.compare_tables(delta, self._chunks())
        return run

    @property
    def rows(self) -> int:
        if self._history_rows is None:
            self._history_rows = sum(batch.num_rows for batch in self.history())
        return self._history_rows + int(self.delta.num_rows)

    def discover(self, space: Space, bound: int | None) -> Array:
        with self._recording(space):
            return discover_streamed(space, bound, self._chunks(with_delta=True), np.asarray)

    def verify(self, run: Maintenance, holding: Array) -> None:
        space = run.search.space
        if len(unsure := not_implied(run.rules, holding)) > _FEW_RULES:
            with self._recording(space):
                verify_streamed(run, self._chunks(with_delta=True), holding, np.asarray)
            return
        for rule in space.rules(unsure):  # Whatever breaks a repair breaks its parent.
            if len(rows := self.offenders(rule, with_delta=True)):
                run.compare(Delta.of(space, rows).rows, None)

    @contextmanager
    def _recording(self, space: Space) -> Iterator[None]:
        """For a search that knows rows by their numbers. One pass then finds all their ids."""
        with recording() as found:
            yield
        ids_of = lambda rows: row_ids(self.rows_at(rows, with_delta=True), space.columns)  # noqa: E731
        record(Witnesses.joined(space, found).renumbered(ids_of))

    def located(self, found: Witnesses) -> Witnesses:
        return found

    def surviving(self, witnesses: Witnesses) -> Witnesses:
        return witnesses.among(witnesses.ids_in(self._chunks(with_delta=True)), witnesses.ids)

    def sample(self, size: int) -> pa.Table:
        if size not in self._samples:
            parts = [
                sampled(part, self.names, size, self.rows) for part in self._chunks(with_delta=True)
            ]
            self._samples[size] = pa.concat_tables([self.schema.empty_table(), *parts])
        return self._samples[size]

    def recent(self, column: str, since: pa.Scalar, size: int) -> tuple[pa.Table, float]:
        def parts() -> Iterator[pa.Table]:
            for part in self._chunks(with_delta=True):
                yield part.filter(pc.greater_equal(part[column], since))

        rows = sum(map(len, parts()))
        drawn = [sampled(part, self.names, size, rows) for part in parts()]
        return pa.concat_tables([self.schema.empty_table(), *drawn]), max(rows / size, 1.0)

    def hashed_sample(self, size: int) -> pa.Table:
        return hashed(self.sample(size).select(self.names))

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        return self._chunks

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        rows = self.offending(rule, with_delta)
        return self.rows_at(rows, with_delta) if len(rows) else self.schema.empty_table()

    def offending(self, rule: Rule, with_delta: bool) -> Array:
        """The numbers of the `offenders`."""
        same = [p.left.column for p in rule.predicates if p.is_plain and p.operator == "="]
        is_key = 0 < len(same) == len(rule.predicates)
        rows = None
        if same:  # For keys, which can span every column, hashes do.
            hashes = map(fingerprints, self.columns(same, with_delta))
            rows = np.flatnonzero(_repeated(np.concatenate([np.empty(0, np.uint64), *hashes])))
        if not is_key and (rows is None or len(rows)):
            names = rule.columns
            table = pa.concat_tables(
                [self.schema.empty_table().select(names), *self.columns(names, with_delta)]
            )
            found = EncodedRows(table if rows is None else table.take(rows)).offending(rule)
            rows = np.flatnonzero(found) if rows is None else rows[found]
        return np.asarray(rows)

    def columns(self, names: Sequence[str], with_delta: bool) -> Iterable[pa.Table]:
        return (chunk.select(names) for chunk in self._chunks(with_delta))

    def rows_at(self, numbers: Array, with_delta: bool) -> pa.Table:
        """`numbers` are in order, and count through the history and then the delta."""
        parts, start = [self.schema.empty_table()], 0
        for chunk in self._chunks(with_delta):
            first, last = np.searchsorted(numbers, [start, start + len(chunk)])
            if last > first:
                parts.append(chunk.take(numbers[first:last] - start))
            start += len(chunk)
        return pa.concat_tables(parts)

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        return count_matches(matches, self.delta, self._chunks())

    def count_ranges(self, column: str, bounds: pa.Array) -> Array:
        return count_ranges(column, bounds, self.columns([column], with_delta=True))

    def _chunks(self, with_delta: bool = False) -> Iterator[pa.Table]:
        rows = 0
        for chunk in chunks(self.history(), self.delta.num_rows):
            rows += chunk.num_rows
            yield chunk
        self._history_rows = rows
        if with_delta:
            yield from chunks([self.delta], 0)


def sampled(chunk: pa.Table, names: Sequence[str], size: int, table_rows: int) -> pa.Table:
    """A chunk's share of a sample. By fingerprint, so the order of the rows does not matter."""
    if table_rows <= size:
        return chunk
    return chunk.filter(row_fingerprints(chunk, names) <= np.uint64(2**64 * size // table_rows))


def _repeated(hashes: Array) -> Array:
    ordered = np.sort(hashes)
    return np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])
