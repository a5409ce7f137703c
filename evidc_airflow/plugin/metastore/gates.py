"""A gate, and where its audit tables are.

A request names only a DAG, a run and a task. The rest comes from the DAG's definition and its
tasks' rendered arguments. XCom would not do: users can edit it.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa
from airflow.models import renderedtifields
from airflow.models.taskinstance import TaskInstance
from airflow.utils.session import create_session

Rendered = renderedtifields.RenderedTaskInstanceFields

PLACE = ("audit_conn_id", "conn_id", "audit_schema")
"""The arguments that say where the audit tables are."""
NAME = ("monitor", "table")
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
    """Where a gate keeps its audit tables. Two teams may each have a connection of one id."""

    conn_id: str
    schema: str | None
    team: str | None = None


@dataclass(frozen=True)
class Gate:
    """As its DAG defines it. What is templated or mapped is None."""

    dag_id: str
    task_id: str
    is_mapped: bool
    monitor: str | None
    place: tuple[str, str | None] | None
    team: str | None = None


def find_sources(
    gates: Collection[Gate], scope: Scope | None = None
) -> dict[Gate, set[AuditDatabase]]:
    """Where the gates wrote in the scope's run. Failing that, where they write now."""
    used = _rendered_places(gates, scope) if scope and scope.run_id else {}
    # Airflow keeps rendered arguments for recent runs only.
    unsure = [gate for gate in gates if gate not in used and (gate.is_mapped or not gate.place)]
    used |= _rendered_places(unsure, None)
    return {
        gate: {AuditDatabase(at[0], at[1], gate.team) for at in used.get(gate, [gate.place]) if at}
        for gate in gates
    }


def place_of(audit_conn_id: Any, conn_id: Any, schema: Any) -> tuple[str, str | None] | None:
    conn_id = audit_conn_id or conn_id
    if conn_id and _is_resolved(conn_id) and _is_resolved(schema or ""):
        return conn_id, schema or None
    return None


def monitor_of(monitor: Any, table: Any) -> str | None:
    name = monitor or table
    return name if _is_resolved(name) else None


def text_in(column: Any, names: Collection[str]) -> list[Any]:
    """Fields of a JSON column, whose type is not SQLAlchemy's own in every Airflow."""
    return [sa.type_coerce(column, sa.JSON)[name].as_string() for name in names]


def of_gates(model: Any, gates: Collection[Gate], scope: Scope | None) -> Any:
    """A condition for the rows of these gates, and perhaps of other tasks with their names."""
    return sa.and_(
        model.dag_id.in_({gate.dag_id for gate in gates}),
        model.task_id.in_({gate.task_id for gate in gates}),
        *(
            getattr(model, name) == value
            for name, value in (scope.columns if scope else {}).items()
        ),
    )


def _is_resolved(value: Any) -> bool:
    return isinstance(value, str) and not _UNRESOLVED.search(value)


def _rendered_places(gates: Collection[Gate], scope: Scope | None) -> dict[Gate, set[Any]]:
    by_task, places = {(gate.dag_id, gate.task_id): gate for gate in gates}, defaultdict(set)
    with create_session() as session:
        for query in _rendered_queries(gates, scope) if gates else ():
            # From Airflow 3.4, a cleared try's arguments are in a row that is hidden by default.
            rows = session.execute(query.distinct().execution_options(include_all_attempts=True))
            for row in map(tuple, rows):
                if (gate := by_task.get(row[:2])) and (place := place_of(*row[2:])):
                    places[gate].add(place)
    return dict(places)


def _rendered_queries(gates: Collection[Gate], scope: Scope | None) -> Iterator[sa.Select[Any]]:
    def query(owner: Any, fields: Any) -> sa.Select[Any]:
        columns = owner.dag_id, owner.task_id, *text_in(fields.rendered_fields, PLACE)
        return sa.select(*columns).select_from(owner).where(of_gates(owner, gates, scope))

    yield query(TaskInstance, Rendered).join(TaskInstance.rendered_task_instance_fields)
    # What was rendered before an upgrade to Airflow 3.4 stays in a table of its own.
    if older := getattr(renderedtifields, "LegacyRenderedTaskInstanceFields", None):
        yield query(older, older)
