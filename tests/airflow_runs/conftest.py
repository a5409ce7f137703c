import json
import shutil
import uuid

import pytest

from dags.demo.local_airflow import Airflow
from tests.orders import Orders

DAG_FILE = """
from datetime import timedelta

from airflow.sdk import DAG, Asset, ObjectStoragePath, task

from evidc_airflow import EviDCOperator
from evidc_airflow.core import Rule

GATE = {gate!r}

with DAG({dag_id!r}, params={params!r}, default_args={{"retry_delay": timedelta(0)}}):
{body}
"""
ONE_GATE = """
    EviDCOperator(task_id="check", **GATE) >> task(lambda: None, task_id="publish")()
"""


def connection(url, **extra):
    """An Airflow connection, as JSON, to the database of a SQLAlchemy URL."""
    backend = url.get_backend_name()
    if backend in ("sqlite", "duckdb"):
        return json.dumps({"conn_type": backend, "host": url.database, "extra": extra})
    return json.dumps(
        {
            "conn_type": {"postgresql": "postgres"}.get(backend, backend),
            "host": url.host,
            "port": url.port,
            "login": url.username,
            "password": url.password,
            "schema": url.database,
            "extra": extra,
        }
    )


class Pipeline:
    """A DAG file that gates `orders`. Writing it again changes the DAG, as a user's edit would."""

    def __init__(self, airflow, url):
        self.airflow = airflow
        self.dag_id = f"orders_{uuid.uuid4().hex[:8]}"
        self.env = {"AIRFLOW_CONN_WAREHOUSE": connection(url)}
        self.write()

    def write(self, body=ONE_GATE, params=None, **arguments):
        gate = {"conn_id": "warehouse", "table": "orders", "cursor": "loaded_at"} | arguments
        source = DAG_FILE.format(gate=gate, dag_id=self.dag_id, params=params or {}, body=body)
        (self.airflow.dags_folder / "pipeline.py").write_text(source)
        # Cached bytecode would hide an edit made within the same second.
        shutil.rmtree(self.airflow.dags_folder / "__pycache__", ignore_errors=True)
        return self

    def run(self, **options):
        return self.airflow.run(self.dag_id, env=self.env, **options)

    def clear(self, run, task_id="check"):
        return self.airflow.clear(self.dag_id, run, task_id, env=self.env)


@pytest.fixture(scope="session")
def airflow(tmp_path_factory):
    with Airflow(tmp_path_factory.mktemp("airflow"), tmp_path_factory.mktemp("dags")) as running:
        yield running


@pytest.fixture
def orders(new_database):
    return Orders(new_database("sqlite"))


@pytest.fixture
def pipeline(airflow, orders):
    return Pipeline(airflow, orders.url)
