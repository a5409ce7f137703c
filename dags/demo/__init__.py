"""`make demo`: the example DAG `flights_gate` under a real Airflow, kept inside .demo/."""

import json
from pathlib import Path

from dags.demo.local_airflow import environment

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / ".demo"
DAGS = ROOT / "dags"
HOME = FOLDER / "airflow"
WAREHOUSE = FOLDER / "warehouse.db"
ENVIRONMENT = environment(HOME, DAGS) | {
    "AIRFLOW_CONN_WAREHOUSE": json.dumps({"conn_type": "sqlite", "host": str(WAREHOUSE)}),
    # Or a gate that a visitor clears would not run.
    "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
}
