"""What the warehouses limit or bill, and the faults that only their drivers have."""

import re
from itertools import dropwhile

import pytest

from tests.cloud.test_gate import day_of

HOUSEKEEPING = re.compile(r"\s*(begin|commit|rollback|fetch|close|$)", re.IGNORECASE)
LOGIN = re.compile(r"ALTER SESSION SET autocommit|SELECT CURRENT_VERSION|(select|show) [a-z]")
"""What the driver and SQLAlchemy send as they connect: three or four statements."""


def statements(run):
    """A cursor's fetches are part of its query."""
    sent = (entry["sql"] for entry in run["sent"] if not HOUSEKEEPING.match(entry["sql"]))
    return list(dropwhile(LOGIN.match, sent))


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_run_sends_few_statements(warehouse, engine, tmp_path):
    table = warehouse.create(id="integer", zip="integer", city="text", loaded_at="instant")
    gate = {"engine": engine, "cursor": "loaded_at", "key": "id", "state": str(tmp_path)}
    gate["rules"] = ["not(t.id < 0)"]
    table.insert([row for day in range(12) for row in day_of(day)])
    table.check(**gate)
    table.insert(day_of(12))
    clean = table.check(**gate)
    assert clean["status"] == "passed"
    assert len(statements(clean)) <= 25, "\n".join(s[:150] for s in statements(clean))

    table.insert([[-1 - place, *row[1:]] for place, row in enumerate(day_of(13, 1000))])
    failed = table.check(**gate)
    assert (failed["status"], len(failed["blamed"])) == ("failed", 1000)
    assert len(statements(failed)) <= 45, "\n".join(s[:150] for s in statements(failed))


def commit_at_once(count):
    import sqlalchemy as sa

    from evidc_airflow.connections import open_engine
    from tests.audit.test_commit import assert_gates_commit_at_once

    with open_engine("warehouse") as engine:
        engine.pool = sa.NullPool(engine.pool._creator, dialect=engine.dialect)
        assert_gates_commit_at_once(engine, count, "at_once")


@pytest.mark.parametrize(("name", "count"), [("snowflake", 50), ("redshift", 10)])
def test_new_monitors_commit_at_once(stand_ins, name, count):
    warehouse = stand_ins(name)
    warehouse.airflow.call(commit_at_once, count, env=warehouse.env)


def read_the_report(monitor):
    from evidc_airflow.connections import open_engine
    from evidc_airflow.report import render_report
    from evidc_airflow.report.reader import read_audit
    from evidc_airflow.report.status import read_statuses

    with open_engine("warehouse") as engine, read_audit(engine, None) as reader:
        assert monitor in [status.run.monitor for status in read_statuses(reader)]
        return render_report(engine, monitor)


@pytest.mark.parametrize("warehouse", ["snowflake", "redshift"], indirect=True)
def test_the_report_reads_the_audit_tables_there(warehouse):
    table = warehouse.create(id="integer")
    table.insert([[1], [2]])
    table.check(rules=["unique(id)"])
    table.insert([[2]])
    monitor = table.check(rules=["unique(id)"])["monitor"]
    start = warehouse.journal.stat().st_size
    assert "same id" in warehouse.airflow.call(read_the_report, monitor, env=warehouse.env)
    warehouse.note_statements(start)


def dropped_connection():
    from evidc_airflow.connections import open_engine
    from evidc_airflow.errors import EviDCError
    from evidc_airflow.warehouse.faults import translated

    with open_engine("warehouse") as engine:
        try:
            with translated(engine, "read"), engine.connect() as opened:
                driver = opened.connection.driver_connection
                driver._server_session_keep_alive = True  # Snowflake's stand-in cannot log out.
                driver.close()
                opened.exec_driver_sql("SELECT 1")
        except EviDCError as error:
            with engine.connect() as opened:
                return type(error).__name__, opened.exec_driver_sql("SELECT 2").scalar()


@pytest.mark.parametrize("name", ["snowflake", "redshift"])
def test_a_dropped_connection_is_retried_on_a_new_one(stand_ins, name):
    warehouse = stand_ins(name)
    assert warehouse.airflow.call(dropped_connection, env=warehouse.env) == ("TransientError", 2)


def test_bigquerys_errors_are_sorted_by_their_reason():
    import sqlalchemy as sa
    from google.api_core.exceptions import BadRequest, Forbidden

    from evidc_airflow.errors import TransientError, UsageError
    from evidc_airflow.warehouse.faults import translate

    def ours(kind, reason):
        error = kind(f"It failed; reason: {reason}", errors=[{"reason": reason}])
        return translate(sa.create_engine("sqlite://"), "read", error)

    assert isinstance(ours(BadRequest, "tableUnavailable"), TransientError)
    assert isinstance(error := ours(Forbidden, "responseTooLarge"), UsageError)
    assert 'set engine to "sql"' in str(error)
