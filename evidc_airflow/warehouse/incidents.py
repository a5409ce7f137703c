"""`evidc_incidents`: each stretch of a monitor's failed runs, and how it ended.

An incident follows from the other audit tables. So one function extends it at each commit, and
works out the incidents of runs that were recorded before there was a table for them.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import sqlalchemy as sa

from evidc_airflow.warehouse.layout import Layout
from evidc_airflow.warehouse.schema import Row


def open_incidents(connection: sa.Connection, layout: Layout) -> dict[str, Row]:
    """By monitor, from audit tables of any format. This writes nothing."""
    table = layout.tables.incidents
    if layout.missing():
        rows = [row for row in past_incidents(connection, layout) if not row["closed_at"]]
    else:
        rows = _rows(connection, table.select().where(table.c.closed_at.is_(None)))
    return {row["monitor"]: row for row in rows}


def after_run(
    connection: sa.Connection, layout: Layout, incident: Row | None, run: Mapping[str, Any]
) -> Row | None:
    """The monitor's open `incident`, if any, as a recorded run leaves it.

    Beside its own columns, the run has its gravest `message` and may have `decided_by`.
    """
    if run["status"] != "failed":
        return incident and _Endings(connection, layout, run["run_key"]).closed(incident, run)
    return _extended(incident, run)


def past_incidents(connection: sa.Connection, layout: Layout) -> list[Row]:
    """The incidents of all the recorded runs."""
    tables = layout.tables
    if not (layout.has(tables.runs) and layout.has(tables.findings)):
        return []
    run, finding = tables.runs.c, tables.findings.c
    gravest = sa.and_(finding.run_key == run.run_key, finding.finding == 1, run.status == "failed")
    failing = sa.select(run.monitor).filter_by(status="failed").correlate(None)
    query = (
        sa.select(run.monitor, run.run_key, run.status, run.finished_at, finding.message)
        .outerjoin_from(tables.runs, tables.findings, gravest)
        .where(run.monitor.in_(failing))
        .order_by(run.finished_at, run.revision)
    )
    endings, closed = _Endings(connection, layout), []
    ongoing: dict[str, Row] = {}
    for row in _rows(connection, query):
        incident = ongoing.pop(row["monitor"], None)
        if row["status"] == "failed":
            ongoing[row["monitor"]] = _extended(incident, row)
        elif incident:
            closed.append(endings.closed(incident, row))
    return [*closed, *ongoing.values()]


def _extended(incident: Row | None, run: Mapping[str, Any]) -> Row:
    incident = incident or {
        "monitor": run["monitor"],
        "first_run_key": run["run_key"],
        "failed_runs": 0,
        "opened_at": run["finished_at"],
        **dict.fromkeys(("closed_at", "resolution", "decided_by")),
    }
    latest = {"last_run_key": run["run_key"], "message": run["message"]}
    return incident | latest | {"failed_runs": incident["failed_runs"] + 1}


class _Endings:
    """What people did to let a load in: in one run, or in all of them."""

    def __init__(self, connection: sa.Connection, layout: Layout, run_key: str | None = None):
        self._connection, self._findings = connection, layout.tables.findings
        event, decisions = layout.tables.audit.c, layout.current(layout.tables.decisions)
        # Taking a declared rule out of the task silences it as a mute does.
        removed = sa.and_(event.event == "dropped", event.tier == "declared")
        events = sa.select(event.run_key, event.event, event.rule_id).where(
            event.event.in_(["muted", "rediscovered"]) | removed
        )
        applied = decisions.select().filter_by(outcome="applied").order_by(decisions.c.decided_at)
        if run_key:
            events = events.filter_by(run_key=run_key)
            applied = applied.filter_by(settled_run_key=run_key)
        self._events = _grouped(_rows(connection, events), "run_key")
        self._decisions = _grouped(_rows(connection, applied), "settled_run_key")

    def closed(self, incident: Row, run: Mapping[str, Any]) -> Row:
        events, decisions = self._events[run["run_key"]], self._decisions[run["run_key"]]
        silenced = {event["rule_id"] for event in events}
        if run["status"] == "accepted" or any(e["event"] == "rediscovered" for e in events):
            resolution = "accepted"
            decisions = [row for row in decisions if row["action"].startswith("accept")]
        elif silenced and (muted := silenced & self._failed_rules(incident["last_run_key"])):
            resolution = "muted"
            decisions = [row for row in decisions if row["rule_id"] in muted]
        else:
            return incident | {"closed_at": run["finished_at"], "resolution": "fixed"}
        person = decisions[-1]["decided_by"] if decisions else run.get("decided_by")
        ending = {"closed_at": run["finished_at"], "resolution": resolution, "decided_by": person}
        return incident | ending

    def _failed_rules(self, run_key: str) -> set[str]:
        query = sa.select(self._findings.c.rules).filter_by(run_key=run_key, severity="fail")
        listed = self._connection.scalars(query)
        return {rule["rule_id"] for text in listed for rule in json.loads(text or "[]")}


def _rows(connection: sa.Connection, query: sa.Select[Any]) -> list[Row]:
    return [dict(row) for row in connection.execute(query).mappings()]


def _grouped(rows: Iterable[Row], column: str) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row[column]].append(row)
    return groups
