"""The cache's files. Each column of a segment can be fetched alone, and has a checksum."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import parallel
from evidc_airflow.core.tables import family, is_ordered
from evidc_airflow.core.tables.values import plain, words
from evidc_airflow.errors import one_line
from evidc_airflow.history.cache import DamagedCache
from evidc_airflow.history.cache.columns import StoredColumn
from evidc_airflow.state.stores import CacheFolder

NUMBER = "\x1fnumber"
"""The name of a segment's own column of integers."""
_WHOLE_BYTES = 8 << 20
"""A smaller file is fetched in one request."""
_HELD_BYTES = 256 << 20


class Bounds(NamedTuple):
    """A column's least and greatest value, as floats that keep their order."""

    low: float
    high: float
    has_nulls: bool

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> Bounds:
        values = plain(column)
        if values.null_count == len(values):
            return cls(float("inf"), float("-inf"), True)
        if not is_ordered(values.type):
            return cls(0, 1, values.null_count > 0)
        ends = (
            pa.array(words(values.drop_null())[:, 0]) if family(values.type) != "number" else values
        )
        low, high = pc.min_max(ends).as_py().values()
        return cls(float(low), float(high), values.null_count > 0)


class Piece(NamedTuple):
    """One column of a segment."""

    offset: int
    length: int
    crc: int
    distinct: int
    bounds: Bounds
    starts: Sequence[int] = ()
    """Of the parts that follow the first, from the `offset`."""


@dataclass(frozen=True)
class Segment:
    file: str
    file_size: int
    file_crc: int
    rows: int
    pieces: Mapping[str, Piece]
    lowest: int = 0
    """No row has a lower fingerprint, by which samples are drawn."""
    gone: Segment | None = None
    """The numbers of the rows that have left the table."""

    @property
    def live_rows(self) -> int:
        return self.rows - (self.gone.rows if self.gone else 0)

    @property
    def size(self) -> int:
        return sum(piece.length for piece in self.pieces.values())

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Segment:
        pieces = {name: Piece(*piece) for name, piece in stored["pieces"].items()}
        pieces = {name: p._replace(bounds=Bounds(*p.bounds)) for name, p in pieces.items()}
        gone = stored["gone"] and cls.from_json(stored["gone"])
        return replace(cls(**stored), pieces=pieces, gone=gone)


class Files:
    """Reads and writes segments, and holds on to some of the bytes that have passed."""

    def __init__(self, folder: CacheFolder) -> None:
        self._folder, self._held = folder, dict[str, bytes]()
        self._fetching = threading.Lock()

    def check(self, segments: Sequence[Segment]) -> None:
        try:
            sizes = self._folder.sizes()
        except Exception as error:  # whatever the store's trouble, the warehouse has the rows
            raise DamagedCache(one_line(error)) from None
        for segment in segments:
            if sizes.get(segment.file) != segment.file_size:
                fault = "has the wrong size" if segment.file in sizes else "is missing"
                raise DamagedCache(f"{segment.file} {fault}")

    def write(self, tables: Sequence[pa.Table]) -> list[Segment]:
        return self.write_encoded([encode(table) for table in tables])

    def write_encoded(self, tables: Sequence[Encoded]) -> list[Segment]:
        """One file, with a segment for each table."""
        if not tables:
            return []
        data = b"".join(blob for table in tables for blob, _ in table.columns.values())
        file, crc, offset, segments = self._folder.write(data), zlib.crc32(data), 0, []
        self._hold(file, data)
        for table in tables:
            pieces = {}
            for name, (_, piece) in table.columns.items():
                pieces[name], offset = piece._replace(offset=offset), offset + piece.length
            segments.append(Segment(file, len(data), crc, table.rows, pieces))
        return segments

    def column(self, segment: Segment, name: str, type_: pa.DataType) -> StoredColumn:
        offset, length, crc, *_, starts = segment.pieces[name]
        if segment.file_size <= _WHOLE_BYTES or segment.file in self._held:
            data = pa.py_buffer(self._whole(segment)).slice(offset, length)
        else:
            data = pa.py_buffer(self._fetched(segment.file, offset, length, crc))
        parts = [data[start:end] for start, end in pairwise([0, *starts, length])]
        return StoredColumn.from_bytes(parts, segment.rows, type_)

    def _whole(self, segment: Segment) -> bytes:
        with self._fetching:
            data = self._held.get(segment.file)
            if data is None:
                data = self._fetched(segment.file, 0, segment.file_size, segment.file_crc)
                self._hold(segment.file, data)
            return data

    def _hold(self, file: str, data: bytes) -> None:
        if sum(map(len, self._held.values())) < _HELD_BYTES:
            self._held[file] = data

    def _fetched(self, file: str, offset: int, length: int, crc: int) -> bytes:
        try:
            data = self._folder.read(file, offset, length)
        except Exception as error:  # as in `check`
            raise DamagedCache(f"{file}: {one_line(error)}") from None
        if zlib.crc32(data) != crc:
            raise DamagedCache(f"{file} has a wrong checksum")
        return data


class Encoded(NamedTuple):
    rows: int
    columns: dict[str, tuple[bytes, Piece]]

    @property
    def size(self) -> int:
        return sum(piece.length for _, piece in self.columns.values())


def encode(table: pa.Table) -> Encoded:
    columns = parallel(_encoded, table.columns)
    return Encoded(len(table), dict(zip(table.column_names, columns, strict=True)))


def _encoded(column: pa.ChunkedArray) -> tuple[bytes, Piece]:
    distinct = pc.count_distinct(column).as_py()
    parts = StoredColumn.of(column, distinct).to_bytes()
    data, starts = b"".join(parts), list(accumulate(map(len, parts[:-1])))
    return data, Piece(0, len(data), zlib.crc32(data), distinct, Bounds.of(column), starts)
