"""Airflows that are set up in other ways: teams, a secrets backend, other internals."""

import sys
from unittest import mock


def test_an_outage_of_the_secrets_backend_is_retried(pipeline):
    pipeline.write(conn_id="in_the_vault", retries=1)
    assert pipeline.run().tries["check"] == 1
    backend = "airflow.secrets.environment_variables.EnvironmentVariablesBackend"
    pipeline.env["AIRFLOW__WORKERS__SECRETS_BACKEND"] = backend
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
    found = [airflow.call(database_for, team, env=env) for team in ("sales", None)]
    assert found == ["/sales.db", "/shared.db"]
