"""The gates of every DAG, in a number of queries that does not depend on how many there are."""

import json
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from airflow.models.dag import DagModel
from airflow.models.dag_version import DagVersion
from airflow.models.renderedtifields import RenderedTaskInstanceFields as Rendered
from airflow.models.serialized_dag import SerializedDagModel as Serialized
from airflow.models.taskinstance import TaskInstance
from sqlalchemy.orm import Session

from evidc_airflow.plugin import gates
from evidc_airflow.plugin.access import may_read
from evidc_airflow.plugin.gates import AuditDatabase
from evidc_airflow.plugin.link import TITLE


@dataclass(frozen=True)
class Gate:
    dag_id: str
    task_id: str
    declared: list[AuditDatabase]
    is_mapped: bool


_parsed: dict[tuple[Any, str], list[Gate]] = {}
"""By the id and hash of a serialized DAG, as reading thousands of those takes seconds."""


def readable_gates(session: Session, user: Any) -> list[Gate]:
    """Those of the latest version of each DAG that still exists."""
    global _parsed
    number = sa.func.max(DagVersion.version_number).label("number")
    latest = sa.select(DagVersion.dag_id, number).group_by(DagVersion.dag_id).subquery()
    is_latest = (latest.c.dag_id == DagVersion.dag_id) & (
        latest.c.number == DagVersion.version_number
    )
    dags = session.execute(
        sa.select(Serialized.id, Serialized.dag_hash, DagModel.dag_id, DagModel.bundle_name)
        .join(DagVersion, DagVersion.id == Serialized.dag_version_id)
        .join(latest, is_latest)
        .join(DagModel, DagModel.dag_id == Serialized.dag_id)
        .where(sa.not_(DagModel.is_stale))
    ).all()
    known, keys = _parsed, {(dag.id, dag.dag_hash) for dag in dags}
    parsed = {key: known[key] for key in keys if key in known}
    if unread := dict(keys - parsed.keys()):
        query = sa.select(Serialized).where(Serialized.id.in_(unread))
        for row in session.scalars(query, execution_options={"yield_per": 50}):
            parsed[row.id, unread[row.id]] = _gates_in(row)
    _parsed = parsed

    gated = [dag for dag in dags if parsed.get((dag.id, dag.dag_hash))]
    one_of_each_bundle = {dag.bundle_name: dag.dag_id for dag in gated}  # teams own bundles
    teams = {
        bundle: DagModel.get_team_name(dag_id, session=session)
        for bundle, dag_id in one_of_each_bundle.items()
    }
    return [
        gate
        for dag in gated
        if may_read(user, dag.dag_id, teams[dag.bundle_name])
        for gate in parsed[dag.id, dag.dag_hash]
    ]


def dags_by_source(session: Session, found: Collection[Gate]) -> dict[AuditDatabase, set[str]]:
    """Chooses between declared and rendered arguments as a DAG's own tab does."""
    unsure = {(g.dag_id, g.task_id) for g in found if g.is_mapped or not g.declared}
    query = sa.select(Rendered.dag_id, Rendered.task_id, *gates.rendered_arguments())
    rendered: dict[tuple[str, str], list[AuditDatabase]] = defaultdict(list)
    for dag_id, task_id, *arguments in session.execute(_among(query, Rendered, unsure).distinct()):
        if (dag_id, task_id) in unsure:
            rendered[dag_id, task_id] += gates.resolved(*arguments)
    sources = defaultdict(set)
    for gate in found:
        for source in rendered[gate.dag_id, gate.task_id] or gate.declared:
            sources[source].add(gate.dag_id)
    return sources


def last_failures(session: Session, found: Collection[Gate]) -> dict[tuple[Any, ...], datetime]:
    """When the last failed try began, by DAG, task and map index."""
    tasks = {(gate.dag_id, gate.task_id) for gate in found}
    names = (TaskInstance.dag_id, TaskInstance.task_id, TaskInstance.map_index)
    query = sa.select(*names, sa.func.max(TaskInstance.start_date)).group_by(*names)
    query = query.where(TaskInstance.state.in_(("failed", "up_for_retry")))
    return {
        (dag_id, task_id, index): start.astimezone(UTC).replace(tzinfo=None)
        for dag_id, task_id, index, start in session.execute(_among(query, TaskInstance, tasks))
        if start and (dag_id, task_id) in tasks
    }


def _gates_in(row: Serialized) -> list[Gate]:
    if TITLE not in json.dumps(row.data):
        return []
    return [
        Gate(row.dag_id, task.task_id, gates.declared_sources(task), gates.is_mapped(task))
        for task in row.dag.tasks
        if gates.is_gate(task)
    ]


def _among(query: Any, model: Any, tasks: set[tuple[str, str]]) -> Any:
    """These tasks, and perhaps others of the same names."""
    dag_ids, task_ids = {dag_id for dag_id, _ in tasks}, {task_id for _, task_id in tasks}
    return query.where(model.dag_id.in_(dag_ids), model.task_id.in_(task_ids))
