"""One read's new rows, by the warehouse's checksums."""

from dataclasses import replace
from functools import cached_property

from evidc_airflow.core import progress
from evidc_airflow.core.load import SAMPLE_ROWS
from evidc_airflow.core.settings import SPARK_SOURCES, Settings
from evidc_airflow.history import CheckedRows, Counts
from evidc_airflow.history.checksums import handover, reconcile
from evidc_airflow.history.checksums.ledger import ROWS, ChecksumLedger, function_of, record
from evidc_airflow.history.checksums.split import Split, Splitter
from evidc_airflow.warehouse.rows import Table
from evidc_airflow.warehouse.source import Source

CHECKSUMS, COUNT = "checksums", "count"
"""Kinds of ledger. A database with no checksum has only a count of the checked rows."""


def needs_handover(checked: CheckedRows, settings: Settings) -> bool:
    saved = None if settings.table.startswith(SPARK_SOURCES) else checked.ledgers.get(CHECKSUMS)
    return (
        saved is not None and ChecksumLedger.from_bytes(saved, {}).totals[ROWS] <= handover.MAX_ROWS
    )


def handed_over(source: Source, checked: CheckedRows) -> CheckedRows:
    """With a ledger that an engine which uses fingerprints can read."""
    with source.dialect.syntax.prepared():
        tracker = ChecksumTracker(Table(source), checked)
        if not tracker.ledger:
            return checked
        ledgers = handover.to_fingerprints(tracker.table, tracker.split, tracker.renamed)
        return replace(checked, ledgers=ledgers)


class ChecksumTracker:
    def __init__(self, table: Table, checked: CheckedRows | None) -> None:
        self.table, self._checked = table, checked
        # Asked first: without snapshots, a row that comes meanwhile then counts as fresh later.
        self._watermark = table.source.next_watermark()

    @cached_property
    def ledger(self) -> ChecksumLedger | None:
        return self._saved and self._saved.renamed(self.renamed)

    @cached_property
    def renamed(self) -> dict[str, str]:
        return reconcile.find_renames(self.table, self._saved) if self._saved else self._handed[1]

    @cached_property
    def _handed(self) -> tuple[Split | None, dict[str, str]]:
        if not self._checked or CHECKSUMS in self._checked.ledgers:
            return None, {}
        return handover.from_fingerprints(self.table, self._checked)

    @cached_property
    def _saved(self) -> ChecksumLedger | None:
        if not self._checked or CHECKSUMS not in self._checked.ledgers:
            return None
        ledger = ChecksumLedger.from_bytes(self._checked.ledgers[CHECKSUMS], self._checked.private)
        return ledger if ledger.function == function_of(self.table) else None

    @cached_property
    def split(self) -> Split:
        table, checked = self.table, self._checked
        progress.report("Finding the new rows", 0)
        if checked is None:
            rows = table.all.count()
            everything = Splitter(table, table.compared, table.nothing, rows).nothing_new()
            return replace(everything, counts=Counts(rows, rows, 0))
        if self.ledger:
            return reconcile.by_ledger(table, self.ledger)
        if COUNT in checked.ledgers and not table.syntax.has_checksum:
            return reconcile.by_count(table, int(checked.ledgers[COUNT]))
        has_sums = CHECKSUMS in checked.ledgers
        reason = (
            "The database's hash function has changed." if has_sums else "Another engine ran last."
        )
        return self._handed[0] or reconcile.by_settings(reconcile.splitter_of(table), reason)

    def counts(self) -> Counts:
        reconcile.confirm(self.split, self.table)
        return self.split.counts

    def checked(self) -> CheckedRows:
        table, split, ledger = self.table, self.split, self.ledger
        rows = split.counts.table_rows
        if not table.syntax.has_checksum:
            return CheckedRows(self._watermark, {COUNT: str(rows).encode()})
        if ledger and ledger.fits(table):
            is_added = not split.shrunk and not len(split.copies)
            ledger = (
                ledger.plus(split.new, split.delta)
                if is_added
                else ledger.summed_again(table, split)
            )
        else:
            progress.report("Summing the checked rows", 0)
            ledger = record(table, table.sample(SAMPLE_ROWS, rows), rows)
        data, private = ledger.to_bytes()
        return CheckedRows(self._watermark, {CHECKSUMS: data}, private)
