"""A real Airflow in a child process, for the tests and the demo.

Airflow reads its settings when it is imported and takes over logging, so it gets a process of its
own. The process stays up between runs: the first takes seconds, later ones a fraction of one.
"""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from multiprocessing import active_children, get_context
from pathlib import Path


def environment(home, dags_folder):
    """Settings that keep Airflow inside `home`, on loopback, and away from any cloud account."""
    return {
        "AIRFLOW_HOME": str(home),
        "AIRFLOW_CONFIG": f"{home}/airflow.cfg",
        "AIRFLOW__CORE__DAGS_FOLDER": str(dags_folder),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{home}/airflow.db",
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__LOGGING__COLORED_CONSOLE_LOG": "False",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@dataclass
class Run:
    """What a DAG run left behind. A mapped task instance is named `task[index]`."""

    run_id: str
    state: str
    states: dict
    tries: dict
    xcoms: dict
    log: str

    def returned(self, task="check"):
        return self.xcoms[task]["return_value"]


class Airflow:
    def __init__(self, home, dags_folder, env=None):
        self.home = Path(home)
        self.dags_folder = Path(dags_folder)
        self.home.mkdir(parents=True, exist_ok=True)
        self.log_file = self.home / "console.log"
        self.env = outside_airflow() | environment(home, dags_folder) | (env or {})
        self._process = ProcessPoolExecutor(
            1, get_context("spawn"), initializer=_start, initargs=(self.env, self.log_file)
        )
        self.call(_set_up)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.submit(_stop_children)
        self._process.shutdown()

    def call(self, function, *args, env=None):
        """Call a module-level function in Airflow's process, with more environment variables."""
        return self._process.submit(_call, function, args, env or {}).result()

    def command(self, *words):
        """Run a program with this Airflow's settings, and return what it printed."""
        done = subprocess.run(words, env=self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def run(self, dag_id, *, conf=None, logical_date="now", env=None):
        """A run replaces an earlier one of the same logical date, and None counts as a date."""
        if logical_date == "now":
            logical_date = datetime.now(UTC)
        return self._logged(_run, dag_id, conf, logical_date, env=env)

    def clear(self, dag_id, run, task_id, *, env=None):
        """Clear one task of a finished run, as the UI's button does, and run it again."""
        return self._logged(_clear, dag_id, run.run_id, task_id, env=env)

    def _logged(self, function, *args, env):
        start = self.log_file.stat().st_size
        outcome = self.call(function, *args, env=env)
        return Run(*outcome, log=self.log_file.read_bytes()[start:].decode(errors="replace"))


def outside_airflow():
    """The environment, less the settings of any Airflow that the user already has."""
    foreign = ("AIRFLOW", "AWS_", "EVIDC_STATE", "OPENLINEAGE")
    return {name: value for name, value in os.environ.items() if not name.startswith(foreign)}


def _start(env, log_file):
    os.environ.clear()
    os.environ.update(env)
    sys.path.append(env["AIRFLOW__CORE__DAGS_FOLDER"])  # as Airflow's own DAG processor does
    with open(log_file, "ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)


def _call(function, args, env):
    before = dict(os.environ)
    os.environ.update(env)
    try:
        return function(*args)
    finally:
        for name in env:
            os.environ.pop(name)
        os.environ.update(before)
        sys.stdout.flush()
        sys.stderr.flush()


def _stop_children():
    """A listener's pool of processes, such as OpenLineage's, would keep this one from ending."""
    for child in active_children():
        child.kill()


def _set_up():
    from airflow.configuration import write_default_airflow_configuration_if_needed
    from airflow.utils.db import upgradedb

    # Services started later would each make up their own key, and refuse one another's tokens.
    write_default_airflow_configuration_if_needed()
    upgradedb()


def _load(dag_id):
    try:
        from airflow.dag_processing.dagbag import DagBag
    except ImportError:  # Airflow 3.1
        from airflow.models.dagbag import DagBag

    bag = DagBag()
    assert not bag.import_errors, bag.import_errors
    return bag.dags[dag_id]


def _run(dag_id, conf, logical_date):
    return _outcome(dag_id, _load(dag_id).test(logical_date=logical_date, run_conf=conf).run_id)


def _clear(dag_id, run_id, task_id):
    from airflow.models.taskinstance import TaskInstance, clear_task_instances
    from airflow.sdk.definitions.dag import _run_task
    from airflow.utils.session import create_session

    with create_session() as session:
        instance = TaskInstance.get_task_instance(dag_id, run_id, task_id, -1, session=session)
        clear_task_instances([instance], session, dag_run_state=False)
        instance.try_number += 1
    _run_task(ti=instance, task=_load(dag_id).get_task(task_id))
    return _outcome(dag_id, run_id)


def _outcome(dag_id, run_id):
    from airflow.models import DagRun
    from airflow.models.xcom import XComModel
    from airflow.utils.session import create_session
    from sqlalchemy import select

    def name(row):
        return row.task_id if row.map_index < 0 else f"{row.task_id}[{row.map_index}]"

    with create_session() as session:
        session.expire_all()
        run = session.scalar(select(DagRun).filter_by(dag_id=dag_id, run_id=run_id))
        instances = run.get_task_instances(session=session)
        xcoms = {name(instance): {} for instance in instances}
        for xcom in session.scalars(select(XComModel).filter_by(dag_id=dag_id, run_id=run_id)):
            xcoms[name(xcom)][xcom.key] = xcom.value
        states = {name(instance): str(instance.state) for instance in instances}
        tries = {name(instance): instance.try_number for instance in instances}
        return run_id, str(run.state), states, tries, xcoms
