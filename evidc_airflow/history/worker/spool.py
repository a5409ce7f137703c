"""The rows of one read, kept for as many passes as a run needs."""

from __future__ import annotations

import mmap
import tempfile
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import IO, NamedTuple, Protocol, TypeVar, cast

import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hashing import row_fingerprints
from evidc_airflow.errors import TransientError, one_line

BYTES_IN_MEMORY = 256 << 20
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Batch:
    rows: pa.Table
    prints: Array
    """A fingerprint for each row."""
    fresh: bool
    checksums: Array | None = None
    """The warehouse's, if the next ledger is to be of those."""

    @classmethod
    def of(
        cls, rows: pa.Table, names: Iterable[str], fresh: bool, checksums: Array | None = None
    ) -> Batch:
        return cls(rows, row_fingerprints(rows, names), fresh, checksums)


class Totals(NamedTuple):
    rows: int
    fresh_rows: int
    old_total: int
    """The sum of the fingerprints of the rows that are not fresh."""


class Parts(Protocol):
    """The batches of one read, in parts that may lie on other machines."""

    def totals(self) -> Totals: ...

    def each(self, work: Callable[[Iterable[Batch]], _Result]) -> list[_Result]:
        """The result of one pass over each part. There is at least one."""


@dataclass(frozen=True)
class _OnDisk:
    offset: int
    length: int
    fresh: bool
    columns: int


class Spool:
    """Batches, readable while they arrive. Past a size they go to a file that has no name."""

    def __init__(self, batches: Generator[Batch, None, None], in_background: bool) -> None:
        self._kept: list[Batch | _OnDisk] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._changed = threading.Condition()
        self._is_complete = self._is_closed = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._fill, args=(batches,), daemon=True)
        if in_background:
            self._thread.start()
        else:
            self._fill(batches)

    def __iter__(self) -> Iterator[Batch]:
        place = 0
        while True:
            with self._changed:
                while place == len(self._kept) and not self._is_complete:
                    self._changed.wait()
            if self._error:
                raise self._error
            if place == len(self._kept):
                return
            kept = self._kept[place]
            yield kept if isinstance(kept, Batch) else self._mapped(kept)
            place += 1

    def totals(self) -> Totals:
        rows = fresh_rows = old_total = 0
        for batch in self:
            rows += len(batch.prints)
            fresh_rows += len(batch.prints) if batch.fresh else 0
            old_total += 0 if batch.fresh else int(batch.prints.sum())
        return Totals(rows, fresh_rows, old_total % 2**64)

    def each(self, work: Callable[[Iterable[Batch]], _Result]) -> list[_Result]:
        return [work(self)]

    def close(self, interrupt: Callable[[], None] | None = None) -> None:
        """`interrupt` stops the source, or a task's time-out would wait for a slow query."""
        self._is_closed = True
        while self._thread.is_alive():
            if interrupt and not self._is_complete:
                interrupt()
            self._thread.join(timeout=1)
        if self._file:
            self._file.close()

    def _fill(self, batches: Generator[Batch, None, None]) -> None:
        try:
            with closing(batches):
                for batch in batches:
                    if self._is_closed:
                        return
                    self._bytes += batch.rows.get_total_buffer_size() + batch.prints.nbytes
                    if self._bytes > BYTES_IN_MEMORY and self._file is None:
                        # A table this large needs the memory for its search.
                        self._kept[:] = [self._written(cast(Batch, old)) for old in self._kept]
                    kept = batch if self._bytes <= BYTES_IN_MEMORY else self._written(batch)
                    with self._changed:
                        self._kept.append(kept)
                        self._changed.notify_all()
        except BaseException as error:  # raised again in whoever reads
            self._error = error
        finally:
            with self._changed:
                self._is_complete = True
                self._changed.notify_all()

    def _written(self, batch: Batch) -> _OnDisk:
        table = batch.rows.append_column("", pa.array(batch.prints))
        if batch.checksums is not None:
            table = table.append_column("", pa.array(batch.checksums))
        try:
            self._file = file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            offset = file.seek(file.tell() + -file.tell() % mmap.ALLOCATIONGRANULARITY)
            with pa.ipc.new_stream(file, table.schema) as writer:
                writer.write_table(table)
            file.flush()
        except OSError as error:
            raise TransientError(
                f"Could not spool the table to a temporary file ({one_line(error)}); "
                "set TMPDIR to a folder with room for it."
            ) from None
        return _OnDisk(offset, file.tell() - offset, batch.fresh, batch.rows.num_columns)

    def _mapped(self, kept: _OnDisk) -> Batch:
        # Each batch has a mapping of its own, so its pages leave the process when it is dropped.
        assert self._file
        view = mmap.mmap(
            self._file.fileno(), kept.length, offset=kept.offset, access=mmap.ACCESS_READ
        )
        table = pa.ipc.open_stream(pa.py_buffer(view)).read_all()
        prints, *checksums = (column.to_numpy() for column in table.columns[kept.columns :])
        return Batch(table.select(range(kept.columns)), prints, kept.fresh, *checksums)
