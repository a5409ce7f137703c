"""One read's new rows, by their fingerprints."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from evidc_airflow.core.settings import Settings
from evidc_airflow.history import CheckedRows, Counts
from evidc_airflow.history.fingerprints.detector import ChangeDetector, Changes, every_row
from evidc_airflow.history.fingerprints.ledger import KIND, FingerprintLedger, record
from evidc_airflow.history.fingerprints.reconcile import find_renames, reconcile
from evidc_airflow.history.fingerprints.spool import Parts
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.watermark import Watermark

log = logging.getLogger(__name__)

_UNKNOWN_TOTAL = 1
"""With no ledger, any checked row may have gone."""


def saved_ledger(checked: CheckedRows | None) -> FingerprintLedger | None:
    saved = checked.ledgers.get(KIND) if checked else None
    return FingerprintLedger.from_bytes(saved) if saved else None


@dataclass
class FingerprintTracker:
    parts: Parts
    before: CheckedRows | None
    settings: Settings
    roles: ColumnRoles
    schema: pa.Schema
    names_fresh: bool
    """Whether a watermark, a filter or a staging table names the new rows."""
    next_watermark: Callable[[], Watermark | None]
    compare: Callable[[ChangeDetector], Changes]
    """Applies a detector to the rows, wherever they lie."""

    @cached_property
    def renamed(self) -> dict[str, str]:
        ledger = self._ledger
        return find_renames(self.parts, self._compared, self.roles.anchor, ledger) if ledger else {}

    @cached_property
    def changes(self) -> Changes | None:
        """None if the fresh rows are the delta."""
        if self._ledger:
            detector = reconcile(self.parts, self._compared, self._ledger, self.renamed)
            return self.compare(detector) if detector else None
        if self.before and not self.names_fresh:
            return self.compare(ChangeDetector(every_row, _UNKNOWN_TOTAL))
        if self.before:
            log.warning("Another engine ran last. Rows that came late since then are not seen.")
        return None

    def counts(self) -> Counts:
        (rows, named, _), changes = self.parts.totals(), self.changes
        if changes is None:
            return Counts(rows, named if self.before else rows, 0)
        if not self.names_fresh:
            return Counts(rows, changes.unchecked, 0)
        # Rows that the user named count even if they were checked before.
        by_user = self.settings.where or self.settings.staging_table
        return Counts(rows, named + changes.late if by_user else changes.unchecked, changes.late)

    def checked(self) -> CheckedRows:
        unchanged = None if self.changes else self._ledger
        ledger = record(self.parts, self._compared, self.roles, unchanged)
        return CheckedRows(self.next_watermark(), {KIND: ledger.to_bytes()})

    @cached_property
    def _ledger(self) -> FingerprintLedger | None:
        return saved_ledger(self.before)

    @property
    def _compared(self) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in self.roles.names])
