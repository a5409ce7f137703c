"""The SQL engine's view of one run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.engines import Request
from evidc_airflow.engines.sql.load import WarehouseLoad
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.checksums.tracker import ChecksumTracker
from evidc_airflow.warehouse.rows import Table


@contextmanager
def open_scan(request: Request) -> Iterator[WarehouseScan]:
    with request.open_source() as source, source.dialect.syntax.prepared():
        yield WarehouseScan(ChecksumTracker(Table(source), request.checked))


class WarehouseScan:
    def __init__(self, tracker: ChecksumTracker) -> None:
        source = tracker.table.source
        self.name, self.roles, self.tracker = source.name, source.roles, tracker
        self.session = source.dialect

    def remember(self, rules: RuleSet) -> CheckedRows:
        return self.tracker.checked()

    @property
    def rows_read(self) -> int:
        return self.tracker.table.rows_read

    @cached_property
    def load(self) -> WarehouseLoad:
        return WarehouseLoad(self.tracker.table, self.tracker.split, self.tracker.renamed)
