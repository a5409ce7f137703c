"""Telling one task whose arguments changed from two tasks that share a monitor's name."""

import hashlib
import json
import logging
import os
from dataclasses import asdict, dataclass

import sqlalchemy as sa

from evidc_airflow.core.settings import RunInfo, Settings
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.audit import Row
from evidc_airflow.warehouse.dialects import dialect_named

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Identity:
    """What a monitor watches."""

    database: str | None
    """None for the database of the audit tables, which may be reached by any address."""
    table: str
    checks: str
    """A digest of the settings that decide what is checked."""

    def to_json(self) -> str:
        return json.dumps(asdict(self), ensure_ascii=False)

    def __str__(self) -> str:
        return self.table + (f" in {self.database}" if self.database else "")


def identify(
    warehouse: sa.Engine, audit: sa.Engine, name: tuple[str | None, str], settings: Settings
) -> Identity:
    database = None if _address(warehouse) == _address(audit) else _address(warehouse)
    checks = [
        sorted(settings.columns),
        settings.cursor,
        sorted(r.id for r in settings.declared_rules),
    ]
    digest = hashlib.sha256(json.dumps(checks).encode()).hexdigest()[:16]
    return Identity(database, ".".join(filter(None, name)), digest)


def check_ownership(monitor: Row, identity: Identity, run: RunInfo, may_take_over: bool) -> None:
    """A task may point its own monitor at other data. Anyone else needs to rediscover."""
    saved, name = Identity(**json.loads(monitor["source"])), monitor["monitor"]
    owner = (monitor["dag_id"], monitor["task_id"], monitor["map_index"])
    is_owner = run.dag_id is not None and owner == (run.dag_id, run.task_id, run.map_index)
    if is_owner or may_take_over or saved == identity:
        return
    if (saved.database, saved.table) != (identity.database, identity.table):
        raise UsageError(
            f'Monitor "{name}" watches {saved}, not {identity}; give this check a monitor name '
            "of its own, or run once with rediscover if the table has moved."
        )
    if run.dag_id is None or monitor["dag_id"] is None:
        return
    clash = (
        f'Task "{monitor["task_id"]}" uses monitor "{name}" with other columns, cursor or rules; '
        "give each task a monitor name of its own."
    )
    # Within one DAG run there are certainly two tasks. Otherwise one may have been renamed.
    if (run.dag_id, run.run_id) == (monitor["dag_id"], monitor["run_id"]):
        raise UsageError(clash)
    log.warning("%s If that task was renamed to this one, all is well.", clash)


def _address(engine: sa.Engine) -> str:
    url, dialect = engine.url, dialect_named(engine.dialect.name)
    if dialect.is_file and url.database:
        return os.path.realpath(url.database.partition("?")[0])
    port = url.port if url.port != dialect.default_port else None
    host = "localhost" if url.host in ("127.0.0.1", "::1") else (url.host or "").lower()
    return f"{host}{f':{port}' if port else ''}/{url.database or ''}"
