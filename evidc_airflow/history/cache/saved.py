"""The cache from one run to the next: building it, opening it, and adding a run's changes."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.errors import EviDCError
from evidc_airflow.history import CheckedRows
from evidc_airflow.history.cache import CacheMiss, DamagedCache
from evidc_airflow.history.cache.differences import CacheChanges
from evidc_airflow.history.cache.loads import LoadSums
from evidc_airflow.history.cache.manifest import Manifest
from evidc_airflow.history.cache.rows import CachedRows
from evidc_airflow.history.cache.segments import KEY_BYTES, NUMBER, Files
from evidc_airflow.history.cache.writing import written
from evidc_airflow.history.checksums.ledger import function_of
from evidc_airflow.history.checksums.ranges import Ranges
from evidc_airflow.history.fingerprints.ledger import FingerprintLedger
from evidc_airflow.history.fingerprints.spool import Spool
from evidc_airflow.history.fingerprints.tracker import saved_ledger
from evidc_airflow.state.stores import CacheFolder
from evidc_airflow.warehouse.rows import Fetched, Table

log = logging.getLogger(__name__)

MANIFEST, LOADS, SECRET = "cache", "cache_loads", "cache_key"
"""Names in `CheckedRows.ledgers` and `.private`."""
_MIN_TAG_BITS, _MAX_TAG_BITS = 20, 31


@dataclass(frozen=True)
class SavedCache:
    table: Table
    rows: CachedRows
    loads: LoadSums
    ledger: FingerprintLedger
    secret: str

    @classmethod
    def open(
        cls, folder: CacheFolder, table: Table, checked: CheckedRows | None
    ) -> SavedCache | None:
        """None if the last run left none. Raises CacheMiss if it does not fit the table."""
        ledger = saved_ledger(checked)
        if not (checked and ledger and MANIFEST in checked.ledgers):
            return None
        if SECRET not in checked.private:
            raise DamagedCache("its key has gone from evidc_checkpoints")
        manifest = Manifest.from_bytes(checked.ledgers[MANIFEST])
        loads = LoadSums.from_bytes(checked.ledgers[LOADS], checked.private[LOADS])
        if manifest.types != _types(table):
            raise CacheMiss("the columns have changed")
        if (ledger.anchor, loads.ranges.axis) != (
            table.source.roles.anchor,
            Ranges.along(table).axis,
        ):
            raise CacheMiss("the key or the cursor has changed")
        if loads.function != function_of(table):
            raise CacheMiss("the database's hash function has changed")
        files = Files(folder, bytes.fromhex(secret := checked.private[SECRET]))
        files.check(manifest.everything)
        return cls(table, _rows(files, manifest, table), loads, ledger, secret)

    def after(self, changes: CacheChanges, checked: CheckedRows, rules: RuleSet) -> CheckedRows:
        loads = changes.settled.with_range_for(self.table, changes.delta.rows).plus(changes.fresh)
        return _saved(
            self.rows, [changes.delta], len(changes.delta), loads, self.secret, checked, rules
        )


def built(
    folder: CacheFolder,
    table: Table,
    function: int,
    spool: Spool,
    checked: CheckedRows,
    rules: RuleSet,
) -> CheckedRows:
    """`checked` with a new cache of the rows, which were read with their checksums."""

    def batches() -> Iterable[Fetched]:
        return (Fetched(batch.rows, np.asarray(batch.checksums)) for batch in spool)

    count, secret = spool.totals().rows, secrets.token_hex(KEY_BYTES)
    loads = LoadSums.blank(table, function, (batch.rows for batch in spool), count)
    for batch in batches():
        loads = loads.plus(batch)
    bits = int(np.clip(count.bit_length() - 2, _MIN_TAG_BITS, _MAX_TAG_BITS))
    rows = _rows(Files(folder, bytes.fromhex(secret)), Manifest(_types(table), bits), table)
    checked = _saved(rows, batches(), count, loads, secret, checked, rules)
    if MANIFEST in checked.ledgers:
        log.info(
            "The history cache in %s holds %s rows in %.1f MB, encrypted, and with "
            "text only as hashes. Later runs read just the new rows. Set "
            "history_cache=False to turn it off and remove it.",
            folder,
            f"{count:,}",
            sum(files_of(checked).values()) / 1e6,
        )
    return checked


def files_of(checked: CheckedRows | None) -> dict[str, int]:
    saved = checked.ledgers.get(MANIFEST) if checked else None
    return Manifest.from_bytes(saved).files if saved else {}


def _saved(
    rows: CachedRows,
    added: Iterable[Fetched],
    count: int,
    loads: LoadSums,
    secret: str,
    checked: CheckedRows,
    rules: RuleSet,
) -> CheckedRows:
    tagged = (
        rows.as_cached(b.rows).append_column(NUMBER, pa.array(rows.tags(b.checksums)))
        for b in added
    )
    try:
        manifest = written(rows, tagged, count, rules.column_sets(rows.names))
    except EviDCError:  # The run tells of it once it has committed.
        return checked
    data, ranges = loads.to_bytes()
    ledgers = {MANIFEST: replace(manifest, key=rules.key).to_bytes(), LOADS: data}
    private = {SECRET: secret, LOADS: ranges}
    return replace(checked, ledgers={**checked.ledgers, **ledgers}, private=private)


def _rows(files: Files, manifest: Manifest, table: Table) -> CachedRows:
    schema = pa.schema(map(table.schema.field, table.source.roles.names))
    return CachedRows(files, manifest, schema)


def _types(table: Table) -> dict[str, str]:
    columns = table.source.target.columns
    return {name: f"{columns[name].declared} as {columns[name].type}" for name in table.compared}
