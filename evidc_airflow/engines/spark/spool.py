"""The rows of one read, kept on the executors' disks for as many passes as a run needs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hashing import row_fingerprints
from evidc_airflow.engines.spark import jobs
from evidc_airflow.engines.spark.jobs import Parcel
from evidc_airflow.errors import TransientError
from evidc_airflow.history.worker.spool import Batch, Totals

MAX_PARTS = 512
"""Each partition sends the worker a sketch of its rows, so their number is bounded."""
_GATHERED_BYTES = 2 << 20
_ROWS, _TOTAL, _FRESH_ROWS, _OLD_TOTAL, _BYTES = range(5)
"""The numbers in a parcel's tally. A total is a sum of fingerprints."""
_NO_TALLY = np.zeros(5, np.uint64)
_Result = TypeVar("_Result")


def spooled(batches: Iterable[tuple[bool, pa.Table]], names: Sequence[str]) -> Iterator[Parcel]:
    """Parcels of rows that are all fresh or all not, with the fingerprints of `names`."""
    for fresh, gathered in _gathered(batches):
        for rows in jobs.pieces(gathered):
            prints = row_fingerprints(rows, names)
            count, total = len(rows), int(prints.sum())
            numbers = [count, total, count if fresh else 0, 0 if fresh else total, rows.nbytes]
            tally = np.array(numbers, np.uint64)
            data = jobs.pack(rows.append_column("", pa.array(prints)))
            yield Parcel(int(fresh), data, tally.tobytes())


def _gathered(batches: Iterable[tuple[bool, pa.Table]]) -> Iterator[tuple[bool, pa.Table]]:
    held: dict[bool, list[pa.Table]] = {}
    sizes = {False: 0, True: 0}
    for fresh, rows in batches:
        held.setdefault(fresh, []).append(rows)
        sizes[fresh] += rows.nbytes
        if sizes[fresh] >= _GATHERED_BYTES:
            sizes[fresh] = 0
            yield fresh, pa.concat_tables(held.pop(fresh))
    for fresh, tables in held.items():
        yield fresh, pa.concat_tables(tables)


class SparkSpool:
    def __init__(self, parcels: DataFrame) -> None:
        self.session = parcels.sparkSession
        self._parcels = parcels
        self._tallies: dict[int, Array] = {}
        self.rows_fetched = 0

    def fill(self) -> None:
        for part, tally in jobs.stored(self._parcels):
            numbers = np.frombuffer(tally, np.uint64)
            self._tallies[part] = self._tallies.get(part, _NO_TALLY) + numbers

    def totals(self) -> Totals:
        return Totals(*map(self._sum, (_ROWS, _FRESH_ROWS, _OLD_TOTAL)))

    @property
    def bytes(self) -> int:
        return self._sum(_BYTES)

    def _sum(self, field: int) -> int:
        return sum(int(tally[field]) for tally in self._tallies.values()) % 2**64

    def close(self) -> None:
        with jobs.translated():
            self._parcels.unpersist()

    def mapped(self, work: Callable[[int, Iterator[Batch]], Iterable[Parcel]]) -> DataFrame:
        tallies = self._tallies

        def checked(part: int, arriving: Iterator[pa.RecordBatch]) -> Iterator[Parcel]:
            batches = _batches(jobs.parcels_in(arriving), tallies.get(part, _NO_TALLY))
            yield from work(part, batches)
            for _ in batches:  # the check comes at their end
                pass

        return jobs.mapped(self._parcels, checked)

    def each(self, work: Callable[[Iterable[Batch]], _Result]) -> list[_Result]:
        return self.each_numbered(lambda _, batches: work(batches))

    def each_numbered(self, work: Callable[[int, Iterator[Batch]], _Result]) -> list[_Result]:
        """The result of `work` on each partition, in order."""
        found = jobs.results(self.mapped(lambda part, batches: [jobs.result(work(part, batches))]))
        return found or [work(0, iter(()))]  # an empty table may have no partition


class _RowsChanged(TransientError):
    """Another run can help, but not another attempt of the task."""


def _batches(parcels: Iterable[Parcel], expected: Array) -> Iterator[Batch]:
    """Spark reads a lost partition again. Its rows may then come in another order, but no other."""
    seen = np.zeros_like(expected)
    for parcel in parcels:
        seen += np.frombuffer(parcel.tally, np.uint64)
        table = jobs.unpack(parcel.data)
        last = table.num_columns - 1
        yield Batch(table.remove_column(last), table.column(last).to_numpy(), bool(parcel.label))
    if (seen != expected)[:_BYTES].any():
        raise _RowsChanged(
            "An executor was lost, and its rows had changed when they were read again; "
            "nothing is lost, so run it again."
        )
