"""What the audit tables know of a monitor, for the commands that follow up on its runs."""

import logging
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core.checks import Facts
from evidc_airflow.core.rules import Rule, nearest
from evidc_airflow.core.settings import Settings
from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.gate.monitor_state import from_checkpoint
from evidc_airflow.state import PathStore, Store
from evidc_airflow.state.stores import snapshot_name
from evidc_airflow.warehouse import retention
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.stored_settings import read_settings

log = logging.getLogger(__name__)

_LAST_REVISION = 10**10 - 1


def find_monitor(
    engine: sa.Engine, schema: str | None, name: str | None, table: str | None, may_be_new: bool
) -> "KnownMonitor":
    """The monitor of that name. Without one, the table's namesake or else its only monitor."""
    audit = Audit(engine, schema, name or table or "")
    if audit.name in (names := audit.names()):
        return KnownMonitor(audit)
    watching = audit.monitors_of(table) if table and not name else []
    if len(watching) == 1:
        return KnownMonitor(Audit(engine, schema, watching[0]))
    if watching:
        raise UsageError(
            f"{table} has the monitors {', '.join(watching)}; choose one with --monitor."
        )
    if may_be_new:
        return KnownMonitor(audit)
    audit.require_schema()
    raise UsageError(
        f'There is no monitor "{audit.name}" in the audit tables.{nearest(audit.name, names)} '
        "Run a check first, or correct the name."
    )


class KnownMonitor:
    def __init__(self, audit: Audit) -> None:
        self._audit, self.name, self._row = audit, audit.name, audit.monitor()

    @cached_property
    def _last_run(self) -> Mapping[str, Any]:
        return self._audit.last_run() or {}

    @property
    def table(self) -> str:
        return str((self._row or self._last_run).get("table_name") or self.name)

    @property
    def has_failed(self) -> bool:
        return self._last_run.get("status") == "failed"

    @property
    def cursor(self) -> str | None:
        return self._row["cursor_column"] if self._row else None

    def learned(self) -> dict[Rule, Facts]:
        """What each measured rule knows."""
        if not self._row:
            return {}
        entries = from_checkpoint(self._row, self._audit).rule_set.entries
        return {entry.rule: entry.facts for entry in entries if entry.facts}

    def settings(self, given: Mapping[str, Any]) -> Settings:
        """The failed run's, but for those that are given. Given rules add to its rules."""
        stored = read_settings(self._last_run) if self.has_failed else None
        if stored is None:
            stored = self._settings_in_force()
            if self.has_failed:
                log.warning(
                    "The failed run left no settings, so only its cursor, key and declared rules "
                    "are known. Give the others as flags."
                )
        place = {"monitor": self.name, "audit_schema": self._audit.tables.runs.schema}
        own = Settings(**{**stored, "rules": None, **given, **place}).with_rules_read()
        restated = {item.rule for item in own.declared}
        earlier = Settings(table=own.table, rules=stored["rules"]).declared
        rules = [*(item for item in earlier if item.rule not in restated), *own.declared]
        return Settings(**{**stored, **given, **place, "rules": rules, "rules_file": None})

    def _settings_in_force(self) -> dict[str, Any]:
        declared = [
            {name: rule[name] for name in ("rule", "name", "severity", "tolerance")}
            for rule in (self._audit.rules() if self._row else ())
            if rule["tier"] == "declared" and not rule["pinned"]
        ]
        cursor, key = (self._row or {}).get("cursor_column"), self._last_run.get("key_column")
        return {"table": self.table, "cursor": cursor, "key": key, "rules": declared}

    def store(self) -> Store:
        """Where its snapshot is. If that cannot be reached from here, the audit's copy serves."""
        return self._path_store() or _AuditOnly()

    def _path_store(self) -> PathStore | None:
        location = (self._row or {}).get("snapshot") or ""
        if location.startswith("xcom:") or location.count("/") < 2:
            return None
        try:
            store = PathStore(location.rsplit("/", 2)[0] or "/")
            store.read(location)
        except Exception as error:  # each file system has exceptions of its own
            log.warning("%s cannot be read here (%s).", location, one_line(error))
            return None
        return store

    def forget(self, store: PathStore | None) -> dict[str, int]:
        """The audit's rows go first, as files that nothing points at do no harm."""
        store, audit = store or self._path_store(), self._audit
        deleted = retention.forget(audit.engine, audit.tables.runs.schema, self.name)
        try:
            if store:
                store.cache_folder(self.name, _LAST_REVISION).prune(())
                store.prune(snapshot_name(self.name, _LAST_REVISION))
        except Exception as error:
            log.warning("Its state could not be removed (%s); delete it by hand.", one_line(error))
        return deleted


class _AuditOnly:
    """Keeps nothing, so the next run too takes the snapshot's copy from the audit tables."""

    def write(self, name: str, data: bytes) -> str:
        return "evidc_checkpoints"

    def read(self, location: str) -> bytes:
        raise OSError("it cannot be reached from here")

    def prune(self, before: str) -> None:
        pass
