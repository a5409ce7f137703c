"""The pairs of rows that refuted rules, as DynFD keeps them (Schirmer et al., EDBT 2019).

The minimal rules follow from the evidence that broke the weaker ones. So a delete can bring a rule
back only by taking a row of one of these pairs. The list need not be complete: a refutation that
has no witness is searched for again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.tables.hashing import row_fingerprints

MAX_WITNESSES = 20_000
"""The latest are kept. Earlier ones came from small samples, where they are soon found again."""

RowIds = Callable[[Array], Array]
"""The ids of some rows, given their numbers."""
_recorded: ContextVar[list[Witnesses] | None] = ContextVar("witnesses", default=None)


@dataclass(frozen=True, eq=False)
class Witnesses:
    space: Space
    evidence: Array
    ids: Array
    """For each evidence, the `row_ids` of its two rows."""
    checksums: Array
    """The same rows as a warehouse knows them, or 0."""

    @classmethod
    def of(cls, space: Space, evidence: Array, ids: Array) -> Witnesses:
        return cls(space, evidence, ids.astype(np.uint64), np.zeros(ids.shape, np.uint64))

    @classmethod
    def joined(cls, space: Space, parts: Iterable[Witnesses]) -> Witnesses:
        """The latest of those that were found in this space."""
        none = cls.of(space, space.blank(), np.empty((0, 2)))
        arrays = [part.arrays().values() for part in (none, *parts) if part.space == space]
        return cls(space, *map(np.concatenate, zip(*arrays, strict=True)))[-MAX_WITNESSES:]

    def __len__(self) -> int:
        return len(self.evidence)

    def __getitem__(self, chosen: Array | slice) -> Witnesses:
        return Witnesses(self.space, *(array[chosen] for array in self.arrays().values()))

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name.removeprefix("witness_")) for name in _ARRAYS}

    @classmethod
    def from_arrays(cls, space: Space, arrays: Mapping[str, Array]) -> Witnesses | None:
        if not set(_ARRAYS) <= set(arrays):
            return None
        return cls(space, *(np.array(arrays[name]) for name in _ARRAYS))

    def renumbered(self, ids_of: RowIds) -> Witnesses:
        """For witnesses that were recorded with row numbers in place of ids."""
        numbers, places = np.unique(self.ids.astype(np.int64), return_inverse=True)
        return replace(self, ids=ids_of(numbers)[places].reshape(-1, 2)) if len(self) else self

    def ids_in(self, tables: Iterable[pa.Table]) -> Array:
        """The ids of those rows that are in some pair."""
        index = HashIndex(self.ids.ravel())
        ids = (row_ids(table, self.space.columns) for table in tables)
        return np.concatenate([self.ids[:0, 0], *(found[index.find(found) >= 0] for found in ids)])

    def among(self, present: Array, names: Array) -> Witnesses:
        """Those with both rows in `present`, which lists each row once, by one of its `names`."""
        present = np.sort(present)
        copies = np.searchsorted(present, names, "right") - np.searchsorted(present, names)
        return self[copies.min(axis=1) > (names[:, 0] == names[:, 1])]


_ARRAYS = ("witness_evidence", "witness_ids", "witness_checksums")


def row_ids(rows: pa.Table, columns: Sequence[str]) -> Array:
    """Rows that agree in the columns of the space give the same evidence, so they share an id."""
    return row_fingerprints(rows, columns)


def ids_in(table: pa.Table, space: Space) -> RowIds:
    return lambda rows: row_ids(table.select(space.columns).take(rows), space.columns)


@contextmanager
def recording() -> Iterator[list[Witnesses]]:
    """Collect the witnesses that searches in this thread come upon."""
    found: list[Witnesses] = []
    token = _recorded.set(found)
    try:
        yield found
    finally:
        _recorded.reset(token)


def record(*parts: Witnesses) -> None:
    if (found := _recorded.get()) is not None:
        found += parts


def record_pairs(
    space: Space, evidence: Array, pairs: Array, new: RowIds | None, old: RowIds | None
) -> None:
    """`pairs` has the numbers of a new and an old row for each evidence, or -1."""
    if _recorded.get() is not None and new and old:
        known = np.flatnonzero(pairs[:, 0] >= 0)[-MAX_WITNESSES:]
        if len(known):
            ids = np.stack([new(pairs[known, 0]), old(pairs[known, 1])], axis=1)
            record(Witnesses.of(space, evidence[known], ids))
