"""Audit tables of formats 1 and 2 are read as they are, and upgraded by the first run."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.errors import UsageError
from evidc_airflow.report import render_report
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.incidents import open_incidents
from evidc_airflow.warehouse.retention import forget
from evidc_airflow.warehouse.schema import FORMAT_VERSION, audit_tables
from evidc_airflow.warehouse.stored_settings import read_settings
from tests.audit.commits import commit, rows_of
from tests.audit.older import copy_released
from tests.gate.faults import killed_at

CURRENT = {table.name: table.c.keys() for table in audit_tables().all()}
INCIDENTS = {
    1: [("listed", "accepted"), ("sketched", "accepted")],
    2: [
        ("batches", "accepted"),
        ("cached", "accepted"),
        ("cached", None),
        ("listed", "accepted"),
        ("sketched", "accepted"),
        ("sql", "accepted"),
    ],
}
in_both_formats = pytest.mark.parametrize("version", [1, 2])


@pytest.fixture
def version():
    return 1


@pytest.fixture
def old(site, version):
    site.released = copy_released(version, site.audit)
    return site


def layout(site):
    with site.audit.connect() as connection:
        return {
            name: list(connection.execute(sa.text(f"SELECT * FROM {name} WHERE 1 = 0")).keys())
            for name in site.tables()
            if name.startswith("evidc_")
        }


def contents(site):
    """What the tables hold in their released columns, but for the number of the format."""
    with site.audit.connect() as connection:
        return {
            table.name: set(
                connection.execute(sa.select(*(c for c in table.c if c.name != "format_version")))
            )
            for table in site.released.sorted_tables
        }


def upgrade(site):
    Audit(site.audit, None, "listed").upgrade()


def incidents(site):
    return site.query("SELECT monitor, resolution FROM evidc_incidents ORDER BY monitor, opened_at")


@in_both_formats
def test_readers_leave_older_tables_as_they_are(old, version):
    before, audit = layout(old), Audit(old.audit, None, "listed")
    assert "trusted" in {rule["tier"] for rule in gate.current_rules(old.audit, "listed")}
    (failed,) = old.column(
        "SELECT run_key FROM evidc_runs WHERE status = 'failed' AND monitor = 'listed'"
    )
    assert "Rows with the same zip" in render_report(old.audit, "listed", run_key=failed)
    assert read_settings(audit.last_run()) is None
    with audit.transaction("read") as connection:
        assert list(open_incidents(connection, audit.layout())) == ["cached"] * (version == 2)
    assert layout(old) == before != CURRENT


@in_both_formats
def test_a_run_upgrades_the_tables_and_keeps_every_row(old, version):
    before, rules = contents(old), gate.current_rules(old.audit, "listed")
    commit(old.audit, "new", "baseline")
    assert layout(old) == CURRENT
    after = contents(old)
    assert all(rows <= after[name] for name, rows in before.items())
    assert gate.current_rules(old.audit, "listed") == rules
    assert set(old.column("SELECT format_version FROM evidc_monitors")) == {FORMAT_VERSION} == {3}
    assert incidents(old) == INCIDENTS[version]


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("version", [2])
def test_an_incident_from_before_the_upgrade_goes_on_and_closes(old):
    last = commit(old.audit, "cached", "failed", day=9000)
    commit(old.audit, "cached", "passed", day=9001)
    (incident,) = (row for row in rows_of(old.audit, "incidents") if row["last_run_key"] == last)
    assert (incident["failed_runs"], incident["resolution"]) == (2, "fixed")


def test_runs_can_upgrade_at_the_same_time(old):
    before, start = contents(old), threading.Barrier(3)

    def racer(_):
        start.wait()
        upgrade(old)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(racer, range(3)))
    assert (layout(old), contents(old), incidents(old)) == (CURRENT, before, INCIDENTS[1])


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_an_upgrade_that_is_killed_is_readable_and_finished_by_the_next(old):
    before, rules, seen = contents(old), gate.current_rules(old.audit, "listed"), []
    for step in itertools.count(1, 3):
        if not killed_at(old, step, lambda: upgrade(old)):
            break
        assert gate.current_rules(old.audit, "listed") == rules
        seen.append(str(layout(old)))
    assert len(set(seen)) > 2
    assert (layout(old), contents(old), incidents(old)) == (CURRENT, before, INCIDENTS[1])


@pytest.mark.on("sqlite")
def test_an_upgrade_without_the_right_says_so(old):
    old.audit = sa.create_engine(f"sqlite:///file:{old.url.database}?mode=ro&uri=true")
    with pytest.raises(UsageError, match=r"create or upgrade the audit tables.*may write"):
        commit(old.audit, "new", "baseline")


@pytest.mark.on("sqlite")
def test_a_newer_format_is_refused_for_every_monitor(old):
    old.sql("UPDATE evidc_monitors SET format_version = 4 WHERE monitor = 'listed'")
    before = layout(old), contents(old)
    for act in (lambda: old.run(monitor="new"), lambda: forget(old.audit, None, "sketched")):
        with pytest.raises(UsageError, match=r"format 4.*upgrade evidc-airflow"):
            act()
    assert (layout(old), contents(old)) == before
