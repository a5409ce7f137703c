"""The local engine's view of a run that the history cache serves."""

from collections.abc import Generator
from contextlib import closing
from functools import cached_property

from evidc_airflow.core import progress
from evidc_airflow.core.judge import RuleSet
from evidc_airflow.engines.local.cached_load import CachedLoad
from evidc_airflow.history import CheckedRows, Counts
from evidc_airflow.history.cache.differences import CacheChanges, find_changes
from evidc_airflow.history.cache.saved import SavedCache
from evidc_airflow.history.fingerprints import ledger as fingerprints
from evidc_airflow.history.fingerprints.spool import Batch, Spool
from evidc_airflow.warehouse.rows import Fetched


class CachedScan:
    """It keeps the same ledger as a run that reads every row, which can therefore follow it."""

    def __init__(self, saved: SavedCache) -> None:
        self._saved, self._table, self._source = saved, saved.table, saved.table.source
        self.name, self.roles, self.tracker = self._source.name, self._source.roles, self
        self.session = self._source.dialect

    @property
    def rows_read(self) -> int:
        return self._table.rows_read

    def close(self) -> None:
        if "load" in self.__dict__:
            self.load.close()

    @cached_property
    def load(self) -> CachedLoad:
        return CachedLoad(self._table, self._saved.rows, self._changes)

    @cached_property
    def _changes(self) -> CacheChanges:
        saved, table = self._saved, self._table
        fresh = table.joined(self._read_fresh())
        progress.report("Looking for late, changed and deleted rows", 0)
        changes = find_changes(table, saved.rows, saved.loads, fresh)
        saved.rows.remove(changes.gone)
        return changes

    def _read_fresh(self) -> Generator[Fetched, None, None]:
        table = self._table
        for batch in self._source.fresh_rows(table.checksum_in):
            table.rows_read += len(batch)
            progress.report("Reading rows", table.rows_read)
            yield table.with_checksums(batch)

    def counts(self) -> Counts:
        changes = self._changes
        return Counts.of(
            self._source, self.load.rows, len(changes.fresh), len(changes.delta), len(changes.late)
        )

    def checked(self) -> CheckedRows:
        ledger, cache, added = self._saved.ledger, self._saved.rows, self.load.hashed.delta
        if ledger.is_listed or self.load.rows <= fingerprints.MAX_LISTED_ROWS:
            every = (
                Batch(r, fingerprints.prints_of(r), False)
                for r in (*cache.batches(), added)
                if len(r)
            )
            with closing(Spool(every, in_background=False)) as spool:
                ledger = fingerprints.record(spool, ledger.schema, self.roles, None)
        else:
            ledger = ledger.changed(added, cache.removed.rows)
        fresh = self._changes.fresh.rows
        watermark = self._source.next_watermark([fresh] if len(fresh) else [])
        return CheckedRows(watermark, {fingerprints.KIND: ledger.to_bytes()})

    def remember(self, rules: RuleSet) -> CheckedRows:
        return self._saved.after(self._changes, self.checked(), rules)
