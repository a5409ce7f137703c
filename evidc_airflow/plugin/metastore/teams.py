"""A DAG's team, and a connection as that team's tasks get it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from airflow.models.connection import Connection
from airflow.models.dag import DagModel
from airflow.providers.common.compat.sdk import AirflowNotFoundException, conf
from airflow.sdk.execution_time import context

from evidc_airflow.errors import UsageError


def team_of(dag_id: str) -> str | None:
    return DagModel.get_team_name(dag_id)


@contextmanager
def connection_in_view(conn_id: str, team: str | None) -> Iterator[None]:
    """Within the block, hooks find the team's connection. By themselves they know of no team."""
    if not (team and conf.getboolean("core", "multi_team", fallback=False)):
        _find(conn_id)
        yield
        return
    if (preset := getattr(context, "_preset_connections", None)) is None:
        raise UsageError("A team's connections can be read here from Airflow 3.3; upgrade it.")
    before = preset.set({conn_id: _find(conn_id, team_name=team)})
    try:
        yield
    finally:
        preset.reset(before)


def _find(conn_id: str, **team: str) -> Any:
    try:
        return Connection.get_connection_from_secrets(conn_id, **team)
    except AirflowNotFoundException:
        whose = "".join(f' for the team "{name}"' for name in team.values())
        raise UsageError(
            f'The API server finds no connection "{conn_id}"{whose}. If only the workers have it, '
            "in their environment or their secrets backend, give it to the API server too, or set "
            "audit_conn_id to a connection that both have."
        ) from None
