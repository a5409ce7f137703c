"""Running a failed gate again within its DAG run."""

import json
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from airflow.models.dag import DagModel
from airflow.models.dagbag import DBDagBag
from airflow.models.dagrun import DagRun
from airflow.models.log import Log
from airflow.models.taskinstance import TaskInstance, clear_task_instances
from airflow.providers.common.compat.sdk import conf
from airflow.utils.session import create_session
from airflow.utils.state import State

from evidc_airflow.report.reader import Row

_RERUN_WITH_LATEST = "rerun_with_latest_version"


@dataclass(frozen=True)
class GateTask:
    """What has become of the task instance that made a check."""

    state: str | None
    try_number: int
    is_paused: bool
    on_latest_version: bool | None
    """Which code a rerun gets unless the user chooses. None if the DAG has no newer version."""

    @property
    def is_unfinished(self) -> bool:
        return self.state not in State.finished


def find_task(run: Row) -> GateTask | None:
    with create_session() as session:
        task = session.scalar(sa.select(TaskInstance).filter_by(**_task_of(run)))
        dag = session.get(DagModel, run.dag_id)
        if task is None or dag is None:
            return None
        on_latest = None
        if task.dag_run.bundle_version not in (None, dag.bundle_version):
            on_latest = _prefers_latest(
                DBDagBag().get_latest_version_of_dag(run.dag_id, session=session)
            )
        return GateTask(task.state, task.try_number, bool(dag.is_paused), on_latest)


def clear_gate(run: Row, try_number: int, on_latest_version: bool | None) -> bool:
    """Clear the gate and what follows it, if it still stands failed at that try."""
    same_run = {"dag_id": run.dag_id, "run_id": run.run_id}
    with create_session() as session:
        # An update, as that locks the row on every database: of two clicks, one finds it cleared.
        claim = sa.update(DagRun).filter_by(**same_run).values(clear_number=DagRun.clear_number)
        session.execute(claim, execution_options={"synchronize_session": False})
        failed = {**_task_of(run), "state": "failed", "try_number": try_number}
        if (gate := session.scalar(sa.select(TaskInstance).filter_by(**failed))) is None:
            return False
        dag = DBDagBag().get_latest_version_of_dag(run.dag_id, session=session)
        if on_latest_version is None:
            on_latest_version = _prefers_latest(dag)
        if not on_latest_version:
            dag = DBDagBag().get_dag_for_run(gate.dag_run, session=session)
        if dag is None or not dag.has_task(gate.task_id):
            return False
        task = dag.get_task(gate.task_id)
        # Airflow's own "downstream" would add setup tasks, which lie upstream.
        follows = TaskInstance.task_id.in_(task.get_flat_relative_ids(upstream=False))
        following = [
            other
            for other in session.scalars(
                sa.select(TaskInstance).filter_by(**same_run).where(follows)
            )
            if other.map_index in (-1, gate.map_index)
            or not _mapped_groups(task) & _mapped_groups(dag.get_task(other.task_id))
        ]
        clear_task_instances([gate, *following], session, run_on_latest_version=on_latest_version)
    return True


def log_decision(run: Row, action: str, user: str, **details: str | None) -> None:
    """In Airflow's audit log."""
    task = {name: getattr(run, name) for name in ("dag_id", "run_id", "task_id")}
    extra = json.dumps({"monitor": run.monitor, **details})
    with create_session() as session:
        session.add(Log(f"evidc_{action}", owner=user, extra=extra, **task))


def _prefers_latest(dag: Any) -> bool:
    """As Airflow's own Clear: the DAG's setting, then the deployment's. Older ones have neither."""
    choice: bool | None = getattr(dag, _RERUN_WITH_LATEST, None)
    return conf.getboolean("core", _RERUN_WITH_LATEST, fallback=False) if choice is None else choice


def _task_of(run: Row) -> dict[str, Any]:
    return {name: getattr(run, name) for name in ("dag_id", "run_id", "task_id", "map_index")}


def _mapped_groups(task: Any) -> set[str]:
    """Within such a group, an instance follows only the instances of its own index."""
    return {group.group_id for group in task.iter_mapped_task_groups()}
