"""What the warehouses limit or bill, and the faults that only their drivers have."""

import json
import random
import re
import threading
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import dropwhile

import pytest
from upath import UPath

from evidc_airflow.errors import TransientError, UsageError
from evidc_airflow.state import PathStore
from tests.cloud.test_gate import START, day_of
from tests.servers import HOST

HOUSEKEEPING = re.compile(r"\s*(begin|commit|rollback|fetch|close|$)", re.IGNORECASE)
LOGIN = re.compile(r"ALTER SESSION SET autocommit|SELECT CURRENT_VERSION|(select|show) [a-z]")
"""What the driver and SQLAlchemy send as they connect: three or four statements."""


def statements(run):
    """A cursor's fetches are part of its query."""
    sent = (entry["sql"] for entry in run["sent"] if not HOUSEKEEPING.match(entry["sql"]))
    return list(dropwhile(LOGIN.match, sent))


def sales_of(day, count=100, app_pays=1):
    """With a segment and a nested field, so that every kind of rule is learned."""
    pick = random.Random(day)
    channels = pick.choices(["web", "app"], k=count)
    amounts = [round(pick.uniform(20, 40) * (app_pays if c == "app" else 1), 2) for c in channels]
    rows = zip(day_of(day, count), channels, amounts, strict=True)
    return [[*row, channel, {"rate": amount}] for row, channel, amount in rows]


def test_a_run_sends_few_statements(warehouse, tmp_path, record_property):
    columns = {"id": "integer", "zip": "integer", "city": "text", "loaded_at": "instant"}
    table = warehouse.create(**columns, channel="text", details="json")
    gate = {"cursor": "loaded_at", "key": "id", "state": str(tmp_path), "rules": ["not(t.id < 0)"]}

    def check(status, limit=None):
        for engine in ("local", "sql"):
            run = table.check(engine=engine, monitor=f"{table.name} {engine}", **gate)
            sent = statements(run)
            record_property(f"{status} {engine}", len(sent))
            assert run["status"] == status
            assert not limit or len(sent) <= limit, "\n".join(sql[:150] for sql in sent)
            assert not limit or sum("svv_columns" in sql for sql in sent) <= 1
        return run

    table.insert([row for day in range(8) for row in sales_of(day)])
    check("baseline")
    table.insert(sales_of(8))
    check("passed", 25)

    table.insert(sales_of(9, app_pays=100))
    next_day = f"CAST('2025-01-11 00:00:00+00:00' AS {warehouse.types['instant']})"
    copies = f"SELECT -1 - id, zip, city, {next_day}, channel, details FROM {table.name}"
    warehouse.sql(f"INSERT INTO {table.name} {copies}")
    failed = check("failed", 45)
    assert len(failed["blamed"]) == 1000
    assert re.search(r"Load 2025-01-10.*: details\['rate'\]", failed["log"])
    assert warehouse.audit(f"SELECT 1 FROM evidc_metrics WHERE run_key = '{failed['run_key']}'")


def commit_at_once(count):
    import sqlalchemy as sa

    from evidc_airflow.connections import open_engine
    from evidc_airflow.warehouse.audit import Audit
    from tests.audit.test_commit import assert_gates_commit_at_once

    with open_engine("warehouse") as engine:
        engine.pool = sa.QueuePool(engine.pool._creator, count, dialect=engine.dialect)
        if engine.dialect.name == "snowflake":  # Its stand-in is too slow for 50 to create them.
            Audit(engine, "at_once", "").upgrade()
        assert_gates_commit_at_once(engine, count, "at_once")


@pytest.mark.parametrize(("name", "count"), [("snowflake", 50), ("redshift", 10)])
def test_new_monitors_commit_at_once(stand_ins, name, count):
    warehouse = stand_ins(name)
    warehouse.airflow.call(commit_at_once, count, env=warehouse.env)
    if name == "snowflake":
        assert '"refused": true' in warehouse.journal.read_text(), "Its limit was never reached."


def read_the_report(monitor):
    from evidc_airflow.connections import open_engine
    from evidc_airflow.report import render_report
    from evidc_airflow.report.reader import read_audit
    from evidc_airflow.report.status import read_statuses

    with open_engine("warehouse") as engine, read_audit(engine, None) as reader:
        assert monitor in [status.run.monitor for status in read_statuses(reader)]
        return render_report(engine, monitor)


def prune_and_forget(monitor):
    from evidc_airflow.connections import open_engine
    from evidc_airflow.warehouse.retention import forget, prune

    with open_engine("warehouse") as engine:
        deleted = prune(engine, None, datetime(2999, 1, 1), monitor), forget(engine, None, monitor)
    return [counts["evidc_runs"] for counts in deleted]


@pytest.mark.parametrize("warehouse", ["snowflake", "redshift"], indirect=True)
def test_the_audit_tables_are_read_pruned_and_forgotten_there(warehouse):
    table = warehouse.create(id="integer")
    table.insert([[1], [2]])
    for _ in range(2):
        table.check(rules=["unique(id)"])
    table.insert([[2]])
    monitor = table.check(rules=["unique(id)"])["monitor"]
    start = warehouse.journal.stat().st_size
    assert "same id" in warehouse.airflow.call(read_the_report, monitor, env=warehouse.env)
    runs = warehouse.airflow.call(prune_and_forget, monitor, env=warehouse.env)
    warehouse.note_statements(start)
    assert runs == [1, 2]


def queries_for(table, rules):
    from evidc_airflow.connections import open_engine
    from evidc_airflow.core import Rule
    from evidc_airflow.engines.sql import violation_queries

    with open_engine("warehouse") as engine:
        return violation_queries(engine, table, list(map(Rule.parse, rules)), "loaded_at")


def test_the_queries_for_analysts_run(warehouse):
    table = warehouse.create(id="integer", zip="integer", city="text", loaded_at="instant")
    table.insert([[n, 7, f"City {n // 2}", START] for n in (1, 2, 2)])
    rules = ["fd(zip -> city)", "volume()", "known(city)", "level(city)", "by_key(id, zip)"]
    rules += ["no_copies()", "fresh(loaded_at, '1d')", f"references(zip -> {table.name}.id)"]
    queries = warehouse.airflow.call(queries_for, table.name, rules, env=warehouse.env)
    start = warehouse.journal.stat().st_size
    found = [warehouse.sql(re.sub("(?m)^--.*", "", query).strip()) for query in queries]
    warehouse.note_statements(start)
    assert list(map(len, found)) == [4, 1, 2, 1, 1, 1, 1, 3]


def dropped_connection():
    from evidc_airflow.connections import open_engine
    from evidc_airflow.errors import EviDCError
    from evidc_airflow.warehouse.faults import translated

    with open_engine("warehouse") as engine:
        try:
            with translated(engine, "read"), engine.connect() as opened:
                driver = opened.connection.driver_connection
                if engine.dialect.name == "redshift":
                    process = opened.exec_driver_sql("SELECT pg_backend_pid()").scalar()
                    with engine.connect() as other:
                        other.exec_driver_sql(f"SELECT pg_terminate_backend({process}, 60000)")
                else:
                    driver._server_session_keep_alive = True  # The stand-in cannot log out.
                    driver.close()
                opened.exec_driver_sql("SELECT 1")
        except EviDCError as error:
            with engine.connect() as opened:
                return type(error).__name__, opened.exec_driver_sql("SELECT 2").scalar()


@pytest.mark.parametrize("name", ["snowflake", "redshift"])
def test_a_dropped_connection_is_retried_on_a_new_one(stand_ins, name):
    warehouse = stand_ins(name)
    assert warehouse.airflow.call(dropped_connection, env=warehouse.env) == ("TransientError", 2)


@pytest.mark.parametrize(
    ("reason", "tries", "advice"),
    [
        ("tableUnavailable", 2, "run it again"),
        ("quotaExceeded", 2, "run it again"),
        ("responseTooLarge", 1, 'set engine to "sql"'),
        ("accessDenied", 1, "rights"),
    ],
)
def test_bigquerys_errors_are_sorted_by_their_reason(stand_ins, reason, tries, advice):
    table = stand_ins("bigquery").create(id="integer")
    run = table.run(where=f"'{reason}' > ''", retries=1)
    table.warehouse.sent = []
    assert (run.state, run.tries["check"]) == ("failed", tries)
    assert re.search(f"Could not read .*{advice}", run.log)


@pytest.mark.parametrize(
    ("status", "ours"), [(401, UsageError), (403, UsageError), (409, TransientError)]
)
def test_a_denial_by_gcs_is_not_retried(status, ours):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            body = json.dumps({"error": {"code": status, "message": "No."}})
            self.wfile.write(f"HTTP/1.0 {status} No\r\n\r\n{body}".encode())

        do_GET = do_POST

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        endpoint = f"http://{HOST}:{server.server_port}"
        try:
            bucket = UPath("gs://bucket/evidc", token="anon", endpoint_url=endpoint)
            with pytest.raises(ours, match="Cannot write state"):
                PathStore(bucket).write("monitor/file", b"state")
        finally:
            server.shutdown()
