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
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.fingerprints.detector import ChangeDetector, Changes
from evidc_airflow.history.fingerprints.spool import Batch
from evidc_airflow.history.fingerprints.tracker import FingerprintTracker, saved_ledger
from evidc_airflow.history.sketch import Quota


@contextmanager
def scan_with(session: SparkSession, request: Request) -> Iterator[SparkScan]:
    with ExitStack() as stack:
        if request.settings.table.startswith(SPARK_SOURCES):
            origin = open_table(session, request)
        else:
            opened = open_warehouse(session, request, saved_ledger(request.checked))
            origin = stack.enter_context(opened)
        yield stack.enter_context(closing(SparkScan(origin, request)))


class SparkScan:
    session = None

    def __init__(self, origin: Origin, request: Request) -> None:
        self.name, self.roles = origin.name, origin.roles
        self._origin, self._spool = origin, SparkSpool(origin.parcels)
        self._detectors: list[ChangeDetector] | None = None
        read = request.settings, origin.roles, origin.schema, origin.names_fresh
        watermark = partial(origin.next_watermark, self._spool)
        self.tracker = FingerprintTracker(
            self._spool, request.checked, *read, watermark, self._compare
        )

    def remember(self, rules: RuleSet) -> CheckedRows:
        return self.tracker.checked()

    @property
    def rows_read(self) -> int:
        return self._spool.rows_fetched

    def close(self) -> None:
        self._spool.close()

    def _compare(self, detector: ChangeDetector) -> Changes:
        self._detectors, changes = _shared_out(detector, self._spool)
        return changes

    @cached_property
    def load(self) -> Load:
        spool = self._spool
        spool.fill()
        (rows, fresh_rows, _), changes = spool.totals(), self.tracker.changes
        new_rows = changes.unchecked if changes else fresh_rows
        whole = Spread(spool, self._origin.schema, _every_row, rows, spool.bytes / max(rows, 1))
        history = replace(whole, view=partial(_side, self._detectors, False), rows=rows - new_rows)
        new = replace(whole, view=partial(_side, self._detectors, True), rows=new_rows)
        shrunk = bool(changes and changes.shrunk)
        return SparkLoad(whole, history, new, shrunk, self.roles.names, self.tracker.renamed)


def _shared_out(
    detector: ChangeDetector, spool: SparkSpool
) -> tuple[list[ChangeDetector], Changes]:
    """A detector for each partition, and the sum of what they find.

    A listed fingerprint stands for one row, and copies of that row may lie in several partitions.
    So each partition claims what it can, and the earliest claims are granted.
    """
    blank = replace(detector, total=0)
    by_part = spool.each(lambda batches: replace(blank.changes(batches), packed=()))
    quotas, detectors, is_refused = (
        [Quota(prints) for prints in detector.lists],
        [blank] * len(by_part),
        False,
    )
    for part in sorted(
        range(len(by_part)), key=lambda part: detector.fresh_last and spool.has_fresh(part)
    ):
        changes = by_part[part]
        granted = tuple(used[q.take(used)] for q, used in zip(quotas, changes.used, strict=True))
        is_refused |= sum(map(len, granted)) < sum(map(len, changes.used))
        detectors[part] = replace(blank, lists=granted)
    if is_refused:
        by_part = spool.each_numbered(
            lambda part, b: replace(detectors[part].changes(b), packed=())
        )
    unchecked, late, missing = (
        sum(getattr(changes, name) for changes in by_part)
        for name in ("unchecked", "late", "missing")
    )
    gap = None if detector.total is None else (detector.total + missing) % 2**64
    return detectors, Changes(unchecked, late, gap)


def _every_row(part: int, batches: Iterator[Batch]) -> Iterator[pa.Table]:
    return (batch.rows for batch in batches)


def _side(
    detectors: list[ChangeDetector] | None, new: bool, part: int, batches: Iterator[Batch]
) -> Iterator[pa.Table]:
    """The new rows of a partition, or the others."""
    if detectors is None:
        return (batch.rows for batch in batches if batch.fresh == new)
    masks = ((batch.rows, unchecked == new) for batch, unchecked in detectors[part].split(batches))
    return (rows if mask.all() else rows.filter(mask) for rows, mask in masks if mask.any())
