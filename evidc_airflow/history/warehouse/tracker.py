"""One read's new rows, for an engine that leaves the old ones in the warehouse."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import cached_property

import numpy as np

from evidc_airflow.core import progress
from evidc_airflow.history import Counts
from evidc_airflow.history.columns import find_changes, find_renames
from evidc_airflow.history.ledger import FINGERPRINTS, NO_HASH, NO_ROWS, Ledger
from evidc_airflow.history.ranges import Ranges
from evidc_airflow.history.reconciler import Changes, by_hashes, by_settings
from evidc_airflow.history.summariser import record, with_column_sums
from evidc_airflow.history.warehouse.split import Split, moved
from evidc_airflow.history.warehouse.summariser import WarehouseSummariser
from evidc_airflow.history.worker.spool import Batch, Spool
from evidc_airflow.history.worker.summariser import WorkerSummariser
from evidc_airflow.history.worker.tracker import FoundRows, WorkerTracker
from evidc_airflow.warehouse.rows import Table
from evidc_airflow.warehouse.source import Source

MAX_READ_ROWS, MAX_LATE_ROWS = 20_000_000, 500_000
"""How far a run goes to honour a ledger of the worker's fingerprints, which SQL cannot compute."""


class WarehouseTracker:
    def __init__(self, summariser: WarehouseSummariser, ledger: Ledger | None) -> None:
        self.summariser, self.table, self._ledger = summariser, summariser.table, ledger

    @property
    def renamed(self) -> dict[str, str]:
        return self._found[1]

    @cached_property
    def split(self) -> Split:
        progress.report("Finding the new rows", 0)
        if self._ledger:
            return Split.of(self._found[0])
        table, rows = self.table, self.table.all.count()
        none, counts = table.nothing, Counts(rows, rows, 0)
        return Split(table.none, table.all, none, none, none, none, table.compared, counts, False)

    @cached_property
    def _found(self) -> tuple[Changes, dict[str, str]]:
        table, ledger = self.summariser, self._ledger
        if ledger is None:
            return Changes(table, 0), {}
        if table.function == NO_HASH:
            if (rows := table.count()) == ledger.rows and table.names_fresh:
                return Changes(table, rows), {}
            reason = f"There are {rows:,} earlier rows, and {ledger.rows:,} were checked."
            return by_settings(table, reason, shrunk=True), {}
        if ledger.function == table.function:
            renamed, lookback = find_renames(ledger, table), self.table.source.settings.lookback
            return find_changes(ledger.renamed(renamed), table, lookback), renamed
        if ledger.function != FINGERPRINTS:
            return by_settings(table, "The database's hash function has changed."), {}
        found = _on_the_worker(table, ledger) if ledger.rows <= MAX_READ_ROWS else None
        return found or (by_settings(table, "Another engine ran last."), {})

    def counts(self) -> Counts:
        """Refuses new rows that moved between queries, where a snapshot does not rule that out."""
        split, source = self.split, self.table.source
        if source.may_move and not len(split.copies) and split.new.count() != len(split.delta):
            raise moved(self.table)
        return split.counts

    def next_ledger(self) -> Ledger:
        table, split, before = self.summariser, self.split, self._ledger
        if table.function == NO_HASH:
            sums = np.array([(0, 0), (split.counts.table_rows, 0)], np.uint64)
            return Ledger(NO_HASH, table.columns, Ranges(), sums)
        ledger = followed(self._found[0], split, table)
        is_added = self._found[0].next_ledger and not split.shrunk and not len(split.copies)
        return with_column_sums(ledger, table, before if is_added else None, table.over(split.new))


def followed(changes: Changes, split: Split, table: WarehouseSummariser) -> Ledger:
    """The last ledger with its changes, unless the columns or the axis are other ones now."""
    if changes.next_ledger:
        ledger, axis = changes.next_ledger(), Ranges.along(table.schema, table.roles).axis
        if [*ledger.columns.items(), ledger.ranges.axis] == [*table.columns.items(), axis]:
            ledger = replace(ledger, column_sums={})
            return ledger.with_range_for(split.delta.rows, split.delta.checksums)
    progress.report("Summing the checked rows", 0)
    return record(table, split.counts.table_rows)


def new_rows_by(ledger: Ledger | None, source: Source) -> FoundRows | None:
    """For an engine that reads every row, if only the warehouse can compute the ledger's hashes."""
    if ledger is None or ledger.function in (FINGERPRINTS, NO_HASH):
        return None
    source.dialect.syntax.define_checksum()
    if (table := WarehouseSummariser.of(Table(source))).function != ledger.function:
        return None
    renamed = find_renames(ledger, table)
    split = Split.of(find_changes(ledger.renamed(renamed), table, is_at_hand=True))
    return FoundRows(split.delta.rows, split.counts.table_rows, split.shrunk, renamed)


def _on_the_worker(
    summariser: WarehouseSummariser, ledger: Ledger
) -> tuple[Changes, dict[str, str]] | None:
    """Reads every row once. None if too many came late for a query to name them."""
    table, source = summariser.table, summariser.table.source

    def batches() -> Generator[Batch, None, None]:
        for is_fresh, parts in ((True, [summariser.fresh_rows()]), (False, table.settled.stream())):
            for part in filter(len, parts):
                progress.report("Reading rows, as the engine has changed", table.rows_read)
                yield Batch.of(part.rows, table.compared, is_fresh, part.checksums)

    with closing(Spool(batches(), in_background=False)) as spool:
        read = WorkerSummariser.of(spool, table.schema, source.roles, summariser.names_fresh)
        tracker = WorkerTracker(read, source.settings, ledger)
        if tracker.new_rows[1] > MAX_LATE_ROWS:
            return None
        new = [np.asarray(batch.checksums)[is_new] for batch, is_new in tracker.masks(spool)]
    hashes = np.concatenate([NO_ROWS.hashes, *new])
    return by_hashes(summariser, hashes, tracker.changes.shrunk), tracker.renamed
