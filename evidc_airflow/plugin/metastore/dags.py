"""Finding the gates in serialized DAGs."""

import json
from dataclasses import replace
from typing import Any

import sqlalchemy as sa
from airflow.models.dag import DagModel
from airflow.models.dag_version import DagVersion
from airflow.models.dagbag import DBDagBag
from airflow.models.dagrun import DagRun
from airflow.models.serialized_dag import SerializedDagModel as Serialized
from airflow.utils.session import create_session

from evidc_airflow.plugin.link import TITLE
from evidc_airflow.plugin.metastore.gates import NAME, PLACE, Gate, Scope, monitor_of, place_of
from evidc_airflow.plugin.metastore.teams import team_of

_parsed: dict[tuple[Any, str], list[Gate]] = {}
"""By the id and hash of a serialized DAG, as reading thousands of those takes seconds."""


def find_gates(scope: Scope) -> list[Gate] | None:
    """The gates among the scope's tasks, or None if there is no such DAG or run."""
    with create_session() as session:
        if scope.run_id is None:
            dag = DBDagBag().get_latest_version_of_dag(scope.dag_id, session=session)
        else:
            query = sa.select(DagRun).filter_by(dag_id=scope.dag_id, run_id=scope.run_id)
            run = session.scalar(query)
            dag = run and DBDagBag().get_dag_for_run(run, session=session)
    if dag is None:
        return None
    team = team_of(scope.dag_id)
    return [replace(g, team=team) for g in _gates_in(dag) if scope.task_id in (None, g.task_id)]


def all_gates() -> list[Gate]:
    """Those of each DAG's latest version, in a number of queries that only DAG bundles raise."""
    global _parsed
    number = sa.func.max(DagVersion.version_number).label("number")
    latest = sa.select(DagVersion.dag_id, number).group_by(DagVersion.dag_id).subquery()
    is_latest = (latest.c.dag_id == DagVersion.dag_id) & (
        latest.c.number == DagVersion.version_number
    )
    with create_session() as session:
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
                has_gate = TITLE in json.dumps(row.data)
                parsed[row.id, unread[row.id]] = _gates_in(row.dag) if has_gate else []
    _parsed = parsed

    gated = [dag for dag in dags if parsed.get((dag.id, dag.dag_hash))]
    one_of_each_bundle = {dag.bundle_name: dag.dag_id for dag in gated}  # teams own bundles
    teams = {bundle: team_of(dag_id) for bundle, dag_id in one_of_each_bundle.items()}
    return [
        replace(gate, team=teams[dag.bundle_name])
        for dag in gated
        for gate in parsed[dag.id, dag.dag_hash]
    ]


def _gates_in(dag: Any) -> list[Gate]:
    return [
        _gate(dag.dag_id, task)
        for task in dag.tasks
        if any(link.name == TITLE for link in task.operator_extra_links)
    ]


def _gate(dag_id: str, task: Any) -> Gate:
    partial = getattr(task, "partial_kwargs", None)
    arguments = vars(task) if partial is None else partial
    return Gate(
        dag_id,
        task.task_id,
        is_mapped=partial is not None,
        monitor=monitor_of(*map(arguments.get, NAME)) if partial is None else None,
        place=place_of(*map(arguments.get, PLACE)),
    )
