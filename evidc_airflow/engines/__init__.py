"""Where detection runs. An engine is a package with `open_scan(request)`, a context manager."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Protocol

import sqlalchemy as sa

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.load import Load
from evidc_airflow.core.settings import Settings
from evidc_airflow.errors import UsageError
from evidc_airflow.history import Counts
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.history.summariser import Summariser
from evidc_airflow.state.stores import CacheFolder
from evidc_airflow.warehouse.dialects import Dialect
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.source import Source, open_source


@dataclass(frozen=True)
class Request:
    warehouse: sa.Engine
    settings: Settings
    checked: CheckedRows | None
    """None on a monitor's first run."""
    once_found: tuple[str, ...] = ()
    """Listed columns that the last run found. One that is missing now was dropped: no typo."""
    cache_folder: CacheFolder | None = None
    """Set if the monitor keeps a history cache."""
    reads_all: bool = False
    """Whether to build that cache anew, and not to use it."""
    known_types: Mapping[str, str] = field(default_factory=dict)
    """Of what the last run read, which tells the nested fields to read again."""

    @property
    def ledger(self) -> Ledger | None:
        return self.checked.ledger if self.checked else None

    def open_source(self) -> AbstractContextManager[Source]:
        watermark = self.checked.watermark if self.checked else None
        return open_source(
            self.warehouse, self.settings, watermark, self.once_found, self.known_types
        )


class Scan(Protocol):
    """One consistent view of the table."""

    @property
    def name(self) -> tuple[str | None, str]:
        """The schema and the table, however the user wrote them."""

    @property
    def roles(self) -> ColumnRoles: ...

    @property
    def load(self) -> Load: ...

    @property
    def summariser(self) -> Summariser: ...

    @property
    def session(self) -> Dialect | None:
        """Its session in the warehouse, if that stays open and is free for other queries."""

    @property
    def rows_read(self) -> int:
        """How many of the table's rows have come to the worker."""

    def counts(self) -> Counts:
        """It is asked after the review."""

    def remember(self, rules: RuleSet) -> CheckedRows:
        """What the next run, with these rules, needs to know if this read's rows are let in."""


def open_scan(engine: str, request: Request) -> AbstractContextManager[Scan]:
    try:
        package = import_module(f"{__name__}.{engine}")
    except ModuleNotFoundError as error:
        raise UsageError(
            f'engine "{engine}" needs {error.name}; install evidc-airflow[{engine}], '
            'or set engine to "local".'
        ) from None
    scan: AbstractContextManager[Scan] = package.open_scan(request)
    return scan
