"""The Spark engine's view of one run. Its ledger is the local engine's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial

import pyarrow as pa
from pyspark.sql import SparkSession

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.load import Load
from evidc_airflow.core.settings import SPARK_SOURCES
from evidc_airflow.engines import Request
from evidc_airflow.engines.spark.load import SparkLoad
from evidc_airflow.engines.spark.origin import Origin
from evidc_airflow.engines.spark.spool import SparkSpool
from evidc_airflow.engines.spark.spread import Spread
from evidc_airflow.engines.spark.tables import open_table
from evidc_airflow.engines.spark.warehouse import open_warehouse
from evidc_airflow.history import Counts
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.history.worker.split import PartSplit
from evidc_airflow.history.worker.spool import Batch
from evidc_airflow.history.worker.summariser import WorkerSummariser
from evidc_airflow.history.worker.tracker import WorkerTracker


@contextmanager
def scan_with(session: SparkSession, request: Request) -> Iterator[SparkScan]:
    with ExitStack() as stack:
        if request.settings.table.startswith(SPARK_SOURCES):
            origin = open_table(session, request)
        else:
            origin = stack.enter_context(open_warehouse(session, request))
        spool = stack.enter_context(closing(SparkSpool(origin.parcels)))
        spool.fill()
        yield SparkScan(origin, spool, request)


class SparkScan:
    session = None

    def __init__(self, origin: Origin, spool: SparkSpool, request: Request) -> None:
        self.name, self.roles = origin.name, origin.roles
        self._origin, self._spool = origin, spool
        self.summariser = WorkerSummariser.of(
            self._spool, origin.schema, origin.roles, origin.names_fresh
        )
        self._tracker = WorkerTracker(
            self.summariser, request.settings, request.ledger, origin.found
        )

    def counts(self) -> Counts:
        return self._tracker.counts()

    def remember(self, rules: RuleSet) -> CheckedRows:
        return CheckedRows(self._tracker.next_ledger(), self._origin.next_watermark(self._spool))

    @property
    def rows_read(self) -> int:
        return self._spool.rows_fetched

    @cached_property
    def load(self) -> Load:
        spool, tracker = self._spool, self._tracker
        rows, new_rows = spool.totals().rows, tracker.new_rows[0]
        whole = Spread(spool, self._origin.schema, _every_row, rows, spool.bytes / max(rows, 1))
        history = replace(whole, view=partial(_side, tracker.splits, False), rows=rows - new_rows)
        new = replace(whole, view=partial(_side, tracker.splits, True), rows=new_rows)
        shrunk = tracker.changes.shrunk
        return SparkLoad(whole, history, new, shrunk, self.roles.names, tracker.renamed)


def _every_row(part: int, batches: Iterator[Batch]) -> Iterator[pa.Table]:
    return (batch.rows for batch in batches)


def _side(
    splits: list[PartSplit] | None, new: bool, part: int, batches: Iterator[Batch]
) -> Iterator[pa.Table]:
    """The new rows of a partition, or the others."""
    if splits is None:
        return (batch.rows for batch in batches if batch.fresh == new)
    masks = ((batch.rows, unchecked == new) for batch, unchecked in splits[part].masks(batches))
    return (rows if mask.all() else rows.filter(mask) for rows, mask in masks if mask.any())
