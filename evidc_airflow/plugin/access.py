"""Who may see a DAG's checks, who may decide on them, and from where."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from airflow.api_fastapi.app import get_auth_manager
from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity, DagDetails
from airflow.providers.common.compat.sdk import conf

from evidc_airflow.plugin.metastore import team_of

TO_READ = (DagAccessEntity.TASK_INSTANCE, DagAccessEntity.TASK_LOGS)
"""The pages show rows' keys, as a task's log does, so they ask for the same permission."""


def may_read(user: Any, dag_id: str, team: str | None) -> bool:
    return all(_may(user, "GET", entity, dag_id, team) for entity in (None, *TO_READ))


def may_decide(user: Any, dag_id: str) -> bool:
    """What Airflow itself asks before it clears a task."""
    return _may(user, "PUT", DagAccessEntity.TASK_INSTANCE, dag_id, team_of(dag_id))


def is_from_airflow(headers: Mapping[str, str]) -> bool:
    """A browser adds the login cookie whichever site sent the form, but it also says which."""
    if site := headers.get("sec-fetch-site"):
        return site == "same-origin"
    if origin := headers.get("origin"):  # over plain HTTP, browsers send only this
        base = urlsplit(conf.get("api", "base_url", fallback="") or "")
        is_host = origin.partition("://")[2] == headers.get("host")
        return is_host or origin == f"{base.scheme}://{base.netloc}"
    return headers.get("authorization", "").lower().startswith("bearer ")


def _may(user: Any, method: Any, entity: Any, dag_id: str, team: str | None) -> bool:
    details = DagDetails(id=dag_id, team_name=team)
    return get_auth_manager().is_authorized_dag(
        method=method, access_entity=entity, details=details, user=user
    )
