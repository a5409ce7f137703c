"""Finding out before the work, and not after it, whether a run will be able to commit."""

import uuid

import sqlalchemy as sa

from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.dialects import Dialect, dialect_named, is_missing_file
from evidc_airflow.warehouse.dialects.cloud import Cloud
from evidc_airflow.warehouse.expressions import NEVER
from evidc_airflow.warehouse.faults import translated, without_secrets
from evidc_airflow.warehouse.migration import add_schema

_REMEDY = "set audit_conn_id to another database, such as PostgreSQL"


def rehearse_commit(engine: sa.Engine, schema: str | None, has_committed: bool) -> None:
    """It leaves nothing behind but a schema that was missing."""
    kind = dialect_named(engine.dialect.name)
    if is_missing_file(engine):
        return
    audit = Audit(engine, schema, "")
    monitors, revision = audit.tables.monitors, audit.tables.monitors.c.revision
    has_tables = has_committed or audit.layout().has(monitors)
    if not has_tables:
        add_schema(lambda: audit.transaction("create the audit schema"), schema)
    is_cloud = issubclass(kind, Cloud)
    if kind.is_file or (is_cloud and has_committed):  # there each statement takes long
        return
    remedy = "grant that right, or set audit_conn_id to a connection whose user may write"
    with translated(engine, "write the audit tables", remedy), engine.connect() as connection:
        is_known = kind is not Dialect
        if has_committed or (is_known and has_tables):
            # On a cloud warehouse even an UPDATE of no rows queues for the whole table's lock.
            connection.execute(
                monitors.insert().from_select(["revision"], sa.select(revision).where(NEVER))
                if is_cloud
                else monitors.update().where(NEVER).values(revision=revision)
            )
            return
        name, column = f"evidc_trial_{uuid.uuid4().hex[:12]}", sa.Column("revision", sa.BigInteger)
        scratch = sa.Table(name, sa.MetaData(schema=schema), column)
        if is_known:
            scratch.create(connection)
            scratch.drop(connection)
            connection.commit()
        elif problem := _problem(connection, scratch):
            raise UsageError(
                f"The audit tables need transactions and UPDATE, and this {engine.dialect.name} "
                f"database failed a trial of them ({problem}); {_REMEDY}."
            )


def _problem(connection: sa.Connection, scratch: sa.Table) -> str | None:
    try:
        scratch.create(connection)
        connection.commit()
        try:
            connection.execute(scratch.insert().values(revision=0))
            connection.execute(scratch.update().where(scratch.c.revision == 0).values(revision=1))
            connection.rollback()
            is_kept = connection.execute(sa.select(scratch)).first() is not None
            return "it kept a row that was rolled back" if is_kept else None
        finally:
            connection.rollback()
            scratch.drop(connection)
            connection.commit()
    except Exception as error:  # drivers that SQLAlchemy does not know raise what they like
        if getattr(error, "connection_invalidated", False):
            raise
        cause = getattr(error, "orig", None) or error
        return one_line(Exception(without_secrets(connection.engine, str(cause))))
