"""`make test-install`: the package in a clean environment outside the checkout.

It downloads packages, so `make test` leaves it out.
"""

import os
import re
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
# As docs/warehouses.md has it.
(AIRFLOW_2_DAG,) = re.findall(
    r"```python\n(.*?)```",
    (ROOT / "docs/warehouses.md").read_text().partition("## Airflow 2")[2],
    re.S,
)


class Place:
    """A folder with an environment, an Airflow home and a DAG."""

    def __init__(self, folder, requirement, constraints):
        self.folder, self.bin = folder, folder / "venv/bin"
        (folder / "dags").mkdir()
        self.env = os.environ | environment(folder, folder / "dags")
        for name in ("PYTHONDONTWRITEBYTECODE", "PYTHONPATH"):
            self.env.pop(name, None)
        self.run(UV, "venv", "--python", sys.executable, "venv")
        self.run(UV, "pip", "install", "--python", "venv", "-c", ROOT / constraints, requirement)

    def run(self, program, *words, code=0):
        command = [self.bin / program, *words]
        done = subprocess.run(
            command, cwd=self.folder, env=self.env, capture_output=True, text=True
        )
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout

    def files(self):
        (package,) = self.folder.glob("venv/lib/*/site-packages/evidc_airflow")
        made = {"__pycache__", "compiled"}
        found = (path for path in package.rglob("*.*") if made.isdisjoint(path.parts))
        return {path.relative_to(package.parent).as_posix() for path in found}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([UV, "build", "--quiet", "--out-dir", folder, ROOT], check=True)
    (built,) = folder.glob("*-py3-none-any.whl")
    return Place(folder, f"evidc-airflow[sqlite] @ {built.as_uri()}", "constraints.txt")


def test_the_wheel_is_a_provider_and_gates_a_table(wheel):
    orders = Orders(f"sqlite:///{wheel.folder}/warehouse.db")
    (wheel.folder / "dags/gate.py").write_text(DAG_FILE)
    wheel.env["AIRFLOW_CONN_WAREHOUSE"] = connection(orders.url)
    wheel.run("airflow", "db", "migrate")
    assert "Data rules" in wheel.run("airflow", "plugins", "--output", "json")
    wheel.run("airflow", "dags", "test", "gate")
    assert orders.column("SELECT status FROM evidc_runs") == ["baseline"]

    key, table = orders.corrupt(), ("--url", str(orders.url), "--table", "orders")
    wheel.run("evidc", "check", *table, "--cursor", "loaded_at", "--state", "state", code=1)
    wheel.run("evidc", "report", *table)
    assert key in (wheel.folder / "evidc-report.html").read_text("utf-8")


def test_the_wheel_brings_its_kernels(wheel):
    (folder,) = wheel.folder.glob("venv/lib/*/site-packages/evidc_airflow/core/jit/compiled")
    (record,) = wheel.folder.glob("venv/lib/*/site-packages/evidc_airflow-*/RECORD")
    assert "ready" in wheel.run("evidc", "warmup")
    installed = set(re.findall(r"/compiled/(\w+\.bin)", record.read_text()))
    assert {file.name for file in folder.iterdir()} == installed != set()


def test_the_wheel_has_just_the_files_that_a_clone_has(wheel):
    assert "evidc-airflow" in wheel.run("airflow", "providers", "list", "--output", "plain")
    listed = ["git", "-C", ROOT, "ls-files", "evidc_airflow"]
    assert wheel.files() == set(subprocess.check_output(listed, text=True).split())


def test_airflow_2_runs_the_command_line_from_an_environment_of_its_own(wheel, tmp_path):
    orders = Orders(f"sqlite:///{tmp_path}/warehouse.db")
    old = Place(tmp_path, "apache-airflow<3", "constraints-airflow-2.txt")
    dag = AIRFLOW_2_DAG.replace("/opt/evidc/bin", str(wheel.bin))
    (tmp_path / "dags/gate.py").write_text(dag.replace("/var/lib/evidc", str(tmp_path / "state")))
    old.env["AIRFLOW_VAR_WAREHOUSE_SECRET_URL"] = str(orders.url)
    old.run("airflow", "db", "migrate")
    old.run("airflow", "dags", "test", "orders")
    key = orders.corrupt()
    old.run("airflow", "dags", "test", "orders", code=1)
    assert set(orders.column("SELECT row_key FROM evidc_violations")) == {key}
