"""One read's new rows, for an engine that reads every row."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables.hashing import row_fingerprints
from evidc_airflow.errors import TransientError
from evidc_airflow.history import Counts
from evidc_airflow.history.columns import find_changes, find_renames
from evidc_airflow.history.ledger import FINGERPRINTS, Ledger
from evidc_airflow.history.reconciler import Changes, by_hashes, by_settings
from evidc_airflow.history.summariser import record, with_column_sums
from evidc_airflow.history.worker.split import PartSplit, split_parts
from evidc_airflow.history.worker.spool import Batch
from evidc_airflow.history.worker.summariser import WorkerSummariser


class FoundRows(NamedTuple):
    """What the warehouse has found by a ledger of its own hashes."""

    rows: pa.Table
    table_rows: int
    shrunk: bool
    renamed: dict[str, str]


@dataclass
class WorkerTracker:
    summariser: WorkerSummariser
    settings: Settings
    ledger: Ledger | None
    """None on a first run."""
    found: FoundRows | None = None

    @cached_property
    def renamed(self) -> dict[str, str]:
        if self.ledger and self.ledger.function == FINGERPRINTS:
            return find_renames(self.ledger, self.summariser)
        return self.found.renamed if self.found else {}

    @cached_property
    def changes(self) -> Changes:
        table, ledger, found = self.summariser, self.ledger, self.found
        if ledger is None:
            return Changes(table, table.count())
        if ledger.function == FINGERPRINTS:
            return find_changes(ledger.renamed(self.renamed), table, is_at_hand=True)
        if found is None:
            return by_settings(table, "The last run's hash function is not available.")
        if found.table_rows != table.whole().count():
            raise TransientError(f"{self.settings.table} changed during the check; run it again.")
        return by_hashes(table, row_fingerprints(found.rows, table.columns), found.shrunk)

    @cached_property
    def splits(self) -> list[PartSplit] | None:
        """One for each part. None if the fresh rows are the new ones."""
        return None if self.changes.is_fresh_only else split_parts(self.changes)

    def masks(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Array]]:
        """For a read of one part: each batch, and whether each of its rows is new."""
        return (self.splits or [PartSplit()])[0].masks(batches)

    @cached_property
    def new_rows(self) -> tuple[int, int]:
        """How many there are, and how many of them are not fresh."""
        changes, named = self.changes, self.summariser.of_fresh().count()
        late = changes.late_rows()
        return late + (named if changes.is_new is None else int(changes.is_new.sum())), late

    def counts(self) -> Counts:
        table = self.summariser
        rows, named = table.whole().count(), table.of_fresh().count()
        if self.ledger is None:
            return Counts(rows, rows, 0)
        return Counts.of(self.settings, rows, named if table.names_fresh else None, *self.new_rows)

    def next_ledger(self) -> Ledger:
        table, before = self.summariser, self.ledger
        is_added = self.changes.is_fresh_only and not self.changes.shrunk
        before = before if before and before.function == FINGERPRINTS and is_added else None
        return with_column_sums(record(table), table, before, table.of_fresh())
