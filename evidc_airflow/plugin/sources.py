"""Reaching a gate's audit tables from the API server."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Engine

from evidc_airflow.connections import open_engine
from evidc_airflow.plugin.metastore import AuditDatabase, connection_in_view
from evidc_airflow.report.reader import Reader, read_audit

ELSEWHERE = (
    "Its check is not in the audit tables that the API server reads. Either it was pruned, or the "
    "gate's connection leads to another database here than on the workers."
)


@contextmanager
def connected(source: AuditDatabase) -> Iterator[Engine]:
    with connection_in_view(source.conn_id, source.team), open_engine(source.conn_id) as engine:
        yield engine


@contextmanager
def reading(source: AuditDatabase) -> Iterator[Reader]:
    with connected(source) as engine, read_audit(engine, source.schema) as reader:
        yield reader
