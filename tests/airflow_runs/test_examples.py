"""The DAGs in dags/, and the demo, on the real flights."""

import email
import json
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import sqlalchemy as sa
from aiosmtpd.controller import Controller

from dags.demo import DAGS, story
from dags.demo.local_airflow import Airflow
from tests import servers
from tests.airflow_runs.conftest import connection

CORRUPT = {"corrupt": True}


@pytest.fixture(scope="module")
def warehouse(postgresql_server):
    with postgresql_server.database() as url:
        yield sa.create_engine(url, poolclass=sa.NullPool)


@pytest.fixture(scope="module")
def airflow(tmp_path_factory, warehouse):
    env = {
        "AIRFLOW_CONN_WAREHOUSE": connection(warehouse.url),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": "True",
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
    }
    with Airflow(tmp_path_factory.mktemp("airflow"), DAGS, env) as running:
        yield running


def count(warehouse, rows):
    with warehouse.connect() as opened:
        return opened.scalar(sa.text(f"SELECT count(*) FROM {rows}"))


def asset_events():
    from airflow.models.asset import AssetDagRunQueue, AssetEvent
    from airflow.utils.session import create_session

    with create_session() as session:
        queued = session.scalars(sa.select(AssetDagRunQueue.target_dag_id)).all()
        return session.scalars(sa.select(AssetEvent.extra)).all(), set(queued)


def answer(choice):
    """Wait for the open question, and answer it through the REST API, as the UI's button does."""
    from airflow.api_fastapi.app import cached_app
    from fastapi.testclient import TestClient

    client = TestClient(cached_app(apps="core"))
    client.headers["Authorization"] = "Bearer " + client.get("/auth/token").json()["access_token"]
    runs = "/api/v2/dags/approve_and_accept/dagRuns"
    for _ in range(600):
        waiting = client.get(f"{runs}/~/hitlDetails?response_received=false").json()
        for question in waiting.get("hitl_details", []):
            task = question["task_instance"]
            if task["state"] != "running":
                url = f"{runs}/{task['dag_run_id']}/taskInstances/approve/-1/hitlDetails"
                client.patch(url, json={"chosen_options": [choice]}).raise_for_status()
                return question["body"]
        time.sleep(0.2)
    raise TimeoutError("no approval was asked for")


def test_only_checked_loads_reach_the_consumer(airflow):
    baseline = airflow.run("flights_gate")
    failed = airflow.run("flights_gate", conf=CORRUPT)
    assert failed.states == {"load": "success", "check": "failed", "publish": "upstream_failed"}
    assert airflow.call(asset_events) == ([baseline.returned()], {"flights_consumer"})
    assert airflow.run("flights_consumer").returned("announce").startswith("13016 new flights")


def test_write_audit_publish_keeps_bad_rows_out_of_the_target(airflow, warehouse):
    assert airflow.run("write_audit_publish").state == "success"
    failed = airflow.run("write_audit_publish", conf=CORRUPT)
    findings = failed.xcoms["check"]["evidc_findings"]
    assert failed.state == "failed"
    assert [f["column"] for f in findings if f["severity"] == "fail"] == ["air_time"]
    assert count(warehouse, "audited_flights") == 13016

    fixed = airflow.run("write_audit_publish")
    assert fixed.returned()["delta_rows"] == fixed.returned("load") == 963
    assert count(warehouse, "audited_flights") == 13016 + 963
    assert count(warehouse, "staged_flights") == 0


def test_many_tables_each_have_their_own_monitor(airflow):
    airflow.run("many_tables")
    run = airflow.run("many_tables")
    assert run.state == "success"
    for index, table in enumerate(["flights_ewr", "flights_jfk", "flights_lga"]):
        summary = run.returned(f"check[{index}]")
        assert (summary["monitor"], summary["status"]) == (table, "passed")
        assert summary["delta_rows"] == run.returned(f"load[{index}]")


def test_a_failed_load_is_published_only_after_approval(airflow, warehouse):
    clean = airflow.run("approve_and_accept")
    assert (clean.states["approve"], clean.states["publish"]) == ("skipped", "success")

    with Airflow(airflow.home, DAGS, airflow.env) as person, ThreadPoolExecutor() as background:
        for choice, state, days in [("Reject", "failed", 14), ("Approve", "success", 15)]:
            question = background.submit(person.call, answer, choice)
            run = airflow.run("approve_and_accept", conf=CORRUPT)
            assert "air_time" in question.result()
            assert run.state == state
            assert count(warehouse, "published_days WHERE table_name = 'approved_flights'") == days
    assert run.returned("accept")["status"] == "accepted"


def test_the_demo_blames_the_corrupted_rows_over_an_earlier_demo(tmp_path, capsys):
    (tmp_path / "warehouse.db").write_text("left by an earlier run")
    story.main(tmp_path)
    output = capsys.readouterr().out
    assert "check failed, publish upstream_failed" in output
    assert str(tmp_path / "warehouse.db") in output
    with closing(sqlite3.connect(tmp_path / "warehouse.db")) as database:
        blamed = database.execute(
            "SELECT DISTINCT row_key FROM evidc_violations JOIN evidc_findings "
            f"USING (run_key, finding) WHERE run_key = {story.FAILED_RUN} AND severity = 'fail'"
        ).fetchall()
        wrong = database.execute(
            "SELECT flight_id FROM flights "
            "WHERE flight_date = '2013-10-18' AND origin = 'LGA' AND air_time IS NOT NULL"
        ).fetchall()
        incidents = database.execute("SELECT resolution FROM evidc_incidents ORDER BY opened_at")
        assert incidents.fetchall() == [("fixed",), (None,)]
    assert "its usual size where origin is 'LGA'" in output
    assert {int(key) for (key,) in blamed} == {key for (key,) in wrong}


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content))
        return "250 OK"


def test_a_failed_gate_mails_its_findings_and_a_link_to_its_tab(airflow):
    server = Controller(mailbox := Mailbox(), hostname=servers.HOST, port=servers.free_port())
    fields = {"conn_type": "smtp", "host": servers.HOST, "port": server.port}
    fields["extra"] = {"disable_ssl": True, "disable_tls": True}
    env = {"AIRFLOW_CONN_SMTP_DEFAULT": json.dumps(fields)}
    server.start()
    try:
        assert airflow.run("alerts", conf={"corrupt": False}, env=env).state == "success"
        run = airflow.run("alerts", conf=CORRUPT, env=env)
    finally:
        server.stop()
    assert len(mailbox) == 1, run.log[-3000:]
    (html,) = (part.get_payload(decode=True).decode() for part in mailbox[0].get_payload())
    assert mailbox[0]["Subject"] == "mailed_flights failed its gate"
    assert "Load 2013-10-15: air_time is" in html
    assert '/tasks/check/plugin/task-data-rules"' in html
