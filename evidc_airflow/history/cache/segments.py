"""The cache's files. Each column of a segment can be fetched alone, and is encrypted."""

from __future__ import annotations

import secrets
import threading
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from evidc_airflow.core.jit import parallel
from evidc_airflow.core.tables import family, is_ordered
from evidc_airflow.core.tables.numbering import Numbered, numbered
from evidc_airflow.core.tables.values import ArrowColumn, plain, words
from evidc_airflow.errors import one_line
from evidc_airflow.history.cache import DamagedCache
from evidc_airflow.history.cache.columns import StoredColumn
from evidc_airflow.state.stores import CacheFolder

NUMBER = "\x1fnumber"
"""The name of a segment's own column: checksums, counts or row numbers."""
_WHOLE_BYTES = 8 << 20
"""A smaller file is fetched in one request."""
_HELD_BYTES = 256 << 20
KEY_BYTES, _NONCE_BYTES, _TAG_BYTES = 32, 12, 16


class Bounds(NamedTuple):
    """A column's least and greatest value, as floats that keep their order."""

    low: float
    high: float
    has_nulls: bool

    @classmethod
    def of(cls, column: ArrowColumn) -> Bounds:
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
    distinct: int
    bounds: Bounds
    starts: Sequence[int] = ()
    """Of the parts that follow the first, once it is decrypted."""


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


class Files:
    """Reads and writes segments, and holds on to some of the bytes that have passed."""

    def __init__(self, folder: CacheFolder, key: bytes) -> None:
        self._cipher = AESGCM(key)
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
        data = b"".join(self._encrypted(blob) for t in tables for blob, _ in t.columns.values())
        file, crc, offset, segments = self._folder.write(data), zlib.crc32(data), 0, []
        self._hold(file, data)
        for table in tables:
            pieces = {}
            for name, (_, piece) in table.columns.items():
                pieces[name], offset = piece._replace(offset=offset), offset + piece.length
            segments.append(Segment(file, len(data), crc, table.rows, pieces))
        return segments

    def column(self, segment: Segment, name: str, type_: pa.DataType) -> StoredColumn:
        offset, length, *_, starts = segment.pieces[name]
        if segment.file_size <= _WHOLE_BYTES or segment.file in self._held:
            stored = memoryview(self._whole(segment))[offset : offset + length]
        else:
            stored = memoryview(self._fetched(segment.file, offset, length))
        try:
            decrypted = self._cipher.decrypt(stored[:_NONCE_BYTES], stored[_NONCE_BYTES:], None)
        except InvalidTag:
            raise DamagedCache(f"{segment.file} has a wrong checksum") from None
        data = pa.py_buffer(decrypted)
        parts = [data[start:end] for start, end in pairwise([0, *starts, len(data)])]
        return StoredColumn.from_bytes(parts, segment.rows, type_)

    def _encrypted(self, data: bytes) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, data, None)

    def _whole(self, segment: Segment) -> bytes:
        with self._fetching:
            data = self._held.get(segment.file)
            if data is None:
                data = self._fetched(segment.file, 0, segment.file_size)
                if zlib.crc32(data) != segment.file_crc:
                    raise DamagedCache(f"{segment.file} has a wrong checksum")
                self._hold(segment.file, data)
            return data

    def _hold(self, file: str, data: bytes) -> None:
        if sum(map(len, self._held.values())) < _HELD_BYTES:
            self._held[file] = data

    def _fetched(self, file: str, offset: int, length: int) -> bytes:
        try:
            return self._folder.read(file, offset, length)
        except Exception as error:  # as in `check`
            raise DamagedCache(f"{file}: {one_line(error)}") from None


class Encoded(NamedTuple):
    rows: int
    columns: dict[str, tuple[bytes, Piece]]

    @property
    def size(self) -> int:
        return sum(piece.length for _, piece in self.columns.values())


def encode(table: pa.Table) -> Encoded:
    columns = parallel(lambda name: _encoded(name, table[name]), table.column_names)
    return Encoded(len(table), dict(zip(table.column_names, columns, strict=True)))


def _encoded(name: str, column: pa.ChunkedArray) -> tuple[bytes, Piece]:
    values = column.combine_chunks()
    found = Numbered(values, np.empty(0, np.int32)) if name == NUMBER else numbered(values)
    parts = StoredColumn.of(values, found).to_bytes()
    data, starts = b"".join(parts), list(accumulate(map(len, parts[:-1])))
    bounds = Bounds.of(found.distinct)
    bounds = bounds._replace(has_nulls=bounds.has_nulls or values.null_count > 0)
    length = _NONCE_BYTES + len(data) + _TAG_BYTES
    return data, Piece(0, length, len(found.distinct), bounds, starts)
