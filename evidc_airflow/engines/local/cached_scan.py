"""The local engine's view of a run that the history cache serves."""

from collections.abc import Generator
from functools import cached_property

import numpy as np

from evidc_airflow.core import progress
from evidc_airflow.core.judge import RuleSet
from evidc_airflow.engines.local.cached_load import CachedLoad
from evidc_airflow.history import Counts
from evidc_airflow.history.cache import CacheMiss
from evidc_airflow.history.cache.differences import CachedHashes
from evidc_airflow.history.cache.rows import CachedRows
from evidc_airflow.history.cache.saved import saved, types_of
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.history.reconciler import Changes
from evidc_airflow.history.warehouse.split import Split, moved
from evidc_airflow.history.warehouse.summariser import WarehouseSummariser
from evidc_airflow.history.warehouse.tracker import followed
from evidc_airflow.warehouse.rows import Fetched, Table


class CachedScan:
    def __init__(self, table: Table, cached: CachedRows, ledger: Ledger) -> None:
        self._table, self._source, self._cached, self._ledger = table, table.source, cached, ledger
        self.name, self.roles, self.session = (
            table.source.name,
            table.source.roles,
            table.source.dialect,
        )
        self.summariser = now = WarehouseSummariser.of(table)
        if (cached.manifest.types, ledger.columns) != (types_of(table), now.columns):
            raise CacheMiss("the columns have changed")
        if ledger.function != now.function:
            raise CacheMiss("the database's hash function has changed")

    @property
    def rows_read(self) -> int:
        return self._table.rows_read

    def close(self) -> None:
        if "load" in self.__dict__:
            self.load.close()

    @cached_property
    def load(self) -> CachedLoad:
        return CachedLoad(self._table, self._cached, self._found[1])

    @cached_property
    def _found(self) -> tuple[Changes, Split]:
        table, source, now = self._table, self._source, self.summariser
        fresh = now.fetched[now.names] = table.joined(self._read_fresh())
        progress.report("Looking for late, changed and deleted rows", 0)
        changes, gone = CachedHashes(self._cached, self._ledger, now).changes()
        self._cached.remove(gone)
        split = Split.of(changes)
        # A row that was read as fresh may since have been read as late.
        is_twice = source.may_move and np.isin(split.late.checksums, fresh.checksums).any()
        if is_twice and table.fresh.count() < len(fresh):
            raise moved(table)
        return changes, split

    def _read_fresh(self) -> Generator[Fetched, None, None]:
        table = self._table
        for batch in self._source.fresh_rows(table.checksum_in):
            table.rows_read += len(batch)
            progress.report("Reading rows", table.rows_read)
            yield table.with_checksums(batch)

    def counts(self) -> Counts:
        return self._found[1].counts

    def remember(self, rules: RuleSet) -> CheckedRows:
        (changes, split), fresh = self._found, self.summariser.fresh_rows().rows
        return CheckedRows(
            followed(changes, split, self.summariser),
            self._source.next_watermark([fresh] if len(fresh) else []),
            saved(self._cached, [split.delta], len(split.delta), rules),
        )
