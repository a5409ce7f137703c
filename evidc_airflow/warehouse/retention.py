"""Removing rows from the audit tables: old history, or all of one monitor."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime

import sqlalchemy as sa

from evidc_airflow.warehouse.audit import Audit

_RUNS_PER_TRANSACTION = 2_000


def prune(
    engine: sa.Engine, schema: str | None, before: datetime, monitor: str | None = None
) -> dict[str, int]:
    """Delete the runs that finished before that time, in UTC, with all that they recorded.

    What is still in use stays: each monitor's latest run and the one that last moved it, decisions
    that wait, and the runs of every incident that had not closed by then. It returns how many rows
    each table lost.
    """
    audit = Audit(engine, schema, monitor or "")
    if not _opened(audit):
        return {}
    tables, deleted = audit.tables, Counter[str]()
    with audit.transaction("read the audit tables") as connection:
        keys = _old_runs(connection, audit, before)
    for start in range(0, len(keys), _RUNS_PER_TRANSACTION):
        some = keys[start : start + _RUNS_PER_TRANSACTION]
        of_runs = (tables.runs, tables.audit, tables.findings, tables.violations, tables.metrics)
        conditions = {table: table.c.run_key.in_(some) for table in of_runs}
        conditions[tables.decisions] = tables.decisions.c.settled_run_key.in_(some)
        conditions[tables.incidents] = tables.incidents.c.first_run_key.in_(some)
        deleted.update(_delete(audit, conditions))
    return dict(deleted)


def forget(engine: sa.Engine, schema: str | None, monitor: str) -> dict[str, int]:
    """Delete every row of the monitor, at once. It returns how many rows each table lost."""
    audit = Audit(engine, schema, monitor)
    if not _opened(audit):
        return {}
    return _delete(audit, {table: table.c.monitor == monitor for table in audit.tables.all()})


def _opened(audit: Audit) -> bool:
    """Whether there are audit tables. Older ones are upgraded, and newer ones refused."""
    audit.require_schema()
    if not audit.layout().columns:
        return False
    audit.monitor()
    audit.upgrade()
    return True


def _old_runs(connection: sa.Connection, audit: Audit, before: datetime) -> list[str]:
    run, incident = audit.tables.runs.c, audit.tables.incidents.c
    unclosed = incident.closed_at.is_(None) | (incident.closed_at >= before)
    latest = sa.select(run.monitor, sa.func.max(run.finished_at)).group_by(run.monitor)
    opened = sa.select(incident.monitor, incident.opened_at).where(unclosed)
    kept_from: dict[str, datetime] = {}
    for name, time in [*connection.execute(latest), *connection.execute(opened)]:
        kept_from[name] = min(time, kept_from.get(name, time))
    movers = set(connection.scalars(sa.select(audit.tables.monitors.c.run_key)))
    old = sa.select(run.run_key, run.monitor, run.finished_at).where(run.finished_at < before)
    rows = connection.execute(old.filter_by(monitor=audit.name) if audit.name else old)
    return [key for key, name, at in rows if at < kept_from.get(name, at) and key not in movers]


def _delete(audit: Audit, conditions: Mapping[sa.Table, sa.ColumnElement[bool]]) -> dict[str, int]:
    def delete(connection: sa.Connection) -> dict[str, int]:
        counts = {}
        for table, condition in conditions.items():
            # Counted first, as not every driver says how many rows a statement changed.
            query = sa.select(sa.func.count()).select_from(table).where(condition)
            if count := connection.scalar(query):
                connection.execute(table.delete().where(condition))
                counts[table.name] = count
        return counts

    return audit.write(delete)
