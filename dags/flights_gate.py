"""A gate after a load, and a second DAG that runs only on checked data."""

from airflow.sdk import DAG, Asset, task
from flights import PARAMS, STATE, load, publish

from evidc_airflow import EviDCOperator

checked_flights = Asset("checked_flights")

with DAG("flights_gate", params=PARAMS, max_active_runs=1, tags=["evidc"], doc_md=__doc__):
    check = EviDCOperator(
        task_id="check",
        conn_id="warehouse",
        table="flights",
        cursor="flight_date",
        sample_columns=["origin", "dest", "air_time"],
        outlets=[checked_flights],
        **STATE,
    )
    load("flights") >> check >> publish("flights")

with DAG("flights_consumer", schedule=[checked_flights], tags=["evidc"], doc_md=__doc__):

    @task(inlets=[checked_flights])
    def announce(inlet_events=None):
        summary = inlet_events[checked_flights][-1].extra
        return f"{summary['delta_rows']} new flights were checked against {summary['rules']} rules."

    announce()
