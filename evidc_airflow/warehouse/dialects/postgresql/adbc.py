"""An ADBC connection that sees exactly what a SQLAlchemy connection to PostgreSQL sees."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.errors import one_line
from evidc_airflow.warehouse.faults import translate, without_secrets

log = logging.getLogger(__name__)

MAY_IDLE = "SET LOCAL idle_in_transaction_session_timeout = 0"
"""Each connection waits while the other reads, and both while the worker searches."""
_SESSION = """
    SELECT 'role', current_setting('role') UNION ALL
    SELECT name, setting FROM pg_catalog.pg_settings
    WHERE source IN ('session', 'client') AND context = 'user'
      AND name NOT LIKE ALL (ARRAY['%transaction%', 'client_encoding'])
"""
# Row policies may depend on a session's custom settings, which cannot be listed to be copied.
_CANNOT_SHARE = """
    SELECT EXISTS (SELECT FROM pg_catalog.pg_policy)
        OR NOT has_function_privilege('pg_catalog.pg_export_snapshot()', 'EXECUTE')
"""


def join(connection: sa.Connection) -> Any:
    """Connect as `connection` did, and share its snapshot. None if that cannot be done."""
    try:
        from adbc_driver_postgresql import dbapi
    except ImportError:
        return None
    arrow = None
    try:
        if connection.scalar(sa.text(_CANNOT_SHARE)):
            return None
        opened: Any = connection.connection.driver_connection
        if connection.scalar(sa.select(sa.func.pg_backend_pid())) != opened.info.backend_pid:
            # Runs that each hold one of the pool's connections could all wait for a second.
            log.info("Reading without ADBC, which is slower: the connection is pooled.")
            return None
        session = connection.execute(sa.text(_SESSION)).all()
        parameters = _parameters(opened)
        arrow = dbapi.connect(parameters, autocommit=True)
        snapshot = connection.scalar(sa.select(sa.func.pg_export_snapshot()))
        _run(arrow, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        # The server refuses this unless both connections lead to the same database.
        _run(arrow, f"SET TRANSACTION SNAPSHOT {_quoted(snapshot)}")
        _run(arrow, MAY_IDLE)
        for name, value in session:
            _run(arrow, f"SELECT set_config({_quoted(name)}, {_quoted(value)}, true)")
    except Exception as error:  # whatever it was, the other driver still works
        leave(arrow)
        reason = one_line(Exception(without_secrets(connection.engine, str(error))))
        log.info("Reading without ADBC, which is slower: %s.", reason)
        return None
    return arrow


def leave(arrow: Any) -> None:
    if arrow is not None:
        with suppress(Exception):  # the connection may be lost already
            arrow.close()


def fetch(arrow: Any, query: str, engine: sa.Engine) -> Iterator[Sequence[pa.Array]]:
    with arrow.cursor() as cursor:
        cursor.execute(query)
        try:
            for batch in cursor.fetch_record_batch():
                yield batch.columns
        except (OSError, pa.ArrowException) as error:
            raise translate(engine, "read the rows", error) from None


def _parameters(opened: Any) -> str:
    """The live connection's parameters. An engine made with `creator` has none in its URL."""
    info = opened.info
    is_psycopg2 = hasattr(info, "dsn_parameters")
    parameters = dict(info.dsn_parameters if is_psycopg2 else info.get_parameters())
    if info.password:
        parameters["password"] = info.password
    is_encrypted = info.ssl_in_use if is_psycopg2 else opened.pgconn.ssl_in_use
    if is_encrypted and parameters.get("sslmode", "prefer") in ("allow", "prefer"):
        parameters["sslmode"] = "require"
    parameters = {"connect_timeout": "10", **parameters, "client_encoding": "UTF8"}
    return " ".join(f"{name}={_quoted(value)[1:]}" for name, value in parameters.items())


def _quoted(text: str) -> str:
    return "E'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _run(arrow: Any, statement: str) -> None:
    with arrow.cursor() as cursor:
        cursor.adbc_statement.set_sql_query(statement)
        cursor.adbc_statement.execute_update()
