"""Audit tables of format 1 are read as they are, and upgraded by the first run."""

import itertools
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from evidc_airflow import gate
from evidc_airflow.errors import UsageError
from evidc_airflow.report import render_report
from evidc_airflow.report.reader import read_audit
from evidc_airflow.report.status import read_statuses
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.migration import migrate
from evidc_airflow.warehouse.schema import FORMAT_VERSION, audit_tables
from tests.gate.faults import killed_at

SCRIPT = Path(__file__).parent / "format_1/warehouse.sql"


@pytest.fixture
def store_kind():
    return "files"


@pytest.fixture
def old(site, tmp_path):
    """The released tables and their rows, copied from SQLite into the site's database."""
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.executescript(SCRIPT.read_text())
    source, site.released = sa.create_engine(f"sqlite:///{tmp_path}/old.db"), sa.MetaData()
    site.released.reflect(source)
    with source.connect() as reading, site.audit.begin() as writing:
        for table in site.released.sorted_tables:
            rows = reading.execute(table.select()).mappings().all()
            for column in table.c:
                column.type = column.type.as_generic()
                if isinstance(column.type, sa.DateTime):
                    column.type = column.type.with_variant(
                        mysql.DATETIME(fsp=6), "mysql", "mariadb"
                    )
            table.indexes.clear()
            table.create(writing)
            writing.execute(table.insert(), rows)
    source.dispose()
    return site


def layout(site):
    with site.audit.connect() as connection:
        return {
            name: list(connection.execute(sa.text(f"SELECT * FROM {name} WHERE 1 = 0")).keys())
            for name in site.tables()
            if name.startswith("evidc_")
        }


def contents(site):
    """What the tables hold in the columns of format 1."""
    with site.audit.connect() as connection:
        tables = site.released.sorted_tables
        return {table.name: set(connection.execute(table.select())) for table in tables}


def upgrade(site):
    audit = Audit(site.audit, None, "listed")
    migrate(lambda: audit.transaction("upgrade"), audit_tables())


CURRENT = {table.name: table.c.keys() for table in audit_tables().all()}


def test_readers_leave_format_1_as_it_is(old):
    before = layout(old)
    rules = gate.current_rules(old.audit, "listed")
    assert [(rule["tier"], rule["shares"]) for rule in rules] == [
        ("declared", None),
        ("trusted", None),
        ("trusted", None),
    ]
    (failed,) = old.column(
        "SELECT run_key FROM evidc_runs WHERE status = 'failed' AND monitor = 'listed'"
    )
    assert "Rows with the same zip" in render_report(old.audit, "listed", run_key=failed)
    with read_audit(old.audit, None) as reader:
        assert [status.run.status for status in read_statuses(reader)] == ["accepted"] * 2
    assert layout(old) == before != CURRENT


def test_a_run_upgrades_the_tables_and_keeps_every_row(old):
    before, rules = contents(old), gate.current_rules(old.audit, "listed")
    assert old.check(monitor="new").status == "baseline"
    assert layout(old) == CURRENT
    after = contents(old)
    assert all(rows <= after[name] for name, rows in before.items())
    assert gate.current_rules(old.audit, "listed") == rules
    assert max(old.column("SELECT format_version FROM evidc_monitors")) == FORMAT_VERSION == 2


def test_runs_can_upgrade_at_the_same_time(old):
    before, start = contents(old), threading.Barrier(3)

    def racer(_):
        start.wait()
        upgrade(old)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(racer, range(3)))
    assert (layout(old), contents(old)) == (CURRENT, before)


def test_an_upgrade_that_is_killed_is_readable_and_finished_by_the_next(old):
    before, rules, seen = contents(old), gate.current_rules(old.audit, "listed"), []
    for step in itertools.count(1, 3):
        if not killed_at(old, step, lambda: upgrade(old)):
            break
        assert gate.current_rules(old.audit, "listed") == rules
        seen.append(str(layout(old)))
    assert len(set(seen)) > 2
    assert (layout(old), contents(old)) == (CURRENT, before)


@pytest.mark.on("sqlite")
def test_an_upgrade_without_the_right_says_so(old):
    old.audit = sa.create_engine(f"sqlite:///file:{old.url.database}?mode=ro&uri=true")
    with pytest.raises(UsageError, match=r"create or upgrade the audit tables.*may write"):
        old.run(monitor="new")
