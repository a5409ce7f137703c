"""Trimming the history, and removing a monitor."""

from dataclasses import fields

import pytest

from evidc_airflow.warehouse.retention import forget, prune
from evidc_airflow.warehouse.schema import AuditTables
from tests.audit.commits import commit, night, rows_of

HISTORY = {
    "fixed long ago": ["baseline", "failed", "passed", "passed", "passed", "passed"],
    "fixed lately": ["baseline", "passed", "failed", "failed", "passed", "passed"],
    "still failing": ["baseline", "passed", "failed", "failed"],
    "idle": ["baseline", "passed"],
}


@pytest.fixture
def days(site):
    """Each run's monitor and day, by its key."""
    return {
        commit(site.audit, monitor, status, day): (monitor, day)
        for monitor, statuses in HISTORY.items()
        for day, status in enumerate(statuses, 1)
    }


def everything(site):
    return {field.name: rows_of(site.audit, field.name) for field in fields(AuditTables)}


def test_prune_takes_old_runs_whole_and_keeps_what_is_in_use(site, days):
    before = everything(site)
    deleted = prune(site.audit, None, night(5))
    after = everything(site)
    kept = {"fixed long ago": [5, 6], "fixed lately": [3, 4, 5, 6], "still failing": [2, 3, 4]}
    keys = {key for key, (name, day) in days.items() if day in (kept | {"idle": [2]})[name]}
    for table in ("runs", "audit", "findings", "violations", "metrics"):
        assert {r["run_key"] for r in after[table]} == {r["run_key"] for r in before[table]} & keys
    assert {row["monitor"] for row in after["incidents"]} == {"fixed lately", "still failing"}
    lost = {f"evidc_{name}": len(before[name]) - len(after[name]) for name in before}
    assert deleted == {name: count for name, count in lost.items() if count}
    assert not deleted.keys() & {"evidc_monitors", "evidc_rules", "evidc_checkpoints"}
    assert prune(site.audit, None, night(5)) == {}


@pytest.mark.on("sqlite", "postgresql")
def test_prune_and_forget_touch_only_the_named_monitor(site, days):
    assert prune(site.audit, None, night(9), "idle")["evidc_runs"] == 1
    before = everything(site)
    assert forget(site.audit, None, "still failing")["evidc_runs"] == 4
    assert everything(site) == {
        name: [row for row in rows if row["monitor"] != "still failing"]
        for name, rows in before.items()
    }


@pytest.mark.on("sqlite", "postgresql")
def test_with_no_audit_tables_there_is_nothing_to_remove(site):
    assert prune(site.audit, None, night(1)) == forget(site.audit, None, "sales") == {}
    assert site.tables() == []
