"""The SQL engine's view of one run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.engines import Request
from evidc_airflow.engines.sql.load import WarehouseLoad
from evidc_airflow.history import Counts
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.history.warehouse.summariser import WarehouseSummariser
from evidc_airflow.history.warehouse.tracker import WarehouseTracker
from evidc_airflow.warehouse.rows import Table


@contextmanager
def open_scan(request: Request) -> Iterator[WarehouseScan]:
    with request.open_source() as source, source.dialect.syntax.prepared():
        yield WarehouseScan(Table(source), request.ledger)


class WarehouseScan:
    def __init__(self, table: Table, ledger: Ledger | None) -> None:
        source, self._table = table.source, table
        self.name, self.roles, self.session = source.name, source.roles, source.dialect
        # Asked first: without snapshots, a row that comes meanwhile then counts as fresh later.
        self._watermark = source.next_watermark()
        self.summariser = WarehouseSummariser.of(table)
        self._tracker = WarehouseTracker(self.summariser, ledger)

    def counts(self) -> Counts:
        return self._tracker.counts()

    def remember(self, rules: RuleSet) -> CheckedRows:
        return CheckedRows(self._tracker.next_ledger(), self._watermark)

    @property
    def rows_read(self) -> int:
        return self._table.rows_read

    @cached_property
    def load(self) -> WarehouseLoad:
        return WarehouseLoad(self._table, self._tracker.split, self._tracker.renamed)
