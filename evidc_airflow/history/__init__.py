"""Which rows have been checked, for every engine."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark


@dataclass(frozen=True)
class CheckedRows:
    """What is remembered of the rows that have been checked."""

    watermark: Watermark | None = None
    ledgers: Mapping[str, bytes] = field(default_factory=dict)
    """By kind. An engine reads the kinds it knows, and returns only those that are up to date."""
    private: Mapping[str, str] = field(default_factory=dict)
    """Text of the table and the cache's key, which only the audit tables hold. It may be lost."""


@dataclass(frozen=True)
class Counts:
    table_rows: int
    delta_rows: int
    late_rows: int
    """The part of the delta that the cursor, the filter or the staging table did not name."""

    @classmethod
    def of(cls, source: Source, table_rows: int, named: int, new: int, late: int) -> "Counts":
        """Rows that the user named count even if they were checked before."""
        is_by_user = source.settings.where or source.staging
        return cls(
            table_rows, named + late if is_by_user else new, 0 if source.is_fresh is None else late
        )


class Tracker(Protocol):
    """Tells one read's new rows from the checked ones. It is asked after the review."""

    def counts(self) -> Counts: ...

    def checked(self) -> CheckedRows:
        """What to remember if the rows of this read are let in."""
