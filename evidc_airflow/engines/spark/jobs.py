"""Running our functions as Spark tasks.

Spark carries rows only as opaque Arrow streams, so its own types and collations touch no value.
"""

import pickle
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import Broadcast, StorageLevel, TaskContext
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession, functions

import evidc_airflow
from evidc_airflow import errors
from evidc_airflow.core.jit import limit_cores
from evidc_airflow.engines.spark.session import cause_of

PARCELS = "label long, data binary, tally binary"
_ARROW_PARCELS = pa.schema({"label": pa.int64(), "data": pa.binary(), "tally": pa.binary()})
_PARCEL_BYTES = 4 << 20
_CODEC = "lz4" if pa.Codec.is_available("lz4") else None
_PLAIN_BINARY = {"spark.sql.execution.arrow.useLargeVarTypes": "false"}
# Spark sizes its batches for rows, and a parcel holds thousands.
_FOR_PARCELS = _PLAIN_BINARY | {"spark.sql.execution.arrow.maxRecordsPerBatch": "16"}
_ERROR = -1
"""The label of a parcel whose tally is a task's error."""
_TRANSIENT = re.compile(r"^evidc_airflow\.errors\.TransientError: (.*)", re.MULTILINE)
_Value = TypeVar("_Value")


class Parcel(NamedTuple):
    label: int
    data: bytes
    tally: bytes = b""


def pack(table: pa.Table) -> bytes:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression=_CODEC)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return bytes(sink.getvalue())


def unpack(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def pieces(table: pa.Table, size: int = _PARCEL_BYTES) -> Iterator[pa.Table]:
    """The table in equal slices of about `size` bytes or less."""
    count = table.nbytes // size + 1
    step = max(-(-len(table) // count), 1)
    return (table.slice(start, step) for start in range(0, len(table), step))


def parcels_in(batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    for batch in batches:
        yield from map(_opened, *(column.to_pylist() for column in batch.columns))


def _opened(label: int, data: bytes, tally: bytes) -> Parcel:
    if label == _ERROR:
        raise pickle.loads(tally)
    return Parcel(label, bytes(data), bytes(tally))


def mapped(
    frame: DataFrame, work: Callable[[int, Iterator[pa.RecordBatch]], Iterable[Parcel]]
) -> DataFrame:
    """The parcels that `work` makes of each partition, given its number."""
    version = evidc_airflow.__version__

    def evidc(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        arriving = iter(batches)
        try:
            yield from map(_as_batch, work(_begin_task(version), arriving))
        except Exception as error:
            # Spark would try again. That only helps with a plain TransientError among our own.
            kind = type(error)
            if kind is errors.TransientError or not kind.__module__.startswith("evidc_airflow"):
                raise
            yield _as_batch(Parcel(_ERROR, b"", pickle.dumps(error)))
        for _ in arriving:  # With any unread, Spark discards the worker and its kernels.
            pass

    return frame.mapInArrow(evidc, PARCELS)


def _as_batch(parcel: Parcel) -> pa.RecordBatch:
    return pa.record_batch([[value] for value in parcel], schema=_ARROW_PARCELS)


def _begin_task(version: str) -> int:
    if version != evidc_airflow.__version__:
        raise errors.UsageError(
            f"The executors have evidc-airflow {evidc_airflow.__version__}, and the worker has "
            f"{version}; install the same release on both."
        )
    context = TaskContext.get()
    assert context
    limit_cores(max(int(context.cpus()), 1))
    return context.partitionId()


def shuffled(frame: DataFrame, parts: int) -> DataFrame:
    """Parcels of one label side by side in one partition."""
    return frame.repartition(parts, "label").sortWithinPartitions("label")


def result(value: Any) -> Parcel:
    """What a task computed. Only that is ever unpickled, and nothing that a user stored."""
    return Parcel(0, pickle.dumps(value))


def results(frame: DataFrame) -> list[Any]:
    return [pickle.loads(parcel.data) for parcel in collected(frame)]


def collected(frame: DataFrame, is_large: bool = False) -> list[Parcel]:
    """A large result passes through the JVM one partition at a time."""
    with _configured(frame.sparkSession, _FOR_PARCELS), translated():
        rows = frame.toLocalIterator(prefetchPartitions=True) if is_large else frame.collect()
        return [_opened(*row) for row in rows]


def stored(frame: DataFrame) -> list[tuple[int, bytes]]:
    """Keep the parcels on the executors' disks, and return the partition and tally of each."""
    with _configured(frame.sparkSession, _PLAIN_BINARY), translated():
        frame.persist(StorageLevel.DISK_ONLY)
        rows = frame.select(functions.spark_partition_id(), "label", "tally").collect()
    return [(part, _opened(label, b"", tally).tally) for part, label, tally in rows]


@contextmanager
def broadcast(session: SparkSession, value: _Value) -> Iterator[Broadcast[_Value]]:
    with translated():
        shared = session.sparkContext.broadcast(value)
    try:
        yield shared
    finally:
        with translated():
            shared.destroy()


@contextmanager
def _configured(session: SparkSession, options: dict[str, str]) -> Iterator[None]:
    """The session may be the user's, so its options are put back."""
    before: dict[str, Any] = {name: session.conf.get(name) for name in options}
    try:
        for name, value in options.items():
            session.conf.set(name, value)
        yield
    finally:
        for name, value in before.items():
            session.conf.set(name, value)


@contextmanager
def translated() -> Iterator[None]:
    """Raise Spark's error as one of ours."""
    try:
        yield
    except (Py4JError, PySparkException) as error:
        raise _ours(error) from None


def _ours(error: Exception) -> errors.EviDCError:
    text, cause = str(error), cause_of(error)
    if raised := _TRANSIENT.search(text):
        return errors.TransientError(raised[1])
    if re.search("ModuleNotFoundError|PYTHON_VERSION_MISMATCH|Cannot run program", text):
        return errors.UsageError(
            f"The executors' Python does not match the worker's ({cause}); install evidc-airflow "
            "and the database's driver there, and name that Python in spark.pyspark.python."
        )
    if isinstance(error, AnalysisException) or re.search(r"SQLSTATE: (0A|22|42)", text):
        return errors.UsageError(f"Spark cannot read the table ({cause}); check the settings.")
    return errors.TransientError(f"Spark failed ({cause}); nothing is lost, so run it again.")
