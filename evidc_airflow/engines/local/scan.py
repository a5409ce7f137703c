"""The local engine's view of one run."""

from __future__ import annotations

import logging
import threading
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cached_property

import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.load import Batches, Load, StreamedLoad
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.engines import Request, Scan
from evidc_airflow.engines.local.cached_scan import CachedScan
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.cache.saved import SavedCache, built
from evidc_airflow.history.checksums.ledger import function_of
from evidc_airflow.history.fingerprints.ledger import prints_of
from evidc_airflow.history.fingerprints.spool import Batch, Spool
from evidc_airflow.history.fingerprints.tracker import FingerprintTracker
from evidc_airflow.state.stores import CacheFolder
from evidc_airflow.warehouse.rows import Table
from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark

log = logging.getLogger(__name__)

_Rows = tuple[pa.Table, Batches, bool]
"""The delta, the history, and whether a checked row has gone."""


@contextmanager
def open_scan(request: Request) -> Iterator[Scan]:
    with request.open_source() as source:
        folder, checked, syntax = request.cache_folder, request.checked, source.dialect.syntax
        if folder and not syntax.has_checksum:
            log.info("This database has no hash function, so there is no history cache.")
        if not (folder and syntax.has_checksum):
            scan: LocalScan | CachedScan = LocalScan(source, checked)
        else:
            syntax.define_checksum()
            saved = None if request.reads_all else SavedCache.open(folder, Table(source), checked)
            scan = CachedScan(saved) if saved else LocalScan(source, checked, folder)
        with closing(scan):
            yield scan


class LocalScan:
    """Reads the whole table. Given a folder, it builds a cache there."""

    session = None

    def __init__(
        self, source: Source, checked: CheckedRows | None, folder: CacheFolder | None = None
    ) -> None:
        self.name, self.roles = source.name, source.roles
        self._source, self._checked, self._folder = source, checked, folder
        self._closing = threading.Lock()
        self._watermark: Watermark | None = None
        self._table = Table(source) if folder else None
        self._function = function_of(self._table) if self._table else 0

    def remember(self, rules: RuleSet) -> CheckedRows:
        checked = self.tracker.checked()
        if not (self._folder and self._table):
            return checked
        return built(self._folder, self._table, self._function, self._spool, checked, rules)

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
        source, table, done = self._source, self._table, 0
        cursors = []
        with closing(source.rows(table.checksum_in if table else None)) as batches:
            for fresh, rows in batches:
                if len(rows):
                    checksums = None
                    if table:
                        fetched = table.with_checksums(rows)
                        rows, checksums = fetched.rows, fetched.checksums
                    done += len(rows)
                    if fresh and self.roles.cursor:
                        cursors.append(rows.select([self.roles.cursor]))
                    progress.report("Reading rows", done)
                    yield Batch(rows, prints_of(rows.select(self.roles.names)), fresh, checksums)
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
            changes = self._scan.tracker.changes
            # Rows that have gone were never in the search, so a merge does not upset it.
            if changes is None or (changes.late, changes.unchecked) == (0, len(self.delta)):
                self.shrunk = bool(changes and changes.shrunk)
                return found
        self.read_from(*self._scan.actual())
        return super().search(search)
