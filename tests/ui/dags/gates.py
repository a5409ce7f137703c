"""The DAGs whose tabs the tests open."""

import os

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, task, task_group

from evidc_airflow import EviDCOperator

GATE = {"task_id": "check", "cursor": "loaded_at"}

with DAG("orders"):
    EmptyOperator(task_id="load") >> EviDCOperator(
        conn_id="warehouse", table="orders", sample_columns=["zip", "city"], **GATE
    )

with DAG("payroll"):
    EviDCOperator(conn_id="warehouse", table="salaries", **GATE)

with DAG("payroll_backfill"):
    EviDCOperator(conn_id="warehouse", table="salaries", **GATE)

with DAG("regions", params={"audit": "elsewhere"}):
    EviDCOperator.partial(conn_id="warehouse", audit_conn_id="{{ params.audit }}", **GATE).expand(
        table=["north", "south"]
    )

with DAG("markup"):
    EviDCOperator(conn_id="warehouse", table="{{ dag_run.conf.table }}", learn=["pairs"], **GATE)

with DAG("unreachable"):
    EviDCOperator(conn_id="only_on_workers", table="orders", **GATE)

with DAG("never_run"):
    EviDCOperator(conn_id="warehouse", table="orders", **GATE)
    EviDCOperator(conn_id="warehouse", table="orders", task_id="check_again")

with DAG("no_gate"):
    EmptyOperator(task_id="load")

with DAG("shipments"):

    @task
    def load(run_id=None):
        with open(f"{os.environ['AIRFLOW_HOME']}/loads.txt", "a") as loads:
            print(run_id, file=loads)

    gate = EviDCOperator(conn_id="warehouse", table="shipments", **GATE)
    load() >> gate >> EmptyOperator(task_id="publish")

with DAG("depots"):

    @task
    def publish():
        pass

    @task_group
    def depot(table):
        EviDCOperator(conn_id="warehouse", table=table, **GATE) >> publish()

    depot.expand(table=["east", "west"]) >> EmptyOperator(task_id="report")

with DAG("archive"):
    EviDCOperator(conn_id="warehouse", audit_conn_id="archive", table="archive", **GATE)

for number in range(int(os.environ.get("FLEET", "0"))):
    with DAG(f"fleet_{number}"):
        EviDCOperator.partial(conn_id="fleet", **GATE).expand(table=list("abcde"))
