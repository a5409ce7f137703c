"""Some rows of the spool, and the ways to work on them where they lie."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.engines.spark import jobs
from evidc_airflow.engines.spark.jobs import Parcel
from evidc_airflow.engines.spark.spool import SparkSpool
from evidc_airflow.errors import LimitError
from evidc_airflow.history.worker.spool import Batch

SLICE_BYTES = 128 << 20
"""The most that is broadcast at once, and about the most that a task holds."""
MAX_FETCHED_BYTES = 16 << 30
_GROUPS_PER_TASK = 8  # Spark deals groups out by hash, which is uneven if they are few.

Tables = Iterable[pa.Table]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Spread:
    spool: SparkSpool
    schema: pa.Schema
    view: Callable[[int, Iterator[Batch]], Tables]
    """The rows that belong, given a partition's number and batches."""
    rows: int
    row_bytes: float

    @property
    def bytes(self) -> float:
        return self.rows * self.row_bytes

    def changed(self, change: Callable[[pa.Table], pa.Table], rows: int | None = None) -> Spread:
        """With `change` applied to every batch. `rows` is about how many it leaves."""
        view, schema = self.view, change(self.schema.empty_table()).schema
        return replace(
            self,
            schema=schema,
            view=lambda part, batches: map(change, view(part, batches)),
            rows=self.rows if rows is None else rows,
            row_bytes=self.row_bytes * len(schema) / len(self.schema),
        )

    def each(self, work: Callable[[Tables], _Result]) -> list[_Result]:
        view = self.view
        return self.spool.each_numbered(lambda part, batches: work(view(part, batches)))

    def fetch(self) -> pa.Table:
        """The rows themselves, on the worker."""
        if self.bytes > MAX_FETCHED_BYTES:
            raise LimitError(
                f"{self.rows:,} new or offending rows are over the {MAX_FETCHED_BYTES >> 30} GB "
                "that the worker may hold; check smaller loads, or start a new monitor."
            )
        parcels = self._parcels(iter)
        if self.slices == 1:
            return self._joined(jobs.collected(parcels))
        # They may all lie in one partition, which the JVM could not hold.
        return self._joined(jobs.collected(jobs.shuffled(parcels, self.slices), is_large=True))

    def sifted(self, sift: Callable[[Tables], Tables]) -> pa.Table:
        """What `sift` leaves of each partition, and then of all that, in the table's order."""

        def again(part: int, arriving: Iterator[pa.RecordBatch]) -> Iterator[Parcel]:
            left = (jobs.unpack(parcel.data) for parcel in jobs.parcels_in(arriving))
            return _labelled(part, sift(left))

        gathered = jobs.shuffled(self._parcels(sift), 1)
        return self._joined(jobs.collected(jobs.mapped(gathered, again)))

    def each_group(
        self, hashes: Callable[[pa.Table], Array], count: int, work: Callable[[Tables], _Result]
    ) -> list[_Result]:
        """Shuffle into `count` groups by `hashes % count`. `work` gets each group as one table."""
        view = self.view

        def scatter(part: int, batches: Iterator[Batch]) -> Iterator[Parcel]:
            for chunk in chunks(view(part, batches), 0):
                labels = (hashes(chunk) % np.uint64(count)).astype(np.int64)
                chunk, start = chunk.take(np.argsort(labels, kind="stable")), 0
                for label, size in enumerate(np.bincount(labels).tolist()):
                    for rows in jobs.pieces(chunk.slice(start, size)):
                        yield Parcel(label, jobs.pack(rows))
                    start += size

        def gather(part: int, arriving: Iterator[pa.RecordBatch]) -> list[Parcel]:
            groups = groupby(jobs.parcels_in(arriving), attrgetter("label"))
            tables = (pa.concat_tables(jobs.unpack(p.data) for p in group) for _, group in groups)
            return [jobs.result(work(tables))]

        tasks = min(count, max(count // _GROUPS_PER_TASK, self._cores))
        return jobs.results(jobs.mapped(jobs.shuffled(self.spool.mapped(scatter), tasks), gather))

    @property
    def slices(self) -> int:
        return int(self.bytes // SLICE_BYTES) + 1

    @property
    def groups(self) -> int:
        """Enough to keep every core busy."""
        return max(self.slices, _GROUPS_PER_TASK * self._cores)

    @property
    def _cores(self) -> int:
        return int(self.spool.session.sparkContext.defaultParallelism)

    def _parcels(self, change: Callable[[Tables], Tables]) -> DataFrame:
        view = self.view
        return self.spool.mapped(lambda part, batches: _labelled(part, change(view(part, batches))))

    def _joined(self, parcels: list[Parcel]) -> pa.Table:
        tables = (jobs.unpack(parcel.data) for parcel in sorted(parcels, key=attrgetter("label")))
        rows = pa.concat_tables([self.schema.empty_table(), *tables])
        self.spool.rows_fetched += len(rows)
        return rows


def _labelled(part: int, tables: Tables) -> Iterator[Parcel]:
    """Parcels whose labels sort as the rows came."""
    cut = (piece for chunk in chunks(filter(len, tables), 0) for piece in jobs.pieces(chunk))
    return (Parcel(part << 32 | place, jobs.pack(rows)) for place, rows in enumerate(cut))
