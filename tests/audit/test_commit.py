"""What a commit stores, and that it gets through once and only once."""

import random
import threading
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import pytest
import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.errors import TransientError, UsageError
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.stored_settings import read_settings
from tests import servers
from tests.audit.commits import commit, night, rows_of
from tests.gate.site import ForgetfulStore, Site


def at_once(count, work):
    start = threading.Barrier(count)

    def racer(number):
        start.wait()
        return work(number)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(racer, range(count)))


def assert_gates_commit_at_once(audit, count, schema):
    """New monitors, of which every fifth fails. Also run on the cloud warehouses' stand-ins."""
    ready, really = threading.Barrier(count), Audit.commit

    def together(*arguments, **options):
        ready.wait()
        really(*arguments, **options)

    def check(number):
        site = Site(sa.make_url("sqlite://"), ForgetfulStore())
        site.audit = audit
        site.create()
        site.create(table="staged")
        site.insert(site.sales(2, amount=1 if number % 5 else -1), "staged")
        settings = {"rules": ["not(t.amount < 0)"], "staging_table": "staged"}
        try:
            return site.run(monitor=f"m{number}", audit_schema=schema, **settings).summary
        except BaseException:
            ready.abort()
            raise

    with mock.patch.object(Audit, "commit", together):
        runs = at_once(count, check)
    assert [n for n, run in enumerate(runs) if run["status"] == "failed"] == [*range(0, count, 5)]
    for table, size in {
        "runs": lambda run: 1,
        "monitors": lambda run: 1,
        "findings": lambda run: run["findings"],
        "violations": lambda run: run["blamed_rows"],
        "incidents": lambda run: run["status"] == "failed",
        "checkpoints": lambda run: run["status"] != "failed",
        "rules": lambda run: run["status"] != "failed",
    }.items():
        stored = Counter(row["monitor"] for row in rows_of(audit, table, schema))
        assert stored and stored == Counter({run["monitor"]: size(run) for run in runs}), table


@pytest.mark.on("postgresql")
def test_fifty_gates_commit_at_once_where_there_is_not_even_a_schema(database_url):
    options = "-c default_transaction_isolation=serializable"
    engine = sa.create_engine(database_url, pool_size=50, connect_args={"options": options})
    assert_gates_commit_at_once(engine, 50, "quality")
    engine.dispose()


@pytest.mark.on("sqlite", "postgresql", "mariadb")  # on DuckDB, whole runs queue for the file
def test_failed_runs_that_commit_at_once_share_one_incident(site):
    commit(site.audit, "sales", "baseline")
    at_once(4, lambda _: commit(site.audit, "sales", "failed"))
    assert site.query("SELECT failed_runs, closed_at FROM evidc_incidents") == [(4, None)]


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("status", ["passed", "failed"])
@pytest.mark.parametrize("has_committed", [True, False])
def test_a_commit_whose_answer_is_lost_is_recorded_once(site, monkeypatch, status, has_committed):
    commit(site.audit, "sales", "baseline")
    really, writing = site.audit.dialect.do_commit, []

    def lose_the_answer(connection):
        if writing != ["once"]:
            return really(connection)
        writing.append("lost")
        if has_committed:
            really(connection)
        raise site.audit.dialect.dbapi.OperationalError("server closed the connection unexpectedly")

    monkeypatch.setattr(site.audit.dialect, "do_commit", lose_the_answer)
    key = commit(site.audit, "sales", status, also=lambda _: writing.append("once"))
    assert "lost" in writing
    assert site.column(f"SELECT status FROM evidc_runs WHERE run_key = '{key}'") == [status]
    assert site.column("SELECT failed_runs FROM evidc_incidents") == [1] * (status == "failed")


@pytest.mark.on("sqlite")
def test_a_fault_that_stays_is_given_up_on_with_nothing_written(site):
    attempts = []

    def fail(_):
        attempts.append(1)
        raise TransientError("The line is down; run it again.")

    with pytest.raises(TransientError, match="line is down"):
        commit(site.audit, "sales", "failed", also=fail)
    assert (len(attempts), rows_of(site.audit, "runs")) == (3, [])


def test_metrics_keep_their_order_and_an_endless_limit_is_null(site):
    metrics = [{"observed": 2.5, "upper_limit": float("inf")}, {"observed": float("nan")}]
    key = commit(site.audit, "sales", "baseline", metrics=metrics)
    query = "SELECT run_key, observed, upper_limit FROM evidc_metrics ORDER BY seq"
    assert site.query(query) == [(key, 2.5, None), (key, None, None)]


@pytest.mark.on("sqlite")
def test_a_failed_run_keeps_its_settings_with_the_rules_of_its_file(site, tmp_path):
    (file := tmp_path / "rules.yaml").write_text("- {rule: unique(id), name: né, tolerance: 1%}")
    settings = gate.Settings(
        table="sales",
        key=["id", "day"],
        segment_by=[],
        learn=[],
        rules={"rule": "not(t.city = 'it''s')", "severity": "warn"},
        rules_file=file,
    )
    many = replace(settings, rules=[f"not(t.amount = {n})" for n in range(1000)])
    audit = Audit(site.audit, None, "sales")
    for day, given in enumerate((settings, many), 1):
        commit(site.audit, "sales", "failed", day, settings=given)
        stored = gate.Settings(**read_settings(audit.last_failed_run()))
        assert stored.with_rules_read() == given.with_rules_read()

    too_long = replace(settings, where=random.Random(1).randbytes(70_000).hex())
    commit(site.audit, "sales", "failed", 3, settings=too_long)
    assert read_settings(audit.last_failed_run()) is None
    commit(site.audit, "sales", "passed", 4, settings=settings)
    assert audit.last_failed_run() is None


@pytest.mark.on("postgresql", "mariadb", "duckdb")
def test_a_run_creates_a_missing_schema_and_a_reader_does_not(site, caplog):
    schema = f"Quality {uuid.uuid4().hex[:6]}"
    site.create()
    site.insert(site.sales(5))
    with pytest.raises(UsageError, match=f'no schema "{schema}". Run a check first'):
        gate.current_rules(site.audit, "sales", schema)
    site.run(audit_schema=schema, task=gate.RunInfo(logical_date=night(1)))
    assert [run["logical_date"] for run in rows_of(site.audit, "runs", schema)] == [night(1)]
    assert f'Created the schema "{schema}"' in caplog.text


@pytest.mark.on("sqlite", "postgresql")
def test_a_schema_that_cannot_be_created_is_named_before_any_work(site):
    site.create()
    if site.dialect == "postgresql":
        user = f"reader_{uuid.uuid4().hex[:8]}"
        servers.Server(site.url).execute(f"CREATE ROLE {user} LOGIN PASSWORD 'made-up'")
        site.audit = sa.create_engine(site.url.set(username=user, password="made-up"))
    schema = "publik" if site.dialect == "postgresql" else "maine"
    with pytest.raises(UsageError, match=f'no schema "{schema}", and this.*Did you mean'):
        site.run(audit_schema=schema, table="never read")
