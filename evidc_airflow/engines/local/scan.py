"""The local engine's view of one run."""

from __future__ import annotations

import threading
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cached_property

import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.review import Load, StreamedLoad
from evidc_airflow.core.review.load import Batches
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.engines import Request
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.fingerprints.ledger import prints_of
from evidc_airflow.history.fingerprints.spool import Batch, Spool
from evidc_airflow.history.fingerprints.tracker import FingerprintTracker
from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark

_Rows = tuple[pa.Table, Batches, bool]
"""The delta, the history, and whether a checked row has gone."""


@contextmanager
def open_scan(request: Request) -> Iterator[LocalScan]:
    with request.open_source() as source, closing(LocalScan(source, request.checked)) as scan:
        yield scan


class LocalScan:
    def __init__(self, source: Source, checked: CheckedRows | None) -> None:
        self.name, self.roles = source.name, source.roles
        self._source, self._checked = source, checked
        self._closing = threading.Lock()
        self._watermark: Watermark | None = None

    @property
    def rows_read(self) -> int:
        return self._spool.totals().rows

    def close(self) -> None:
        if "_spool" in self.__dict__:
            self._spool.close(self._interrupt)

    @cached_property
    def _spool(self) -> Spool:
        return Spool(self._read(), in_background=self._source.dialect.reads_in_any_thread)

    def _read(self) -> Generator[Batch, None, None]:
        source, done = self._source, 0
        cursors = []
        with closing(source.rows()) as batches:
            for fresh, rows in batches:
                if len(rows):
                    done += len(rows)
                    if fresh and self.roles.cursor:
                        cursors.append(rows.select([self.roles.cursor]))
                    progress.report("Reading rows", done)
                    yield Batch(rows, prints_of(rows.select(self.roles.names)), fresh)
        self._watermark = source.next_watermark(cursors)
        with self._closing:
            source.close()

    def _interrupt(self) -> None:
        with self._closing, suppress(Exception):  # the read may have ended by now
            self._source.dialect.interrupt()

    @cached_property
    def load(self) -> Load:
        return _Load(self, self._source.schema)

    def presumed(self) -> _Rows | None:
        """The load if no row is late or changed. It can be searched while the history arrives."""
        if self._source.is_fresh is None or not self._source.fresh_comes_first:
            return None
        fresh = []
        for batch in self._spool:
            if not batch.fresh:
                break
            fresh.append(batch.rows)
        return self._plain(fresh)

    def _plain(self, fresh: list[pa.Table]) -> _Rows:
        return self._joined(fresh), lambda: (b.rows for b in self._spool if not b.fresh), False

    def _joined(self, tables: list[pa.Table]) -> pa.Table:
        return pa.concat_tables(tables or [self._source.schema.empty_table()])

    @cached_property
    def tracker(self) -> FingerprintTracker:
        source, spool = self._source, self._spool
        read = source.settings, source.roles, source.schema, source.is_fresh is not None
        return FingerprintTracker(
            spool,
            self._checked,
            *read,
            lambda: self._watermark,
            lambda detector: detector.changes(spool),
        )

    def actual(self) -> _Rows:
        if (changes := self.tracker.changes) is None:
            return self._plain([batch.rows for batch in self._spool if batch.fresh])
        parts: dict[bool, list[pa.Table]] = {False: [], True: []}
        for batch, unchecked in changes.split(self._spool):
            if unchecked.any():
                parts[batch.fresh].append(batch.take(unchecked).rows)

        def history() -> Iterator[pa.Table]:
            for batch, unchecked in changes.split(self._spool):
                yield batch.take(~unchecked).rows if unchecked.any() else batch.rows

        delta = self._joined(parts[False] + parts[True])
        return delta, history, changes.shrunk


class _Load(StreamedLoad):
    """Searches on the presumption that only fresh rows are new, and again if that was wrong."""

    def __init__(self, scan: LocalScan, schema: pa.Schema) -> None:
        self._scan, self.schema, self.names = scan, schema, scan.roles.names

    @property
    def renamed(self) -> Mapping[str, str]:
        return self._scan.tracker.renamed

    def search(self, search: Search | None) -> Maintenance | None:
        if presumed := self._scan.presumed():
            self.read_from(*presumed)
            found = super().search(search)
            if self._scan.tracker.changes is None:
                return found
        self.read_from(*self._scan.actual())
        return super().search(search)
