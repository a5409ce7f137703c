from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.auth.managers.simple.simple_auth_manager import SimpleAuthManager


class PerDagAuthManager(SimpleAuthManager):
    """Airflow's default auth manager has only roles. This one adds two finer restrictions."""

    def is_authorized_dag(self, *, method, user, access_entity=None, details=None):
        if user.username == "sales" and details and (details.id or "").startswith("payroll"):
            return False
        if user.username == "no_logs" and access_entity == DagAccessEntity.TASK_LOGS:
            return False
        return super().is_authorized_dag(
            method=method, user=user, access_entity=access_entity, details=details
        )
