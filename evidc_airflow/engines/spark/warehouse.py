"""Reading a warehouse table: each executor takes a range, with the local engine's readers."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import sqlalchemy as sa
from pyspark.sql import DataFrame, SparkSession

from evidc_airflow.core import progress
from evidc_airflow.engines import Request
from evidc_airflow.engines.spark import jobs
from evidc_airflow.engines.spark.jobs import Parcel
from evidc_airflow.engines.spark.origin import Origin
from evidc_airflow.engines.spark.ranges import ranges, up_to
from evidc_airflow.engines.spark.spool import MAX_PARTS, spooled
from evidc_airflow.errors import UsageError
from evidc_airflow.history.warehouse.tracker import new_rows_by
from evidc_airflow.warehouse.catalog import Relation
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects import Dialect, dialect_of
from evidc_airflow.warehouse.dialects.mysql import MySQL
from evidc_airflow.warehouse.dialects.postgresql import PostgreSQL
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.source import Source

log = logging.getLogger(__name__)

RELAYED_BYTES = 32 << 20
_MAY_EXPORT = "SELECT has_function_privilege('pg_catalog.pg_export_snapshot()', 'EXECUTE')"


@contextmanager
def open_warehouse(session: SparkSession, request: Request) -> Iterator[Origin]:
    url = request.warehouse.url
    with request.open_source() as source:
        top, snapshot = source.next_watermark(), None
        found = new_rows_by(request.ledger, source)
        is_reached = source.dialect.is_reached_by_url and (url.host or url.database)
        if source.dialect.is_file or not is_reached:
            log.info("Executors cannot open this database, so its rows pass through the worker.")
            parcels = _relayed(session, source)
        else:
            snapshot = _exported_snapshot(source.dialect)
            parts = ranges(source, session.sparkContext.defaultParallelism, request.ledger)
            if not snapshot:
                parts = up_to(top, source, parts)
            plan = _Plan.of(source, parts, snapshot)
            log.info("The executors read the table in %d ranges.", len(parts))
            parcels = jobs.mapped(session.range(0, len(parts), 1, len(parts)), plan.read)
        names_fresh = source.is_fresh is not None
        origin = Origin(
            source.name, source.roles, source.schema, names_fresh, parcels, lambda _: top, found
        )
        if not snapshot:  # That stays open, in case a range has to be read again.
            source.close()
        yield origin


@dataclass(frozen=True)
class _Plan:
    """It travels inside the task's function, which neither a query plan nor a log shows."""

    url: sa.URL = field(repr=False)
    source: dict[str, Any]
    """What the worker's `Source` found out, so that every executor reads the same types."""
    ranges: list[Expression]
    snapshot: str | None
    needs_tls: bool

    @classmethod
    def of(cls, source: Source, parts: list[Expression], snapshot: str | None) -> _Plan:
        known = {k: v for k, v in vars(source).items() if not isinstance(v, Dialect | ExitStack)}
        url = source.dialect.connection.engine.url
        return cls(url, known, parts, snapshot, _is_encrypted_mysql(source.dialect))

    def read(self, part: int, _: Iterator[pa.RecordBatch]) -> Iterator[Parcel]:
        engine = sa.create_engine(self.url, poolclass=sa.NullPool)
        if self.snapshot:
            sa.event.listen(engine, "begin", partial(_adopt_snapshot, self.snapshot))
        doing = f"read {self.source['settings'].table} on an executor"
        with translated(engine, doing), ExitStack() as stack:
            dialect = dialect_of(stack.enter_context(engine.connect()))
            stack.enter_context(closing(dialect))
            dialect.begin()
            if self.needs_tls and not _is_encrypted_mysql(dialect):
                raise UsageError(
                    "The worker reaches MySQL over TLS, and an executor does not; "
                    "give the executors the same driver and certificates."
                )
            source = _Range(self.source, dialect, self.ranges[part], with_staging=part == 0)
            yield from spooled(stack.enter_context(closing(source.rows())), source.roles.names)


class _Range(Source):
    def __init__(
        self, known: dict[str, Any], dialect: Dialect, within: Expression, with_staging: bool
    ) -> None:
        vars(self).update(known)
        self.dialect, self._within, self._with_staging = dialect, within, with_staging

    def select(self, relation: Relation) -> sa.Select[Any]:
        query = super().select(relation)
        if relation is self.target:
            return query.where(self._within)
        return query if self._with_staging else query.where(sa.false())


def _exported_snapshot(dialect: Dialect) -> str | None:
    connection = dialect.connection
    if not isinstance(dialect, PostgreSQL) or not connection.scalar(sa.text(_MAY_EXPORT)):
        return None
    return str(connection.scalar(sa.select(sa.func.pg_export_snapshot())))


def _adopt_snapshot(snapshot: str, connection: sa.Connection) -> None:
    with closing(connection.connection.cursor()) as cursor:
        cursor.execute("SET TRANSACTION SNAPSHOT '{}'".format(snapshot.replace("'", "''")))
        # An ALTER TABLE would wait for the worker, the executor for it, and the worker for ever.
        cursor.execute("SET LOCAL lock_timeout = '30s'")


def _is_encrypted_mysql(dialect: Dialect) -> bool:
    """Some of its clients fall back to plain text without a word."""
    if not isinstance(dialect, MySQL):
        return False
    status = dialect.connection.exec_driver_sql("SHOW SESSION STATUS LIKE 'Ssl_cipher'")
    return any(cipher for _, cipher in status.all())


def _relayed(session: SparkSession, source: Source) -> DataFrame:
    """The rows of a file on the worker, handed to the executors a few at a time."""

    def frame_of(parcels: list[Parcel]) -> DataFrame:
        return session.createDataFrame(session.sparkContext.parallelize(parcels, 2), jobs.PARCELS)

    frames: list[DataFrame] = []
    held: list[Parcel] = []
    with jobs.translated(), closing(source.rows()) as batches:
        for parcel in spooled(batches, source.roles.names):
            if sum(len(earlier.data) for earlier in held) > RELAYED_BYTES:
                frames.append(frame_of(held).localCheckpoint())  # the worker can then forget them
                held = []
                progress.report(
                    "Megabytes sent to the executors", len(frames) * RELAYED_BYTES >> 20
                )
            held.append(parcel)
        return reduce(lambda a, b: a.union(b), [*frames, frame_of(held)]).coalesce(MAX_PARTS)
