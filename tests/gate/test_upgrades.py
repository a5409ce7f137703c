"""Monitors of formats 1 and 2 go on. Their files are as the releases wrote them, and must stay."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa

from evidc_airflow.history import sketch
from evidc_airflow.state import PathStore
from tests.gate.site import Site

FORMAT_2_CURSORS = {"listed": "day", "sketched": None, "sql": "day", "spark": "day"}
FORMAT_2_CURSORS |= {"batches": "batch"}
with_and_without_snapshot = pytest.mark.parametrize(
    "has_snapshot", [True, False], ids=["snapshot", "audit tables alone"]
)


def released(version, folder, has_snapshot=True, **settings):
    files = Path(__file__).parent / f"format_{version}"
    with closing(sqlite3.connect(folder / "old.db")) as database:
        database.executescript((files / "warehouse.sql").read_text())
    if has_snapshot:
        shutil.copytree(files / "state", folder / "state")
    site = Site(sa.make_url(f"sqlite:///{folder}/old.db"), PathStore(folder / "state"), "auto")
    site.settings |= {"rules": ["not(t.amount < 0)"], **settings}
    return site


@with_and_without_snapshot
@pytest.mark.parametrize("monitor", ["listed", "sketched"])
def test_format_1_still_opens(tmp_path, monitor, has_snapshot, caplog):
    site = released(1, tmp_path, has_snapshot, monitor=monitor)
    rules = site.rules(monitor)
    run = site.check()
    assert (run.status, run.delta_rows, run.revision) == ("passed", 0, 3)
    assert site.rules(monitor).items() > rules.items()  # with the kinds that format 1 lacked
    assert not list(tmp_path.rglob("*.segment"))
    assert ("rebuilt" in caplog.text) != has_snapshot
    site.sql("UPDATE sales SET city = 'Elsewhere' WHERE id = 20")
    assert site.check().blamed == {"20"}


def test_the_first_run_after_format_1_is_judged_by_the_old_rules_alone(tmp_path):
    site = released(1, tmp_path, monitor="listed")
    site.sql("INSERT INTO sales SELECT id + 1000, zip, city, NULL, 99 FROM sales WHERE id <= 100")
    run = site.check()
    assert (run.status, run.delta_rows, run.blamed) == ("passed", 100, set())


def of_format_2(folder, monitor, has_snapshot=True):
    cursor = FORMAT_2_CURSORS.get(monitor, "day")
    return released(2, folder, has_snapshot, table="orders", monitor=monitor, cursor=cursor)


@with_and_without_snapshot
@pytest.mark.parametrize("monitor", FORMAT_2_CURSORS)
def test_format_2_keeps_its_rules_and_decisions_and_checks_no_old_row(
    tmp_path, monitor, has_snapshot
):
    site = of_format_2(tmp_path, monitor, has_snapshot)
    site.sql("DELETE FROM orders WHERE day = '2025-01-18'")  # the one load that is unchecked
    gating = (
        "SELECT rule_id, tier, pinned, muted FROM evidc_rules "
        f"WHERE monitor = '{monitor}' AND tier != 'candidate'"
    )
    rules, run = set(site.query(gating)), site.check()
    assert (run.status, run.delta_rows) == ("passed", 0)
    assert run.engine == ("sql" if monitor == "sql" else "local")
    assert set(site.query(gating)) >= rules
    site.sql("UPDATE orders SET city = 'Elsewhere' WHERE id = 20")
    assert site.check().blamed == {"20"}


@pytest.mark.parametrize("monitor", ["listed", "sql", "batches"])
def test_format_2_learns_its_past_loads_in_its_first_run(tmp_path, monitor):
    site = of_format_2(tmp_path, monitor)
    site.sql("DELETE FROM orders WHERE id > 1445")
    run = site.check()
    assert (run.status, run.delta_rows) == ("failed", 14)
    assert "volume()" in [found["rules"][0]["rule"] for found in run.result.findings]


def test_an_accept_that_waited_under_format_2_is_carried_out_and_the_cache_rebuilt(tmp_path):
    site = of_format_2(tmp_path, "cached")
    run = site.check()
    assert (run.status, run.delta_rows) == ("accepted", 120)
    assert site.column("SELECT outcome FROM evidc_decisions") == ["applied"]
    assert site.check().rows_read == 0


@pytest.mark.parametrize("monitor", ["sketched", "sql"])
def test_the_ranges_of_format_2_still_narrow_a_large_change_down(tmp_path, monitor, monkeypatch):
    monkeypatch.setattr(sketch, "decode", lambda *_: None)
    site = of_format_2(tmp_path, monitor)
    site.sql("DELETE FROM orders WHERE day = '2025-01-18'")
    site.sql("UPDATE orders SET city = 'Elsewhere' WHERE id = 20")
    run = site.check()
    assert "20" in run.blamed and run.delta_rows < run.table_rows * 0.6
