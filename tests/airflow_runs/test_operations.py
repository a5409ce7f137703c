"""Real task runs that are killed, time out, or meet a pooler or a server's limits."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from tests.airflow_runs.conftest import Pipeline, connection
from tests.orders import Orders

# Conditions that take an hour or more, on the one row that is new.
ENDLESS = {
    "postgresql": "pg_sleep(3600) IS NOT NULL",
    "mariadb": "sleep(3600) = 0",
    "duckdb": "(SELECT sum(hash(i)) FROM range(10000000000000) AS t(i)) > 0",
    "sqlite": "(WITH RECURSIVE t(i) AS (SELECT 1 UNION ALL SELECT i FROM t) SELECT sum(i) FROM t)",
}
SLEEPERS = {
    "postgresql": "SELECT pid FROM pg_stat_activity "
    "WHERE wait_event = 'PgSleep' AND datname = current_database()",
    "mariadb": "SELECT id FROM information_schema.processlist "
    "WHERE state = 'User sleep' AND db = database()",
}
WITH_TIMEOUT = """
    EviDCOperator(task_id="check", execution_timeout=timedelta(seconds=2), **GATE)
"""
# Airflow's task runner answers SIGTERM so, but not in the process of dag.test().
KILLABLE = """
    import signal

    def listen(context):
        signal.signal(signal.SIGTERM, lambda *_: context["ti"].task.on_kill())

    EviDCOperator(task_id="check", pre_execute=listen, **GATE)
"""
SLOW_SPARK_VIEW = """
    import signal

    def listen(context):
        from pyspark.sql import SparkSession

        signal.signal(signal.SIGTERM, lambda *_: context["ti"].task.on_kill())
        spark = SparkSession.builder.master("local[1]").config(map={
            "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"
        }).getOrCreate()
        endless = "SELECT sum(hash(id)) AS total FROM range(0, 1000000000000000, 1, 1)"
        spark.sql(f"CREATE TEMPORARY VIEW endless AS {endless}")

    EviDCOperator(task_id="check", pre_execute=listen, **GATE)
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def killed(pipeline, is_busy):
    process = pipeline.airflow.call(os.getpid)
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(pipeline.run)
        wait_until(lambda: running.done() or is_busy())
        os.kill(process, signal.SIGTERM)
        return running.result()


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_time_out_stops_the_query(airflow, database_url, dialect, engine):
    orders, pipeline = Orders(database_url), Pipeline(airflow, database_url)
    assert pipeline.write(engine=engine).run().state == "success"
    run = pipeline.write(WITH_TIMEOUT, engine=engine, where=ENDLESS[dialect]).run()
    assert run.state == "failed"
    assert "Process timed out" in run.log  # DuckDB swallows the exception itself
    assert orders.column("SELECT status FROM evidc_runs") == ["baseline"]
    if dialect in SLEEPERS:
        wait_until(lambda: not orders.query(SLEEPERS[dialect]))


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_killed_task_cancels_its_query_and_commits_nothing(
    airflow, database_url, dialect, engine
):
    orders, pipeline = Orders(database_url), Pipeline(airflow, database_url)
    pipeline.write(engine=engine).run()
    pipeline.write(KILLABLE, engine=engine, where=ENDLESS[dialect])
    run = killed(pipeline, lambda: orders.query(SLEEPERS[dialect]))
    assert run.state == "failed"
    assert "The run was stopped" in run.log
    assert orders.query("SELECT status, revision FROM evidc_runs") == [("baseline", 1)]
    wait_until(lambda: not orders.query(SLEEPERS[dialect]))


@pytest.mark.on("postgresql")
def test_a_task_that_is_killed_within_its_commit_leaves_none_of_it(airflow, database_url):
    orders, pipeline = Orders(database_url), Pipeline(airflow, database_url)
    pipeline.run()
    orders.load()
    with orders.engine.begin() as blocker:
        blocker.exec_driver_sql("LOCK evidc_runs IN EXCLUSIVE MODE")
        waiting = "SELECT pid FROM pg_locks WHERE NOT granted"
        run = killed(pipeline.write(KILLABLE), lambda: orders.query(waiting))
    assert run.state == "failed"
    assert orders.column("SELECT revision FROM evidc_monitors") == [1]
    assert pipeline.run().returned()["delta_rows"] == 30


def spark_jobs_left():
    from pyspark.sql import SparkSession

    spark = SparkSession.active()
    try:
        wait_until(lambda: not spark.sparkContext.statusTracker().getActiveJobsIds())
    finally:
        spark.stop()


def test_a_killed_task_cancels_its_spark_job(pipeline, orders, tmp_path):
    started = tmp_path / "events"
    started.mkdir()
    logged = f'"spark.eventLog.enabled": "true", "spark.eventLog.dir": "{started}", '
    logged += '"spark.eventLog.compress": "false", "spark.ui.enabled"'
    body = SLOW_SPARK_VIEW.replace('"spark.ui.enabled"', logged)
    pipeline.write(body, table="spark:endless", engine="spark", cursor=None)

    def has_a_job():
        files = (file for file in started.rglob("*") if file.is_file())
        return any(b"SparkListenerJobStart" in file.read_bytes() for file in files)

    run = killed(pipeline, has_a_job)
    pipeline.airflow.call(spark_jobs_left)
    assert "The run was stopped" in run.log
    assert orders.tables() == ["orders"]


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_runs_share_one_session_behind_pgbouncer(airflow, new_database, pgbouncer_server, engine):
    orders = Orders(new_database("postgresql"))
    pipeline = Pipeline(airflow, orders.url.set(port=pgbouncer_server.url.port))
    pipeline.write(engine=engine, rules=["references(zip -> orders.zip)"])
    statuses = [pipeline.run().returned()["status"]]
    for load in (orders.load, orders.corrupt):
        load()
        statuses.append(pipeline.run().returned()["status"])
    assert statuses == ["baseline", "passed", "failed"]


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_slow_read_outlasts_the_servers_limits_on_idle_sessions(airflow, new_database, engine):
    orders = Orders(new_database("postgresql"))
    with orders.engine.begin() as opened:
        opened.exec_driver_sql(  # A session's first read of it takes 3 seconds.
            "CREATE VIEW slow AS SELECT orders.* FROM orders, pg_sleep(coalesce(nullif("
            "current_setting('test.sleep', true), ''), set_config('test.sleep', '0', false) || '3')"
            "::int)"
        )
    pipeline = Pipeline(airflow, orders.url).write(table="slow", engine=engine)
    limits = "-c idle_in_transaction_session_timeout=2s -c idle_session_timeout=2s"
    pipeline.env["AIRFLOW_CONN_WAREHOUSE"] = connection(orders.url, options=limits)
    run = pipeline.run()
    assert run.returned()["status"] == "baseline"
    assert "without ADBC" not in run.log


def test_an_audit_user_who_may_not_write_is_refused_before_the_table_is_read(airflow, new_database):
    orders = Orders(new_database("postgresql"))
    role = f"reader_{orders.url.database}"
    with orders.engine.begin() as opened:
        opened.execute(sa.text(f"CREATE ROLE {role} LOGIN PASSWORD 'made up'"))
    pipeline = Pipeline(airflow, orders.url.set(username=role, password="made up"))
    run = pipeline.write(retries=1).run()
    assert run.tries["check"] == 1
    assert "Could not write the audit tables (permission denied" in run.log
