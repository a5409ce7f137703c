"""Which engine `engine="auto"` means for a monitor."""

import logging

import sqlalchemy as sa

from evidc_airflow.core.settings import Settings
from evidc_airflow.gate.monitor_state import MonitorState
from evidc_airflow.warehouse.rows import Table
from evidc_airflow.warehouse.source import open_source

log = logging.getLogger(__name__)

SMALL_TABLE_ROWS = 100_000
"""Reading so many takes about a second, which the SQL engine's queries cannot beat."""


def choose_engine(
    settings: Settings, state: MonitorState, has_cache: bool, warehouse: sa.Engine
) -> str:
    engine, reason = _choice(settings, state, has_cache, warehouse)
    log.info("Using the %s engine, as %s.", engine, reason)
    return engine


def _choice(
    settings: Settings, state: MonitorState, has_cache: bool, warehouse: sa.Engine
) -> tuple[str, str]:
    if settings.engine != "auto":
        return settings.engine, "the settings ask"
    if state.engine and settings.history_cache is not True:
        return state.engine, "this monitor's last run did"
    if has_cache:
        return "local", "the history cache spares reading the old rows"
    with open_source(warehouse, settings, None) as source:
        if not source.dialect.syntax.has_checksum:
            return "local", "this database has no hash function to find changed rows with"
        rows = Table(source).all.count()
    if rows <= SMALL_TABLE_ROWS:
        return "local", f"the table is small ({rows:,} rows)"
    return "sql", f"the table is large ({rows:,} rows) and there is no history cache"
