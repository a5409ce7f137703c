"""Running a failed gate again within its DAG run."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from airflow.models.dag import DagModel
from airflow.models.dagbag import DBDagBag
from airflow.models.taskinstance import TaskInstance, clear_task_instances
from airflow.utils.state import State
from sqlalchemy.orm import Session

from evidc_airflow.report.reader import Row


@dataclass(frozen=True)
class GateTask:
    """What has become of the task instance that made a check."""

    state: str | None
    try_number: int
    is_paused: bool

    @property
    def is_unfinished(self) -> bool:
        return self.state not in State.finished


def find_task(session: Session, run: Row) -> GateTask | None:
    query = sa.select(TaskInstance.state, TaskInstance.try_number).filter_by(**_task_of(run))
    found = session.execute(query).first()
    is_paused = session.scalar(sa.select(DagModel.is_paused).filter_by(dag_id=run.dag_id))
    return GateTask(found.state, found.try_number, bool(is_paused)) if found else None


def clear_gate(session: Session, run: Row, try_number: int) -> bool:
    """Clear the gate and what follows it, if it still stands failed at that try."""
    failed = {**_task_of(run), "state": "failed", "try_number": try_number}
    # An update, as that locks the row on every database: of two clicks, one finds it cleared.
    claim = sa.update(TaskInstance).filter_by(**failed).values(state="failed")
    session.execute(claim, execution_options={"synchronize_session": False})
    gate = session.scalar(sa.select(TaskInstance).filter_by(**failed))
    dag = gate and DBDagBag().get_dag_for_run(gate.dag_run, session=session)
    if gate is None or dag is None or not dag.has_task(gate.task_id):
        return False
    task = dag.get_task(gate.task_id)
    # Airflow's own "downstream" would add setup tasks, which lie upstream.
    following = sa.select(TaskInstance).filter_by(dag_id=run.dag_id, run_id=run.run_id)
    following = following.where(
        TaskInstance.task_id.in_(task.get_flat_relative_ids(upstream=False))
    )
    cleared = [
        other
        for other in session.scalars(following)
        if other.map_index in (-1, gate.map_index)
        or not _mapped_groups(task) & _mapped_groups(dag.get_task(other.task_id))
    ]
    clear_task_instances([gate, *cleared], session)
    return True


def _task_of(run: Row) -> dict[str, Any]:
    return {name: getattr(run, name) for name in ("dag_id", "run_id", "task_id", "map_index")}


def _mapped_groups(task: Any) -> set[str]:
    """Within such a group, an instance follows only the instances of its own index."""
    return {group.group_id for group in task.iter_mapped_task_groups()}
