"""The cache from one run to the next: building it, opening it, and adding a run's changes."""

import logging
import secrets
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa

from evidc_airflow.core.jit import in_parallel
from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.tables.values import type_named
from evidc_airflow.errors import EviDCError
from evidc_airflow.history.cache import DamagedCache
from evidc_airflow.history.cache.manifest import Manifest
from evidc_airflow.history.cache.rows import CachedRows
from evidc_airflow.history.cache.segments import KEY_BYTES, NUMBER, Files
from evidc_airflow.history.cache.writing import written
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.history.summariser import record, with_column_sums
from evidc_airflow.history.worker.spool import Batch, Totals
from evidc_airflow.history.worker.summariser import WorkerSummariser
from evidc_airflow.state.stores import CacheFolder
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.rows import Fetched, Table

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")


def opened(folder: CacheFolder, manifest: Manifest) -> CachedRows:
    if not manifest.cipher_key:
        raise DamagedCache("its key has gone from evidc_checkpoints")
    files = Files(folder, bytes.fromhex(manifest.cipher_key))
    files.check(manifest.everything)
    return CachedRows(files, manifest, _schema(manifest))


def built(
    folder: CacheFolder, table: Table, batches: Iterable[Fetched], count: int, rules: RuleSet
) -> Manifest | None:
    blank = Manifest(types_of(table), secrets.token_hex(KEY_BYTES))
    rows = CachedRows(Files(folder, bytes.fromhex(blank.cipher_key)), blank, _schema(blank))
    if manifest := saved(rows, batches, count, rules):
        log.info(
            "The history cache in %s holds %s rows in %.1f MB, encrypted, and with "
            "text only as hashes. Later runs read just the new rows. Set "
            "history_cache=False to turn it off and remove it.",
            folder,
            f"{count:,}",
            sum(manifest.files.values()) / 1e6,
        )
    return manifest


def saved(
    rows: CachedRows, added: Iterable[Fetched], count: int, rules: RuleSet
) -> Manifest | None:
    """With so many more rows. None if it cannot be written, which the run tells of later."""

    def as_stored(batch: Fetched) -> pa.Table:
        checksums = pa.array(batch.checksums.view("int64"))
        return rows.as_cached(batch.rows).append_column(NUMBER, checksums)

    stored = in_parallel(as_stored, added)
    try:
        return replace(written(rows, stored, count, rules.column_sets(rows.names)), key=rules.key)
    except EviDCError:
        return None


def types_of(table: Table) -> dict[str, str]:
    return {name: str(table.schema.field(name).type) for name in table.source.roles.names}


def fingerprinted(rows: CachedRows, roles: ColumnRoles) -> Ledger:
    """The ledger over again, with the column sums that tell a renamed column from a dropped one."""
    names = rows.names
    known = replace(
        roles,
        names=names,
        key=roles.key if set(roles.key) <= set(names) else (),
        cursor=roles.cursor if roles.cursor in names else None,
    )
    table = WorkerSummariser.of(_Parts(rows), rows.schema, known, False)
    types = {name: rows.manifest.types[name] for name in table.columns}
    return replace(with_column_sums(record(table), table), columns=types)


class _Parts:
    def __init__(self, rows: CachedRows) -> None:
        self._rows = rows

    def totals(self) -> Totals:
        return Totals(len(self._rows), 0, 0)

    def each(self, work: Callable[[Iterable[Batch]], _Result]) -> list[_Result]:
        batches = filter(len, self._rows.batches())
        return [work(Batch.of(batch, self._rows.names, False) for batch in batches)]


def _schema(manifest: Manifest) -> pa.Schema:
    return pa.schema((name, type_named(type_)) for name, type_ in manifest.types.items())
