"""Runs that are committed without a table to check, so that their times and sizes can be set."""

import uuid
from datetime import datetime, timedelta

from evidc_airflow.warehouse.audit import Audit, Move, Records


def night(day):
    return datetime(2025, 1, 1, 2) + timedelta(day - 1)


def commit(engine, monitor, status, day=1, samples=2, schema=None, also=None, **fields):
    """One run with a row or more in each table. It returns the run's key."""
    audit, key = Audit(engine, schema, monitor), uuid.uuid4().hex
    seen = (audit.monitor() or {"revision": 0})["revision"]
    has_failed, mine = status == "failed", {"run_key": key}
    times = dict.fromkeys(("started_at", "finished_at"), night(day))
    finding = {"finding": 1, "severity": "fail", "message": f"Day {day}", "rules": "[]"}
    rows = {
        "run": {**mine, **times, "status": status, "revision": seen + (not has_failed)},
        "events": [{**mine, "seq": 1, "event": "discovered", "rule_id": "r"}],
        "findings": [mine | finding] * has_failed,
        "violations": [{**mine, "seq": n, "row_key": str(n)} for n in range(samples * has_failed)],
        "metrics": [{"rule_id": "r", "observed": 1.5, "upper_limit": float("inf")}],
    }
    rule = {"rule_id": "r", "rule": "unique(id)", "since": night(day)}
    move = None if has_failed else Move({**mine, "revision": seen + 1}, [rule], key.encode())
    audit.commit(Records(**rows | fields), move, seen, also)
    return key


def rows_of(engine, table, schema=None):
    audit = Audit(engine, schema, "")
    return audit.read(getattr(audit.tables, table).select())
