"""One Airflow with a scheduler and a day's worth of real runs, and a browser."""

import json
import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import sync_playwright

from dags.demo.local_airflow import Airflow, environment
from dags.demo.ui import passwords, serving
from tests.orders import Orders
from tests.servers import free_port
from tests.ui import markup
from tests.ui.browser import launch

DAGS = Path(__file__).parent / "dags"


@dataclass
class Site:
    airflow: Airflow
    url: str = ""
    tables: dict = field(default_factory=dict)
    runs: dict = field(default_factory=dict)
    wrong_keys: dict = field(default_factory=dict)
    passwords: dict = field(default_factory=dict)

    @contextmanager
    def client(self, user=None):
        with httpx.Client(base_url=self.url, trust_env=False, timeout=60) as client:
            if user:
                login = {"username": user, "password": self.passwords[user]}
                token = client.post("/auth/token", json=login).json()["access_token"]
                client.headers["Authorization"] = f"Bearer {token}"
            yield client

    def run_key(self, name):
        return self.runs[name].returned()["run_key"]


def _sqlite(file, **more):
    return json.dumps({"conn_type": "sqlite", "host": str(file), **more})


def _forget_rendered_fields(run_id):
    """Airflow does this to all but a DAG's recent runs."""
    from airflow.models import TaskInstance
    from airflow.models.renderedtifields import RenderedTaskInstanceFields
    from airflow.utils.session import create_session

    with create_session() as session:
        query = session.query(RenderedTaskInstanceFields).select_from(TaskInstance)
        query = query.join(TaskInstance.rendered_task_instance_fields)
        rendered = query.filter(TaskInstance.run_id == run_id).all()
        assert rendered
        for fields in rendered:
            session.delete(fields)


def _make_runs(airflow, warehouse):
    site, url = Site(airflow), f"sqlite:///{warehouse}"
    names = ("orders", "salaries", "north", "south", "shipments", "east", "west", "archive")
    tables = site.tables = {name: Orders(url, name) for name in names}
    for dag_id in ("orders", "payroll", "regions", "shipments", "depots", "archive"):
        site.runs[f"{dag_id} baseline"] = airflow.run(dag_id)
    tables["north"].load()
    for name in ("orders", "salaries", "south", "west", "archive"):
        site.wrong_keys[name] = tables[name].corrupt()
    for dag_id in ("orders", "payroll", "regions", "depots", "archive"):
        site.runs[dag_id] = airflow.run(dag_id)
    site.runs["payroll_backfill"] = airflow.run("payroll_backfill")
    for name in ("orders baseline", "regions baseline"):
        airflow.call(_forget_rendered_fields, site.runs[name].run_id)

    markup.create(url)
    airflow.run("markup", conf={"table": markup.TABLE})
    markup.corrupt(url)
    site.runs["markup"] = airflow.run("markup", conf={"table": markup.TABLE})
    site.runs["markup error"] = airflow.run("markup", conf={"table": "no_such_table"})
    return site


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    home, warehouse = folder / "airflow", folder / "warehouse.db"
    for name in ("audit.db", "archive.db"):
        (folder / name).touch()
    env = environment(home, DAGS) | {
        "AIRFLOW_CONN_WAREHOUSE": _sqlite(warehouse),
        "AIRFLOW_CONN_ELSEWHERE": _sqlite(folder / "audit.db"),
        "AIRFLOW_CONN_ARCHIVE": _sqlite(folder / "archive.db"),
        "AIRFLOW__CORE__AUTH_MANAGER": "tests.ui.auth.PerDagAuthManager",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": "admin:admin,sales:viewer,no_logs:viewer",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    read_only = _sqlite(f"file:{folder}/archive.db", extra={"mode": "ro", "uri": "true"})
    with Airflow(home, DAGS, env) as airflow:
        site = _make_runs(airflow, warehouse)
        env |= {"AIRFLOW_CONN_ARCHIVE": read_only}
        with serving(env, free_port(), ["scheduler --skip-serve-logs"]) as (site.url, _):
            site.passwords = passwords(home)
            yield site


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield launch(playwright)
