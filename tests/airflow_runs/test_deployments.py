"""Airflows that are set up in other ways: teams, a secrets backend, other internals."""

import sys
from importlib.metadata import version
from types import SimpleNamespace
from unittest import mock

import pytest

from evidc_airflow.errors import UsageError
from tests.airflow_runs.conftest import ONE_GATE
from tests.ui.fleet import register

AIRFLOW = tuple(map(int, version("apache-airflow-core").split(".")[:2]))


SEALED_VAULT = """
from airflow.secrets import BaseSecretsBackend


class Backend(BaseSecretsBackend):
    def get_connection(self, *_, **__):
        raise ConnectionError("The vault is sealed.")
"""


def test_an_outage_of_the_secrets_backend_is_retried(airflow, pipeline):
    pipeline.write(conn_id="in_the_vault", retries=1)
    assert pipeline.run().tries["check"] == 1
    (airflow.dags_folder / "sealed_vault.py").write_text(SEALED_VAULT)
    pipeline.env["AIRFLOW__WORKERS__SECRETS_BACKEND"] = "sealed_vault.Backend"
    run = pipeline.run()
    assert (run.state, run.tries["check"]) == ("failed", 2)
    assert "secrets backend did not answer" in run.log


def page_without_the_routes():
    from fastapi.testclient import TestClient

    from evidc_airflow.plugin import EviDCPlugin

    with mock.patch.dict(sys.modules, {"evidc_airflow.plugin.routes": None}):
        (mounted,) = EviDCPlugin().fastapi_apps
    answer = TestClient(mounted["app"]).get("/dags/orders")
    return answer.status_code, answer.text


def test_the_plugin_says_so_if_it_cannot_import_airflows_models(airflow):
    status, page = airflow.call(page_without_the_routes)
    assert (status, "cannot be shown in this version of Airflow" in page) == (503, True)


def database_for(team):
    from evidc_airflow.connections import open_engine
    from evidc_airflow.plugin.metastore import connection_in_view

    with connection_in_view("audit", team), open_engine("audit") as engine:
        return engine.url.database


def test_the_tab_reads_through_the_teams_own_connection(airflow):
    env = {
        "AIRFLOW__CORE__MULTI_TEAM": "True",
        "AIRFLOW_CONN_AUDIT": '{"conn_type": "sqlite", "host": "/shared.db"}',
        "AIRFLOW_CONN__SALES___AUDIT": '{"conn_type": "sqlite", "host": "/sales.db"}',
    }
    assert airflow.call(database_for, None, env=env) == "/shared.db"
    if AIRFLOW >= (3, 3):
        assert airflow.call(database_for, "sales", env=env) == "/sales.db"
    else:
        with pytest.raises(UsageError, match=r"from Airflow 3\.3"):
            airflow.call(database_for, "sales", env=env)


def rerun_after_a_deployment(dag_id, run_id, choice):
    """What the tab offers once the DAG's bundle has moved on, and the version that a click gets."""
    from airflow.models import DagModel, DagRun
    from airflow.utils.session import create_session
    from sqlalchemy import select, update

    from evidc_airflow.plugin.metastore import clear_gate, find_task

    this_run = {"dag_id": dag_id, "run_id": run_id}
    with create_session() as session:
        session.execute(update(DagRun).filter_by(**this_run).values(bundle_version="old"))
        session.execute(update(DagModel).filter_by(dag_id=dag_id).values(bundle_version="new"))
    check = SimpleNamespace(**this_run, task_id="check", map_index=-1)
    task = find_task(check)
    assert clear_gate(check, task.try_number, choice)
    with create_session() as session:
        session.expire_all()
        bundle = session.scalar(select(DagRun.bundle_version).filter_by(**this_run))
    return task.on_latest_version, bundle


@pytest.mark.parametrize(
    ("setting", "choice", "bundle"),
    [(False, None, "old"), (False, True, "new"), (True, None, "new"), (True, False, "old")],
)
def test_a_button_reruns_the_chosen_version_or_else_the_deployments(
    airflow, orders, pipeline, setting, choice, bundle
):
    pipeline.run()
    orders.corrupt()
    failed = pipeline.run()
    assert failed.states["check"] == "failed"
    pipeline.write(ONE_GATE.replace("publish", "release"))
    airflow.call(register)
    env = {"AIRFLOW__CORE__RERUN_WITH_LATEST_VERSION": str(setting)}
    found = airflow.call(rerun_after_a_deployment, pipeline.dag_id, failed.run_id, choice, env=env)
    assert found == (setting, bundle)
