"""A change of engine that misses no late row.

The warehouse's checksums and the other engines' fingerprints are different hashes. So the first
run after a change reads the table once, to tell by the one which rows were checked.
"""

from collections.abc import Generator
from contextlib import closing

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.checksums.changes import by_added
from evidc_airflow.history.checksums.split import Split, Splitter
from evidc_airflow.history.fingerprints import ledger as fingerprints
from evidc_airflow.history.fingerprints.reconcile import reconcile
from evidc_airflow.history.fingerprints.spool import Batch, Spool
from evidc_airflow.history.fingerprints.tracker import saved_ledger
from evidc_airflow.history.sketch import Quota
from evidc_airflow.warehouse.rows import Table

MAX_ROWS, MAX_LATE_ROWS = 20_000_000, 500_000
_STAGE = "Reading rows, as the engine has changed"


def from_fingerprints(splitter: Splitter, checked: CheckedRows) -> Split | None:
    """The new rows by another engine's ledger. None if there is none, or the table is too large."""
    table, ledger = splitter.table, saved_ledger(checked)
    if not ledger or not table.syntax.has_checksum or splitter.settled_rows > MAX_ROWS:
        return None
    checksums: list[Array] = []

    def batches() -> Generator[Batch, None, None]:
        for is_fresh, parts in ((True, [splitter.fresh]), (False, table.settled.stream())):
            for part in filter(len, parts):
                checksums.append(part.checksums)
                progress.report(_STAGE, sum(map(len, checksums)))
                yield Batch(part.rows, _prints(table, part.rows), is_fresh)

    with closing(Spool(batches(), in_background=False)) as spool:
        if (detector := reconcile(spool, _schema(table), ledger)) is None:
            return splitter.plain()
        changes = detector.changes(spool)
        masks = [is_new for _, is_new in changes.split(spool)]
    if changes.late > MAX_LATE_ROWS:
        return None
    added = [found[is_new] for found, is_new in zip(checksums, masks, strict=True)]
    return by_added(splitter, np.concatenate([table.nothing.checksums, *added]), changes.shrunk)


def to_fingerprints(table: Table, split: Split) -> dict[str, bytes]:
    """The ledgers that another engine would have of the checked rows."""

    def batches() -> Generator[Batch, None, None]:
        copies, done = Quota(_prints(table, split.copies.rows)), 0
        for part in filter(len, split.old.stream()):
            done += len(part)
            progress.report(_STAGE, done)
            batch = Batch(part.rows, _prints(table, part.rows), False)
            yield batch.take(~copies.take(batch.prints))
        if split.shrunk:  # One row that the table lacks stands for all that have gone.
            blank = pa.table([pa.nulls(1, f.type) for f in table.schema], schema=table.schema)
            yield Batch(blank, ~_prints(table, blank), False)

    with closing(Spool(batches(), in_background=False)) as spool:
        ledger = fingerprints.record(spool, _schema(table), table.source.roles, None)
    return {fingerprints.KIND: ledger.to_bytes()}


def _schema(table: Table) -> pa.Schema:
    return pa.schema([table.schema.field(name) for name in table.source.roles.names])


def _prints(table: Table, rows: pa.Table) -> Array:
    return fingerprints.prints_of(rows.select(table.compared))
