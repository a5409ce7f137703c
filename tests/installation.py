"""`make test-install`: the package in a clean environment outside the checkout.

It downloads packages, so `make test` leaves it out. The git URL installs the last commit.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from dags.demo.local_airflow import environment
from tests.airflow_runs.conftest import connection
from tests.orders import Orders

ROOT = Path(__file__).parents[1]
UV = Path(sys.executable).with_name("uv")
DAG_FILE = """
from airflow.sdk import DAG
from evidc_airflow import EviDCOperator

with DAG("gate"):
    EviDCOperator(task_id="check", conn_id="warehouse", table="orders", cursor="loaded_at")
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_is_a_provider_and_gates_a_table(source, tmp_path):
    orders = Orders(f"sqlite:///{tmp_path}/warehouse.db")
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags/gate.py").write_text(DAG_FILE)
    env = os.environ | environment(tmp_path, tmp_path / "dags")
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command compiles Airflow anew
    env["AIRFLOW_CONN_WAREHOUSE"] = connection(orders.url)

    def run(*words, code=0):
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout

    url = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(UV, "build", "--out-dir", "dist", ROOT)
        (wheel,) = tmp_path.glob("dist/*-py3-none-any.whl")
        url = wheel.as_uri()
    run(UV, "venv", "--python", sys.executable, "venv")
    run(UV, "pip", "install", "--python", "venv", f"evidc-airflow[sqlite] @ {url}")
    airflow, evidc = tmp_path / "venv/bin/airflow", tmp_path / "venv/bin/evidc"

    run(airflow, "db", "migrate")
    assert "evidc-airflow" in run(airflow, "providers", "list", "--output", "plain")
    assert "Data rules" in run(airflow, "plugins", "--output", "json")
    run(airflow, "dags", "test", "gate")
    key = orders.corrupt()
    run(airflow, "dags", "test", "gate", code=1)
    assert set(orders.column("SELECT row_key FROM evidc_violations")) == {key}

    table = ("--url", str(orders.url), "--table", "orders")
    run(evidc, "report", *table)
    assert key in (tmp_path / "evidc-report.html").read_text("utf-8")
    accepted = run(evidc, "accept", *table, "--cursor", "loaded_at", "--state", "state", "--json")
    assert json.loads(accepted)["status"] == "accepted"
