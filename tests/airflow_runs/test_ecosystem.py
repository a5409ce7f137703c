"""Lineage and metrics, as their real consumers receive them."""

import json
import socket
from contextlib import suppress

import pytest

from dags.demo.local_airflow import Airflow
from tests.airflow_runs.conftest import Pipeline
from tests.orders import ZIP_DECIDES_CITY, Orders
from tests.servers import HOST


@pytest.fixture(scope="module")
def statsd():
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((HOST, 0))
        server.setblocking(False)
        yield server


@pytest.fixture(scope="module")
def airflow(tmp_path_factory, statsd):
    home = tmp_path_factory.mktemp("airflow")
    transport = {"type": "file", "log_file_path": str(home / "lineage.jsonl"), "append": True}
    env = {
        "AIRFLOW__OPENLINEAGE__TRANSPORT": json.dumps(transport),
        "AIRFLOW__METRICS__STATSD_ON": "True",
        "AIRFLOW__METRICS__STATSD_HOST": HOST,
        "AIRFLOW__METRICS__STATSD_PORT": str(statsd.getsockname()[1]),
        "AIRFLOW__METRICS__METRICS_ALLOW_LIST": "evidc",
    }
    with Airflow(home, tmp_path_factory.mktemp("dags"), env) as running:
        yield running


@pytest.fixture(scope="module")
def passed_then_failed(airflow, postgresql_server):
    with postgresql_server.database() as url:
        orders = Orders(url)
        pipeline = Pipeline(airflow, url).write(monitor="shop/orders")
        pipeline.run()
        orders.corrupt()
        pipeline.run()
        yield pipeline, orders


def test_openlineage_gets_assertions_on_success_and_on_failure(airflow, passed_then_failed):
    pipeline, orders = passed_then_failed
    lines = (airflow.home / "lineage.jsonl").read_text()
    assert "s3cret" not in lines
    events = map(json.loads, lines.splitlines())
    ours = {e["eventType"]: e for e in events if e["job"]["name"] == f"{pipeline.dag_id}.check"}
    for event, held, column in [("COMPLETE", True, None), ("FAIL", False, "city")]:
        (table,) = ours[event]["inputs"]
        assert table["namespace"] == f"postgres://{HOST}:{orders.url.port}"
        assert table["name"] == f"{orders.url.database}.public.orders"
        facet = table["inputFacets"]["dataQualityAssertions"]
        found = {a["assertion"]: (a["success"], a.get("column")) for a in facet["assertions"]}
        assert found["evidc_gate"] == (held, None)
        assert found[ZIP_DECIDES_CITY] == (held, column)
        assert found["not(t.order_id = s.order_id)"] == (True, None)


def test_metrics_are_sent_for_failed_runs_too(passed_then_failed, statsd):
    received = []
    with suppress(BlockingIOError):
        while True:
            received.append(statsd.recv(4096).decode())
    assert "airflow.evidc.failed.shop_orders:1|c" in received
    assert "airflow.evidc.blamed_rows.shop_orders:1|g" in received
    assert "airflow.evidc.delta_rows.shop_orders:30|g" in received
