"""A whole table as codes, read once and never held as values. Large ones go to a temporary file."""

from __future__ import annotations

import math
import mmap
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array, parallel
from evidc_airflow.core.tables.codes import NULL, codes_of
from evidc_airflow.core.tables.hashing import fingerprints
from evidc_airflow.core.tables.numbering import numbered
from evidc_airflow.core.tables.values import is_ordered, plain
from evidc_airflow.errors import LimitError, TransientError, one_line

MAX_ROWS = 2**30 - 2
"""Codes are twice the rank, in 32 bits."""
BYTES_IN_MEMORY = 128 << 20
_TEXT_BYTES_AT_ONCE = 128 << 20

Stored = Callable[[], Array]


class ChunkRows(NamedTuple):
    """Some rows of a chunk, or all of them."""

    chunk: int
    size: int
    rows: Stored | None = None


class ArrayStore(ExitStack):
    """Arrays for later. Past a size they go to a file that has no name, until this is closed."""

    def __init__(self) -> None:
        super().__init__()
        self._bytes, self._lock = 0, threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, array: Array) -> Stored:
        with self._lock:
            self._bytes += array.nbytes
            if self._bytes <= BYTES_IN_MEMORY or not array.size:
                return lambda: array
            try:
                self._file = self._file or self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                end = self._file.seek(0, os.SEEK_END)
                offset = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
                self._file.write(np.ascontiguousarray(array).data)
                self._file.flush()
            except OSError as error:
                raise TransientError(
                    f"Could not write the table's codes to a temporary file ({one_line(error)}); "
                    "set TMPDIR to a folder with room for 8 bytes a value."
                ) from None
        return partial(_read, self._file, offset, array.shape, array.dtype)


def _read(file: IO[bytes], offset: int, shape: tuple[int, ...], kind: np.dtype) -> Array:
    """A mapping of its own, whose pages leave the process when the array is dropped."""
    size = math.prod(shape) * kind.itemsize
    view = mmap.mmap(file.fileno(), size, offset=offset, access=mmap.ACCESS_READ)
    return np.frombuffer(view, kind).reshape(shape)


class EncodedTable:
    """Each chunk is kept as places in its own dictionaries, and each of those gets its codes."""

    def __init__(
        self, columns: Sequence[str], chunks: Iterable[pa.Table], store: ArrayStore
    ) -> None:
        self.rows, self._columns = 0, [_Column(store) for _ in columns]
        self.sizes: list[int] = []
        """Of the chunks."""
        for chunk in chunks:
            self.rows += chunk.num_rows
            if self.rows > MAX_ROWS:
                raise LimitError(
                    f"The table has over {MAX_ROWS:,} rows, the limit of one worker. "
                    'Set engine to "spark", or watch a view of fewer rows.'
                )
            self.sizes.append(chunk.num_rows)
            values = zip(self._columns, chunk.select(columns).columns, strict=True)
            parallel(lambda pair: pair[0].add(pair[1]), values)
            progress.report("Encoding rows", self.rows)
        for column in self._columns:  # In turn, as a column of unique values needs much room.
            column.finish()
        pa.default_memory_pool().release_unused()  # The search is about to need the room.

    def column(self, place: int, chunk: int) -> Array:
        return self._columns[place].read(chunk, None)

    def take(self, pieces: Sequence[ChunkRows]) -> Array:
        """Codes by column and row. A last column has the number of each row."""
        ends = list(accumulate((piece.size for piece in pieces), initial=0))
        firsts = list(accumulate(self.sizes, initial=0))
        codes = np.empty((len(self._columns) + 1, ends[-1]), np.int32)

        def fill(number: int) -> None:
            chunk, size, stored = pieces[number]
            rows, out = (
                stored and stored().astype(np.intp),
                codes[:, ends[number] : ends[number + 1]],
            )
            out[-1] = firsts[chunk] + (np.arange(size) if rows is None else rows)
            for place, column in enumerate(self._columns):
                out[place] = column.read(chunk, rows)

        parallel(fill, range(len(pieces)))
        return codes


class _Column:
    def __init__(self, store: ArrayStore) -> None:
        self._store, self._bytes = store, 0
        self._places: list[Stored] = []
        self._dictionaries: list[Callable[[], pa.Array]] = []
        self._codes: list[Stored] = []

    def add(self, values: pa.ChunkedArray) -> None:
        distinct, places = numbered(plain(values))
        batch = pa.record_batch([distinct], ["value"])
        # The -1 of NULL wraps around to the highest place, which `read` clips to the last code.
        self._places.append(self._store.put(places.astype(np.min_scalar_type(len(batch)))))
        stored, schema = self._store.put(np.frombuffer(batch.serialize(), np.uint8)), batch.schema
        self._dictionaries.append(lambda: pa.ipc.read_record_batch(stored().data, schema)[0])
        self._bytes += batch.nbytes

    def finish(self) -> None:
        reads, self._dictionaries = self._dictionaries, []
        if not reads:
            return
        parts = (
            1 if is_ordered(reads[0]().type) else min(self._bytes // _TEXT_BYTES_AT_ONCE + 1, 255)
        )
        # Text needs no order, so it can be coded one range of hashes at a time.
        part_of = parallel(lambda read: _parts(read(), parts), reads)
        codes, taken = [np.full(len(chunk) + 1, NULL, np.int32) for chunk in part_of], 0
        for part in range(parts):
            chosen = [chunk == part for chunk in part_of]
            found = codes_of(
                pa.concat_arrays([r().filter(c) for r, c in zip(reads, chosen, strict=True)])
            )
            found += taken
            taken, start = found.max(initial=taken - 1) + 1, 0
            for chunk, is_chosen in zip(codes, chosen, strict=True):
                chunk[:-1][is_chosen] = found[start : (start := start + is_chosen.sum())]
        self._codes = list(map(self._store.put, codes))

    def read(self, chunk: int, rows: Array | None) -> Array:
        places = self._places[chunk]()
        return self._codes[chunk]().take(places if rows is None else places.take(rows), mode="clip")


def _parts(values: pa.Array, parts: int) -> Array:
    if parts == 1:
        return np.zeros(len(values), np.uint8)
    hashes = fingerprints(pa.table([values], ["value"])) >> np.uint64(32)
    return (hashes * np.uint64(parts) >> np.uint64(32)).astype(np.uint8)
