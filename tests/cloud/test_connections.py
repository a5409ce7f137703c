"""What each connection carries to its warehouse, and how a run there is stopped or refused."""

import json

import pytest
import sqlalchemy as sa

from tests.airflow_runs.test_operations import KILLABLE, killed, wait_until


def bigquery_login():
    from evidc_airflow.connections import open_engine

    with open_engine("warehouse") as engine, engine.connect() as opened:
        client = opened.connection._client
        return client._credentials.service_account_email, client.location, str(engine.url)


@pytest.mark.parametrize("conn_type", ["google_cloud_platform", "gcpbigquery"])
def test_bigquery_keeps_the_impersonation_and_the_location(stand_ins, conn_type):
    warehouse = stand_ins("bigquery")
    extra = warehouse.connection["extra"] | {"impersonation_chain": "reader@example.invalid"}
    fields = json.dumps({"conn_type": conn_type, "extra": extra})
    env = warehouse.env | {"AIRFLOW_CONN_WAREHOUSE": fields}
    account, location, url = warehouse.airflow.call(bigquery_login, env=env)
    assert (account, location) == ("reader@example.invalid", "europe-west2")
    assert "PRIVATE" not in url


def snowflake_batches(table):
    from evidc_airflow.connections import open_engine
    from evidc_airflow.warehouse.catalog import find_relation
    from evidc_airflow.warehouse.dialects import dialect_of

    with open_engine("warehouse") as engine, engine.connect() as opened:
        dialect = dialect_of(opened)
        query = sa.select(find_relation(dialect, table).table)
        return [type(values).__module__ for batch in dialect.fetch(query) for values in batch]


def test_snowflake_hands_over_arrow(stand_ins):
    warehouse = stand_ins("snowflake")
    table = warehouse.create(id="integer")
    table.insert([[1], [2]])
    assert warehouse.airflow.call(snowflake_batches, table.name, env=warehouse.env) == [
        "pyarrow.lib"
    ]


def test_a_wrong_databricks_token_is_not_retried(stand_ins):
    warehouse = stand_ins("databricks")
    table = warehouse.create(id="integer")
    wrong = warehouse.connection | {"password": "s3cret"}
    table.pipeline.env["AIRFLOW_CONN_WAREHOUSE"] = json.dumps(wrong)
    run = table.run(retries=1)
    assert (run.state, run.tries["check"]) == ("failed", 1)
    assert "Could not read" in run.log
    assert "s3cret" not in run.log


ENDLESS = {
    "databricks": (
        "id < (SELECT sum(hash(id)) FROM range(0, 1000000000000000, 1, 1))",
        "cancelled",
    ),
    "redshift": ("pg_sleep(3600) IS NOT NULL", "pg_cancel_backend"),
    "snowflake": ("SYSTEM$WAIT(3600) IS NOT NULL", "CANCEL_ALL"),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_a_killed_task_cancels_its_query(stand_ins, name):
    warehouse, (where, cancel) = stand_ins(name), ENDLESS[name]
    table = warehouse.create(id="integer")
    table.insert([[1]])
    gate = {"table": table.name, "cursor": None, "audit_conn_id": "audit", "where": where}
    warehouse.journal.write_text("")
    run = killed(
        table.pipeline.write(KILLABLE, **gate), lambda: where in warehouse.journal.read_text()
    )
    assert "The run was stopped" in run.log
    wait_until(lambda: cancel in warehouse.journal.read_text())


def test_clickhouse_is_refused_for_the_audit_before_the_table_is_read(tmp_path):
    from evidc_airflow import gate
    from evidc_airflow.errors import UsageError
    from evidc_airflow.state import PathStore

    audit = sa.create_engine("clickhousedb://", connect_args={"interface": "chdb"})
    with pytest.raises(UsageError, match=r"need transactions.*set audit_conn_id"):
        gate.check(
            gate.Settings(table="never_looked_for"),
            warehouse=sa.create_engine("sqlite://"),
            audit=audit,
            store=PathStore(tmp_path),
        )
    assert sa.inspect(audit).get_table_names() == []


def databricks_catalog():
    from evidc_airflow.connections import open_engine

    with open_engine("warehouse") as engine, engine.connect() as opened:
        return opened.connection.driver_connection.session.catalog


def test_databricks_gets_the_connections_catalog_once(stand_ins):
    warehouse = stand_ins("databricks")
    extra = warehouse.connection["extra"] | {"catalog": "spark_catalog"}
    fields = json.dumps(warehouse.connection | {"extra": extra})
    env = warehouse.env | {"AIRFLOW_CONN_WAREHOUSE": fields}
    assert warehouse.airflow.call(databricks_catalog, env=env) == "spark_catalog"
