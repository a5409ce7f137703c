"""A change of engine that misses no late row.

The warehouse's checksums and the other engines' fingerprints are different hashes. So the first
run after a change reads the table once, to tell by the one which rows were checked.
"""

from collections.abc import Generator, Mapping
from contextlib import closing

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.checksums.reconcile import by_added, splitter_of
from evidc_airflow.history.checksums.split import Split
from evidc_airflow.history.fingerprints import ledger as fingerprints
from evidc_airflow.history.fingerprints.reconcile import find_renames, reconcile
from evidc_airflow.history.fingerprints.spool import Batch, Spool
from evidc_airflow.history.fingerprints.tracker import saved_ledger
from evidc_airflow.history.sketch import Quota
from evidc_airflow.warehouse.rows import Table

MAX_ROWS, MAX_LATE_ROWS = 20_000_000, 500_000
_STAGE = "Reading rows, as the engine has changed"


def from_fingerprints(table: Table, checked: CheckedRows) -> tuple[Split | None, dict[str, str]]:
    """The new rows by another engine's ledger, and the renamed columns.

    None if there is no such ledger, or the table is too large.
    """
    if not (ledger := saved_ledger(checked)) or not table.syntax.has_checksum:
        return None, {}
    if (splitter := splitter_of(table)).settled_rows > MAX_ROWS:
        return None, {}
    checksums: list[Array] = []

    def batches() -> Generator[Batch, None, None]:
        for is_fresh, parts in ((True, [splitter.fresh]), (False, table.settled.stream())):
            for part in filter(len, parts):
                checksums.append(part.checksums)
                progress.report(_STAGE, sum(map(len, checksums)))
                yield Batch(part.rows, _prints(table, part.rows), is_fresh)

    with closing(Spool(batches(), in_background=False)) as spool:
        renamed = find_renames(spool, _schema(table), table.source.roles.anchor, ledger)
        if (detector := reconcile(spool, _schema(table), ledger, renamed)) is None:
            return splitter.plain(), renamed
        changes = detector.changes(spool)
        masks = [is_new for _, is_new in changes.split(spool)]
    if changes.late > MAX_LATE_ROWS:
        return None, renamed
    added = [found[is_new] for found, is_new in zip(checksums, masks, strict=True)]
    return by_added(
        splitter, np.concatenate([table.nothing.checksums, *added]), changes.shrunk
    ), renamed


def to_fingerprints(table: Table, split: Split, renamed: Mapping[str, str]) -> dict[str, bytes]:
    """The ledgers that another engine would have of the checked rows, by the columns' old names."""
    before = {new: old for old, new in renamed.items()}

    def prints(rows: pa.Table) -> Array:
        return fingerprints.prints_of(rows.select(table.compared).rename_columns(before))

    def batches() -> Generator[Batch, None, None]:
        copies, done = Quota(prints(split.copies.rows)), 0
        for part in filter(len, split.old.stream()):
            done += len(part)
            progress.report(_STAGE, done)
            batch = Batch(part.rows, prints(part.rows), False)
            yield batch.take(~copies.take(batch.prints))
        if split.shrunk:  # One row that the table lacks stands for all that have gone.
            blank = pa.table([pa.nulls(1, f.type) for f in table.schema], schema=table.schema)
            yield Batch(blank, ~prints(blank), False)

    with closing(Spool(batches(), in_background=False)) as spool:
        ledger = fingerprints.record(spool, _schema(table), table.source.roles, None)
    return {fingerprints.KIND: ledger.renamed(before).to_bytes()}


def _schema(table: Table) -> pa.Schema:
    return pa.schema([table.schema.field(name) for name in table.source.roles.names])


def _prints(table: Table, rows: pa.Table) -> Array:
    return fingerprints.prints_of(rows.select(table.compared))
