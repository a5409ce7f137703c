"""The local engine's view of one run."""

from __future__ import annotations

import logging
import threading
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.load import Batches, Load, StreamedLoad
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.engines import Request, Scan
from evidc_airflow.engines.local.cached_scan import CachedScan
from evidc_airflow.history import Counts
from evidc_airflow.history.cache import DamagedCache, saved
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.history.summariser import record
from evidc_airflow.history.warehouse.summariser import WarehouseSummariser
from evidc_airflow.history.warehouse.tracker import new_rows_by
from evidc_airflow.history.worker.spool import Batch, Spool
from evidc_airflow.history.worker.summariser import WorkerSummariser
from evidc_airflow.history.worker.tracker import WorkerTracker
from evidc_airflow.state.stores import CacheFolder
from evidc_airflow.warehouse.rows import Fetched, Table
from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark

log = logging.getLogger(__name__)

_Rows = tuple[pa.Table, Batches, bool]
"""The delta, the history, and whether a checked row has gone."""


@contextmanager
def open_scan(request: Request) -> Iterator[Scan]:
    with request.open_source() as source, closing(_scan(source, request)) as scan:
        yield scan


def _scan(source: Source, request: Request) -> LocalScan | CachedScan:
    folder, checked, syntax = request.cache_folder, request.checked, source.dialect.syntax
    if folder and not syntax.has_checksum:
        log.info("This database has no hash function, so there is no history cache.")
    if not (folder and syntax.has_checksum):
        return LocalScan(source, request.ledger)
    syntax.define_checksum()
    if checked and checked.cache:
        if not request.reads_all:
            return CachedScan(Table(source), saved.opened(folder, checked.cache), checked.ledger)
        with suppress(DamagedCache):
            ledger = saved.fingerprinted(saved.opened(folder, checked.cache), source.roles)
            return LocalScan(source, ledger, folder)
    return LocalScan(source, request.ledger, folder)


class LocalScan:
    """Reads the whole table. Given a folder, it builds a cache there."""

    session = None

    def __init__(
        self, source: Source, ledger: Ledger | None, folder: CacheFolder | None = None
    ) -> None:
        self.name, self.roles = source.name, source.roles
        self._source, self._ledger, self._folder = source, ledger, folder
        self._closing = threading.Lock()
        self._watermark: Watermark | None = None
        self._in_warehouse = WarehouseSummariser.of(Table(source)) if folder else None
        self._found = new_rows_by(ledger, source)

    @property
    def summariser(self) -> WorkerSummariser:
        source = self._source
        return WorkerSummariser.of(
            self._spool, source.schema, self.roles, source.is_fresh is not None
        )

    @cached_property
    def tracker(self) -> WorkerTracker:
        return WorkerTracker(self.summariser, self._source.settings, self._ledger, self._found)

    def counts(self) -> Counts:
        return self.tracker.counts()

    def remember(self, rules: RuleSet) -> CheckedRows:
        if not (self._folder and (theirs := self._in_warehouse)):
            return CheckedRows(self.tracker.next_ledger(), self._watermark)
        # The next run will not read the old rows, so its ledger must be of the warehouse's hashes.
        ledger = record(self.summariser.by_checksums(theirs.function, theirs.columns))
        batches = (Fetched(batch.rows, np.asarray(batch.checksums)) for batch in self._spool)
        cache = saved.built(self._folder, theirs.table, batches, ledger.rows, rules)
        return CheckedRows(ledger, self._watermark, cache)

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
        source, table, done = self._source, self._in_warehouse and self._in_warehouse.table, 0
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
                    yield Batch.of(rows, self.roles.names, fresh, checksums)
        self._watermark = source.next_watermark(cursors)
        with self._closing:
            source.close()

    def _interrupt(self) -> None:
        with self._closing, suppress(Exception):  # the read may have ended by now
            self._source.dialect.interrupt()

    @cached_property
    def load(self) -> Load:
        return _Load(self, self._source.schema)

    def drawn(self, highest: np.uint64) -> pa.Table:
        return self._joined([b.rows.take(np.flatnonzero(b.prints <= highest)) for b in self._spool])

    def presumed(self) -> _Rows | None:
        """The load if no row is late or changed. It can be searched while the history arrives."""
        if self._source.is_fresh is None or not self._source.fresh_comes_first:
            return None
        fresh = []
        for batch in self._spool:
            if not batch.fresh:
                break
            fresh.append(batch.rows)
        return self._plain(fresh, False)

    def _plain(self, fresh: list[pa.Table], shrunk: bool) -> _Rows:
        return self._joined(fresh), lambda: (b.rows for b in self._spool if not b.fresh), shrunk

    def _joined(self, tables: list[pa.Table]) -> pa.Table:
        return pa.concat_tables(tables or [self._source.schema.empty_table()])

    def actual(self) -> _Rows:
        shrunk = self.tracker.changes.shrunk
        if self.tracker.splits is None:
            return self._plain([batch.rows for batch in self._spool if batch.fresh], shrunk)
        parts: dict[bool, list[pa.Table]] = {False: [], True: []}
        packed = []
        for batch, is_new in self.tracker.masks(self._spool):
            packed.append(np.packbits(is_new) if is_new.any() else None)
            if is_new.any():
                parts[batch.fresh].append(batch.rows.filter(is_new))

        def history() -> Iterator[pa.Table]:
            for batch, bits in zip(self._spool, packed, strict=True):
                rows = batch.rows
                yield (
                    rows if bits is None else rows.filter(np.unpackbits(bits, count=len(rows)) == 0)
                )

        return self._joined(parts[False] + parts[True]), history, shrunk


class _Load(StreamedLoad):
    """Searches on the presumption that only fresh rows are new, and again if that was wrong."""

    def __init__(self, scan: LocalScan, schema: pa.Schema) -> None:
        self._scan, self.schema, self.names = scan, schema, scan.roles.names

    @property
    def renamed(self) -> Mapping[str, str]:
        return self._scan.tracker.renamed

    def sample(self, size: int) -> pa.Table:
        """The same rows as any engine's, by the fingerprints that they were read with."""
        if self.rows <= size:
            return super().sample(size)
        if size not in self._samples:
            self._samples[size] = self._scan.drawn(np.uint64(2**64 * size // self.rows))
        return self._samples[size]

    def search(self, search: Search | None) -> Maintenance | None:
        if presumed := self._scan.presumed():
            self.read_from(*presumed)
            found = super().search(search)
            changes = self._scan.tracker.changes
            # Rows that have gone were never in the search, so a merge does not upset it.
            if changes.is_fresh_only:
                self.shrunk = changes.shrunk
                return found
        self.read_from(*self._scan.actual())
        return super().search(search)
