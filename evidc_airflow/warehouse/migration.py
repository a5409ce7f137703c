"""Creating the audit tables, and bringing older ones up to date."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

import sqlalchemy as sa

from evidc_airflow.core.rules import nearest
from evidc_airflow.errors import EviDCError, TransientError, UsageError
from evidc_airflow.warehouse.dialects import dialect_of
from evidc_airflow.warehouse.incidents import past_incidents
from evidc_airflow.warehouse.layout import Layout, Part
from evidc_airflow.warehouse.schema import FORMAT_VERSION, AuditTables, audit_tables

log = logging.getLogger(__name__)

Transaction = Callable[[], AbstractContextManager[sa.Connection]]

_ATTEMPTS = 6


def migrate(transaction: Transaction, tables: AuditTables) -> None:
    """Add the tables and columns that are missing, and the incidents of earlier runs.

    Each step gets a transaction of its own: DDL commits on MySQL and Snowflake anyway, and locks on
    two tables could deadlock with a run that is writing. A killed run leaves the rest to the next.
    """
    failures, failed_at = 0, None
    while True:
        step = None
        try:
            with transaction() as connection:
                layout = Layout.read(connection, tables)
            if not layout.columns:
                add_schema(transaction, tables.runs.schema)
            for step in _steps(layout):
                with transaction() as connection:
                    if isinstance(step, AuditTables):
                        _add_past_incidents(connection, step)
                    else:
                        _add(connection, step)
            return
        except EviDCError as error:
            # Each database has its own words for losing the race to another run. If that was the
            # cause, the part is there now, and the next attempt gets further.
            failures = failures + 1 if step is failed_at else 1
            failed_at = step
            if failures == (_ATTEMPTS if isinstance(error, TransientError) else 2):
                raise
            time.sleep(0.025 * 2**failures)


def add_schema(transaction: Transaction, schema: str | None) -> None:
    """Create it if it is missing. Asking comes first, as CREATE takes a right even in vain."""
    if schema is None:
        return

    def names() -> list[str]:
        with transaction() as connection:
            return dialect_of(connection).schema_names()

    if has_schema(others := names(), schema):
        return
    hint = nearest(schema, others)
    try:
        with transaction() as connection:
            connection.execute(sa.schema.CreateSchema(schema))
    except EviDCError as error:
        if has_schema(names(), schema):  # another run was faster
            return
        if isinstance(error, TransientError):
            raise
        raise UsageError(
            f'There is no schema "{schema}", and this user cannot create it.{hint} '
            "Create it, or correct audit_schema."
        ) from None
    log.warning('Created the schema "%s", where every monitor starts anew.%s', schema, hint)


def has_schema(names: Iterable[str], schema: str) -> bool:
    """One in another catalog is not listed, and is taken to be there."""
    return "." in schema or schema.lower() in (n.split(".")[-1].strip('"').lower() for n in names)


def as_current(connection: sa.Connection, table: sa.Table) -> sa.FromClause:
    """`Layout.current`, for a reader of one table."""
    columns = dialect_of(connection).column_names(table.schema, [table.name])
    return Layout(audit_tables(table.schema), columns).current(table)


def _steps(layout: Layout) -> list[Part | AuditTables]:
    """The parts to add. The tables as a whole stand for filling in their incidents."""
    tables = layout.tables
    steps: list[Part | AuditTables] = [*layout.missing()]
    # evidc_metrics is made last, so that its absence tells of an upgrade that was killed.
    if layout.has(tables.runs) and not layout.has(tables.metrics):
        steps.insert(-1, tables)
    elif layout.has(tables.runs) and not layout.has(tables.incidents):
        steps.append(tables)
    return steps


def _add(connection: sa.Connection, part: Part) -> None:
    dialect = dialect_of(connection)
    if isinstance(part, sa.Column):
        column = sa.schema.CreateColumn(part).compile(connection)
        connection.execute(
            sa.DDL(f"ALTER TABLE %(fullname)s ADD COLUMN {column}").against(part.table)
        )
        return
    # Snowflake refuses a table that so much as carries an index, so a copy gets it.
    table = part.to_metadata(sa.MetaData())
    if (indexed := table.info["index"]) and dialect.has_indexes:
        sa.Index(f"{table.name}_by_{indexed}", table.c[indexed])
    if (unique := table.info["unique"]) and dialect.enforces_keys:
        table.append_constraint(sa.UniqueConstraint(unique))
    table.create(connection)


def _add_past_incidents(connection: sa.Connection, tables: AuditTables) -> None:
    dialect, monitors = dialect_of(connection), tables.monitors
    dialect.begin_writing(monitors)
    # An older release, which would not keep the incidents up, now refuses these tables.
    older = monitors.update().where(monitors.c.format_version <= FORMAT_VERSION)
    connection.execute(older.values(format_version=FORMAT_VERSION))
    incidents = past_incidents(connection, Layout.read(connection, tables))
    known = set(connection.scalars(sa.select(tables.incidents.c.first_run_key)))
    new = [row for row in incidents if row["first_run_key"] not in known]
    dialect.insert(tables.incidents, new)
