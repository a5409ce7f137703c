"""A segment that is being read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.history.cache.columns import StoredColumn
from evidc_airflow.history.cache.needs import NewKeys
from evidc_airflow.history.cache.segments import NUMBER, Files, Segment

_HELD_BYTES = 768 << 20
_STEPS = 3
"""So many of a key's columns narrow the rows down one by one, and then all the others at once."""

Found = tuple[Array, Array]
"""Rows of a segment, and for each the number of its key among the new rows' keys."""


class SegmentReader:
    """Decodes columns, and keeps some for the run while there is room."""

    def __init__(self, files: Files, schema: pa.Schema) -> None:
        self.files, self.schema = files, schema.append(pa.field(NUMBER, pa.int64()))
        self._held: dict[tuple[str, int], StoredColumn] = {}
        self._bytes = 0

    def column(self, segment: Segment, name: str, keep: bool = True) -> StoredColumn:
        place = segment.file, segment.pieces[name].offset
        if (column := self._held.get(place)) is None:
            column = self.files.column(segment, name, self.schema.field(name).type)
            if keep and self._bytes < _HELD_BYTES:
                self._held[place], self._bytes = column, self._bytes + column.nbytes
        return column


class OpenSegment:
    def __init__(self, reader: SegmentReader, segment: Segment) -> None:
        self._reader, self.segment = reader, segment
        self.removed = np.empty(0, np.int64)
        """The rows that this run has found to be gone."""

    @cached_property
    def _live(self) -> Array:
        live = np.ones(self.segment.rows, np.bool_)
        if self.segment.gone:
            live[self._reader.column(self.segment.gone, NUMBER).take().to_numpy()] = False
        return live

    def remove(self, rows: Array) -> None:
        self._live[rows], self.removed = False, np.concatenate([self.removed, rows])

    def gone(self) -> Array:
        return np.flatnonzero(~self._live)

    def __len__(self) -> int:
        return self.segment.live_rows - len(self.removed)

    def rows_where(self, chosen: Array | None = None) -> Array:
        if chosen is not None and len(self) == self.segment.rows:
            return np.flatnonzero(chosen)
        return np.flatnonzero(self._live if chosen is None else self._live & chosen)

    def column(self, name: str) -> pa.Array:
        return self._reader.column(self.segment, name).take()

    def checksums(self) -> Array:
        return np.asarray(self.column(NUMBER).to_numpy().view(np.uint64))

    def take(self, names: Sequence[str], rows: Array | None = None) -> pa.Table:
        """All rows that have not gone, or else `rows`, which are in order."""
        schema = pa.schema(map(self._reader.schema.field, names))
        rows = self.rows_where() if rows is None else rows
        if not len(rows):
            return schema.empty_table()
        chosen = None if len(rows) == self.segment.rows else rows
        # All rows are seldom asked for twice, and fresh memory costs more than decoding does.
        keep = len(names) < len(self.segment.pieces) or 2 * len(rows) < self.segment.rows
        columns = (self._reader.column(self.segment, name, keep) for name in names)
        return pa.Table.from_arrays([column.take(chosen) for column in columns], schema=schema)

    def having(
        self, new: NewKeys, key: tuple[str, ...], known: dict[tuple[str, ...], Found]
    ) -> Found:
        """The rows that share the `key` columns with a new row. `known` saves repeated steps."""
        if key not in known:
            if not key:
                known[key] = self.rows_where(), np.zeros(len(self), np.int64)
            elif len(key) == 1:
                column = self._reader.column(self.segment, key[0])
                places = new.index(key).find(fingerprints(pa.table([column.values], key)))
                rows = self.rows_where(column.spread(places >= 0))
                known[key] = rows, column.spread(places, rows)
            else:
                rows, _ = self.having(new, key[: min(len(key) - 1, _STEPS)], known)
                places = (
                    new.index(key).find(fingerprints(self.take(key, rows))) if len(rows) else rows
                )
                known[key] = rows[places >= 0], places[places >= 0]
        return known[key]
