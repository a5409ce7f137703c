"""Every blamed row can be had, from `evidc rows` and from the quarantine table."""

import signal
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from evidc_airflow import gate
from evidc_airflow.cli import main
from evidc_airflow.errors import UsageError
from evidc_airflow.state import PathStore
from evidc_airflow.warehouse.audit import Audit
from tests.gate.site import Site, keys

each_engine = pytest.mark.parametrize("engine", ["local", "sql"])


def quarantined(site):
    return sorted(site.column("SELECT id FROM bad_rows"))


def listed(site, **changed):
    settings = gate.Settings(**site.settings | changed)
    rows = gate.blamed_rows(settings, warehouse=site.warehouse, store=site.store)
    return sorted(rows["id"].to_pylist())


def assert_all_rows_are_held(site):
    site.with_baseline(quarantine_table="bad_rows", max_samples=1, rules=["not(t.amount < 0)"])
    wrong = [site.wrong(day=5), *site.sales(1, amount=-1, day=5), *site.sales(30, zip=None, day=5)]
    site.insert([*wrong, *site.sales(68, day=5)])
    for _ in range(2):
        run = site.check()
        assert run.status == "failed"
        assert quarantined(site) == sorted(map(int, keys(*wrong)))
    assert listed(site, engine=run.engine) == quarantined(site)


@each_engine
def test_rows_of_every_kind_of_rule_are_held_once(site):
    assert_all_rows_are_held(site)


@each_engine
@pytest.mark.on("sqlite")
def test_a_measured_rule_gives_the_rows_of_its_segment(site):
    def load(day, factor):
        rows = site.sales(200, day=day)
        for row in rows:
            row["amount"] = (row["amount"] + 20) * (factor if row["city"] == "City 1" else 1)
        return site.insert(rows)

    site.create()
    site.settings |= {"quarantine_table": "bad_rows", "max_samples": 1}
    for day in range(10):
        load(day, 1)
    site.run()
    wrong = [row["id"] for row in load(10, 100) if row["city"] == "City 1"]
    assert site.run().failed
    assert quarantined(site) == listed(site) == wrong


KILLED_IN_ITS_COMMIT = """
import os, signal, sys
from evidc_airflow.cli import main
from evidc_airflow.warehouse.quarantine import Quarantine

def write_and_die(*arguments, write=Quarantine._write):
    write(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

Quarantine._write = write_and_die
main(sys.argv[1:])
"""


@pytest.mark.parametrize(("database", "engine"), [("duckdb", "local"), ("postgresql", "sql")])
def test_fifty_thousand_rows_are_held_once_and_not_by_a_killed_run(
    new_database, database, engine, tmp_path
):
    site, rule = Site(new_database(database), PathStore(tmp_path), engine), "not(t.amount < 0)"
    site.with_baseline(quarantine_table="bad_rows", rules=[rule], learn=[])
    site.sql(
        "INSERT INTO sales SELECT 1000 + i, 0, 'City 0', 1 - i % 2 * 2, 5 "
        "FROM generate_series(0, 99999) r(i)"
    )
    site.warehouse.dispose()
    url = ["--url", site.url.render_as_string(hide_password=False), "--table", "sales"]
    flags = ["--cursor=day", "--key=id", f"--state={tmp_path}", f"--engine={engine}", "--learn"]
    flags += [f"--rule={rule}", "--quarantine-table=bad_rows"]
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_ITS_COMMIT, "check", *url, *flags])
    assert killed.returncode == -signal.SIGKILL
    assert (quarantined(site), site.column("SELECT status FROM evidc_runs")) == ([], ["baseline"])

    wrong = list(range(1001, 101_000, 2))
    for _ in range(2):
        assert site.run().summary["blamed_rows"] == 50_000
        assert quarantined(site) == wrong
    site.warehouse.dispose()
    assert main(["rows", *url, "--output", str(file := tmp_path / "rows.parquet")]) == 0
    assert sorted(pq.read_table(file)["id"].to_pylist()) == wrong


@pytest.mark.on("sqlite", "postgresql")
@pytest.mark.parametrize("has_own_audit", [False, True])
def test_a_run_that_does_not_commit_leaves_no_rows(site, has_own_audit, new_database, monkeypatch):
    if has_own_audit:
        site.audit = type(site)(new_database("sqlite"), None).audit
    site.with_baseline(quarantine_table="bad_rows")
    site.insert([site.wrong(day=5)])

    def killed(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Audit, "_keep_incident", killed)
    with pytest.raises(KeyboardInterrupt):
        site.run()
    assert site.query("SELECT id FROM bad_rows", site.warehouse) == []


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("name", ["sales", "other", "evidc_runs"])
def test_a_table_of_someone_else_is_never_written(sales, name):
    sales.create(table="other")
    with pytest.raises(UsageError, match="quarantine_table"):
        sales.check(quarantine_table=name)
