"""What Airflow's own database knows about a DAG's gates.

A request names only a DAG, a run and a task. Where their audit tables are comes from the DAG's
definition and its tasks' rendered arguments. XCom would not do: users can edit it.
"""

import re
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa
from airflow.models.dagbag import DBDagBag
from airflow.models.dagrun import DagRun
from airflow.models.renderedtifields import RenderedTaskInstanceFields as Rendered
from airflow.models.taskinstance import TaskInstance
from sqlalchemy.orm import Session

from evidc_airflow.plugin.link import TITLE

_ARGUMENTS = ("audit_conn_id", "conn_id", "audit_schema")
_UNRESOLVED = re.compile(r"\{[{%#]|^<callable|\*\*\*")  # a template, a function or a masked value


@dataclass(frozen=True)
class Scope:
    """Whose tab this is: a DAG's, one of its runs', or a task instance's."""

    dag_id: str
    run_id: str | None = None
    task_id: str | None = None
    map_index: int | None = None

    @property
    def columns(self) -> dict[str, Any]:
        """Airflow's tables and `evidc_runs` name these alike."""
        return {name: value for name, value in asdict(self).items() if value is not None}


class AuditDatabase(NamedTuple):
    """Where a gate keeps its audit tables."""

    conn_id: str
    schema: str | None


class Attempt(NamedTuple):
    run_id: str
    task_id: str
    map_index: int
    try_number: int


def find_gates(session: Session, scope: Scope) -> list[Any] | None:
    """The gates among the scope's tasks, or None if there is no such DAG or run."""
    if scope.run_id is None:
        dag = DBDagBag().get_latest_version_of_dag(scope.dag_id, session=session)
    else:
        run = session.scalar(sa.select(DagRun).filter_by(dag_id=scope.dag_id, run_id=scope.run_id))
        dag = run and DBDagBag().get_dag_for_run(run, session=session)
    if dag is None:
        return None
    return [task for task in dag.tasks if scope.task_id in (None, task.task_id) and is_gate(task)]


def is_gate(task: Any) -> bool:
    return any(link.name == TITLE for link in task.operator_extra_links)


def is_mapped(gate: Any) -> bool:
    return getattr(gate, "partial_kwargs", None) is not None


def declared_sources(gate: Any) -> list[AuditDatabase]:
    arguments = gate.partial_kwargs if is_mapped(gate) else vars(gate)
    return resolved(*(arguments.get(name) for name in _ARGUMENTS))


def rendered_arguments() -> list[Any]:
    """The columns that `resolved` takes."""
    fields = sa.type_coerce(Rendered.rendered_fields, sa.JSON)  # Airflow 3.1 has its own type.
    return [fields[name].as_string() for name in _ARGUMENTS]


def find_sources(session: Session, scope: Scope, gates: list[Any]) -> list[AuditDatabase]:
    sources = [source for gate in gates for source in _sources(session, scope, gate)]
    return sorted(set(sources), key=str)


def failed_attempts(session: Session, scope: Scope, gates: list[Any]) -> list[Attempt]:
    """The gates that failed in the scope's run; for a whole DAG, where a gate last finished."""
    query = (
        sa.select(*(getattr(TaskInstance, name) for name in Attempt._fields))
        .filter_by(**scope.columns)
        .where(TaskInstance.task_id.in_([gate.task_id for gate in gates]))
    )
    failed = ("failed", "up_for_retry")
    finished = query.where(TaskInstance.state.in_(("success", *failed)))
    finished = finished.where(TaskInstance.end_date.is_not(None))
    last = session.execute(finished.order_by(TaskInstance.end_date.desc()).limit(1)).first()
    if last is None:
        return []
    query = query.where(TaskInstance.run_id == last.run_id, TaskInstance.state.in_(failed))
    return sorted(Attempt(*row) for row in session.execute(query))


def _sources(session: Session, scope: Scope, gate: Any) -> list[AuditDatabase]:
    if scope.run_id is not None and (used := _rendered(session, scope, gate)):
        return used
    # Airflow keeps rendered arguments for recent runs only.
    declared = declared_sources(gate)
    if declared and not is_mapped(gate):
        return declared
    return _rendered(session, Scope(scope.dag_id), gate) or declared


def _rendered(session: Session, scope: Scope, gate: Any) -> list[AuditDatabase]:
    query = (
        sa.select(*rendered_arguments())
        .select_from(Rendered)
        .filter_by(**scope.columns | {"task_id": gate.task_id})
    )
    return [source for row in session.execute(query.distinct()) for source in resolved(*row)]


def resolved(audit_conn_id: Any, conn_id: Any, schema: Any) -> list[AuditDatabase]:
    conn_id, schema = audit_conn_id or conn_id, schema or ""
    if conn_id and all(isinstance(v, str) and not _UNRESOLVED.search(v) for v in (conn_id, schema)):
        return [AuditDatabase(conn_id, schema or None)]
    return []
