"""How each gate's task last ended. A gate that could not check leaves nothing in the audit."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from airflow.models.taskinstance import TaskInstance
from airflow.models.xcom import XComModel
from airflow.utils.session import create_session
from sqlalchemy.orm import Session, aliased

from evidc_airflow.plugin.link import ERROR_KEY, FINDINGS_KEY
from evidc_airflow.plugin.metastore.gates import (
    NAME,
    Gate,
    Rendered,
    Scope,
    monitor_of,
    of_gates,
    text_in,
)

_ENDED = ("success", "failed", "up_for_retry")
_INSTANCE = ("dag_id", "task_id", "run_id", "map_index")


@dataclass(frozen=True)
class Attempt:
    gate: Gate
    run_id: str
    map_index: int
    try_number: int
    started_at: datetime
    monitor: str | None
    has_verdict: bool
    """It checked the load, and so wrote to some audit tables."""
    error: str | None
    """Why it failed, if it has no verdict."""

    @property
    def task(self) -> str:
        return self.gate.task_id + (f" [{self.map_index}]" if self.map_index >= 0 else "")


def last_attempts(gates: Collection[Gate], scope: Scope | None = None) -> list[Attempt]:
    """Each gate's instances in the run where it last ended, in two queries."""
    by_task = {(gate.dag_id, gate.task_id): gate for gate in gates}
    with create_session() as session:
        rows = session.execute(_last_ended(gates, scope)).all()
        pushed = _pushed(session, gates, {row.run_id for row in rows})
    attempts = []
    for row in sorted(rows, key=lambda row: row[:4]):
        if not (gate := by_task.get((row.dag_id, row.task_id))):
            continue
        start = row.start_date or row.end_date
        xcom = pushed.get(row[:4])
        if xcom is not None and xcom.timestamp < start:  # of an earlier try
            xcom = None
        has_verdict = xcom is not None and xcom.key == FINDINGS_KEY
        error = (xcom and xcom.error) or "The task's log has the cause."
        attempts.append(
            Attempt(
                gate,
                row.run_id,
                row.map_index,
                row.try_number,
                started_at=start.astimezone(UTC).replace(tzinfo=None),
                monitor=monitor_of(*tuple(row)[-2:]) or gate.monitor,
                has_verdict=has_verdict,
                error=None if has_verdict or row.state == "success" else error,
            )
        )
    return attempts


def _last_ended(gates: Collection[Gate], scope: Scope | None) -> sa.Select[Any]:
    def ended(task: Any) -> Any:
        return of_gates(task, gates, scope) & task.state.in_(_ENDED) & task.end_date.is_not(None)

    def same(task: Any, rows: sa.Subquery) -> Any:
        return sa.and_(*(getattr(task, name) == column for name, column in rows.c.items()))

    any_, last = aliased(TaskInstance), aliased(TaskInstance)
    ends = sa.select(any_.dag_id, any_.task_id, sa.func.max(any_.end_date).label("end_date"))
    latest = ends.where(ended(any_)).group_by(any_.dag_id, any_.task_id).subquery()
    runs = sa.select(last.dag_id, last.task_id, last.run_id).join(latest, same(last, latest))
    last_runs = runs.distinct().subquery()
    names = (*_INSTANCE, "try_number", "state", "start_date", "end_date")
    columns = [getattr(TaskInstance, name).label(name) for name in names]
    return (
        sa.select(*columns, *text_in(Rendered.rendered_fields, NAME))
        .select_from(TaskInstance)
        .join(last_runs, same(TaskInstance, last_runs))
        .outerjoin(TaskInstance.rendered_task_instance_fields)
        .where(ended(TaskInstance))
    )


def _pushed(session: Session, gates: Collection[Gate], run_ids: set[str]) -> dict[Any, Any]:
    """By task instance, the latest of the XComs that tell a verdict from an error."""
    (error,) = text_in(XComModel.value, ["error"])
    columns = [getattr(XComModel, name) for name in (*_INSTANCE, "key", "timestamp")]
    query = sa.select(*columns, error.label("error")).where(
        of_gates(XComModel, gates, None),
        XComModel.run_id.in_(run_ids),
        XComModel.key.in_((FINDINGS_KEY, ERROR_KEY)),
    )
    return {row[:4]: row for row in session.execute(query.order_by(XComModel.timestamp))}
