"""What a review asks about a table, and the answers when its rows stream past."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.review.matches import Match, count_matches
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.search.streamed import discover_streamed
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.core.tables.hashing import hashed

Batches = Callable[[], Iterable[pa.Table]]


class Load(Protocol):
    """One consistent view of a table: its new rows, and the history that was checked before."""

    schema: pa.Schema

    @property
    def renamed(self) -> Mapping[str, str]:
        """Columns that have gone, and the new ones that hold their values in the checked rows."""

    def search(self, search: Search | None) -> Maintenance | None:
        """Maintain the rules over every pair with a new row. Of the rest, it comes first."""

    @property
    def delta(self) -> pa.Table: ...

    @property
    def rows(self) -> int:
        """History and delta together."""

    @property
    def shrunk(self) -> bool:
        """Whether a row that was checked before has gone or changed."""

    def discover(self, space: Space, bound: int | None) -> Array:
        """The minimal rules of history and delta together."""

    def sample(self, size: int) -> pa.Table:
        """All rows if there are at most `size`, otherwise about that many, at random."""

    def hashed_sample(self, size: int) -> pa.Table:
        """The same with text as hashes, and only the table's own columns. A cache can give it."""

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        """Old rows, the same on every call, among which each new row finds a conflict with each
        rule if it has one. Each rule comes with its waived `value_hashes`: old rows that have one
        of those do not count."""

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        """Rows of the history, or of the whole table, including all that break the rule there."""

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        """For each match, how many old rows match each row of the delta."""


class StreamedLoad:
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
        return discover_streamed(space, bound, self._chunks(with_delta=True))

    def sample(self, size: int) -> pa.Table:
        if size not in self._samples:
            parts = [
                sampled(part, self.names, size, self.rows) for part in self._chunks(with_delta=True)
            ]
            self._samples[size] = pa.concat_tables([self.schema.empty_table(), *parts])
        return self._samples[size]

    def hashed_sample(self, size: int) -> pa.Table:
        return hashed(self.sample(size).select(self.names))

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        return self._chunks

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        def rows(wanted: Array | None, columns: Iterable[str]) -> pa.Table:
            parts, start = [self.schema.empty_table().select(columns)], 0
            for chunk in self._chunks(with_delta):
                part = chunk.select(columns)
                parts.append(part if wanted is None else part.filter(wanted[start:][: len(part)]))
                start += len(part)
            return pa.concat_tables(parts)

        same = [p.left.column for p in rule.predicates if p.is_plain and p.operator == "="]
        if len(same) == len(rule.predicates):  # For keys, which can span every column, hashes do.
            hashes = [fingerprints(chunk.select(same)) for chunk in self._chunks(with_delta)]
            wanted = _repeated(np.concatenate([np.empty(0, np.uint64), *hashes]))
        else:
            wanted = EncodedRows(rows(None, rule.columns)).offending(rule)
        return rows(wanted, self.schema.names) if wanted.any() else self.schema.empty_table()

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        return count_matches(matches, self.delta, self._chunks())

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
    return chunk.filter(
        fingerprints(chunk.select(sorted(names))) <= np.uint64(2**64 * size // table_rows)
    )


def _repeated(hashes: Array) -> Array:
    ordered = np.sort(hashes)
    return np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])
