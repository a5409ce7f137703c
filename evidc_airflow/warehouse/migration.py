"""Creating the audit tables, bringing older ones up to date, and reading them until then."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager

import sqlalchemy as sa

from evidc_airflow.errors import EviDCError, TransientError
from evidc_airflow.warehouse.dialects import dialect_of
from evidc_airflow.warehouse.schema import AuditTables

Transaction = Callable[[], AbstractContextManager[sa.Connection]]
_Part = sa.Table | sa.Column[object]

_ATTEMPTS = 6


def migrate(transaction: Transaction, tables: AuditTables) -> None:
    """Add the tables and columns that are missing.

    Each gets a transaction of its own: DDL commits on MySQL and Snowflake anyway, and locks on
    two tables could deadlock with a run that is writing. A killed run leaves the rest to the next.
    """
    failures, failed_at = 0, None
    while True:
        part = None
        try:
            with transaction() as connection:
                missing = _missing(connection, tables)
            for part in missing:
                with transaction() as connection:
                    _add(connection, part)
            return
        except EviDCError as error:
            # Each database has its own words for losing the race to another run. If that was the
            # cause, the part is there now, and the next attempt gets further.
            failures = failures + 1 if part is failed_at else 1
            failed_at = part
            if failures == (_ATTEMPTS if isinstance(error, TransientError) else 2):
                raise
            time.sleep(0.025 * 2**failures)


def as_current(connection: sa.Connection, table: sa.Table) -> sa.FromClause:
    """The table with NULL for the columns that its format lacks. This writes nothing."""
    stored = _stored_columns(connection, table)
    if stored.issuperset(table.c.keys()):
        return table
    columns = [c if c.name in stored else sa.null().label(c.name) for c in table.c]
    return sa.select(*columns).subquery(table.name)


def _missing(connection: sa.Connection, tables: AuditTables) -> list[_Part]:
    missing: list[_Part] = []
    for table in tables.all():
        if not dialect_of(connection).has_table(table.schema, table.name):
            missing.append(table)
        elif table in (tables.runs, tables.findings, tables.rules):  # those that have grown
            stored = _stored_columns(connection, table)
            missing += [column for column in table.c if column.name not in stored]
    return missing


def _stored_columns(connection: sa.Connection, table: sa.Table) -> set[str]:
    described = dialect_of(connection).describe(sa.table(table.name, schema=table.schema))
    return {column.name.lower() for column in described}


def _add(connection: sa.Connection, part: _Part) -> None:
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
