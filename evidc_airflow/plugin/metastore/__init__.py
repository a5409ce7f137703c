"""Airflow's own database. Its models are private and change between releases, so only this package
imports them, and it hands out plain values.
"""

from evidc_airflow.plugin.metastore.attempts import Attempt, last_attempts
from evidc_airflow.plugin.metastore.clearing import GateTask, clear_gate, find_task, log_decision
from evidc_airflow.plugin.metastore.dags import all_gates, find_gates
from evidc_airflow.plugin.metastore.gates import AuditDatabase, Gate, Scope, find_sources
from evidc_airflow.plugin.metastore.teams import connection_in_view, team_of

__all__ = [
    "Attempt",
    "AuditDatabase",
    "Gate",
    "GateTask",
    "Scope",
    "all_gates",
    "clear_gate",
    "connection_in_view",
    "find_gates",
    "find_sources",
    "find_task",
    "last_attempts",
    "log_decision",
    "team_of",
]
