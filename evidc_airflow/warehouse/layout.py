"""Which of the audit tables and their columns a database has, and reading them as they are."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from evidc_airflow.warehouse.dialects import dialect_of
from evidc_airflow.warehouse.expressions import NEVER
from evidc_airflow.warehouse.schema import AuditTables

Part = sa.Table | sa.Column[object]


@dataclass(frozen=True)
class Layout:
    tables: AuditTables
    columns: Mapping[str, Collection[str]]
    """By the name of each table that is there."""

    @classmethod
    def read(cls, connection: sa.Connection, tables: AuditTables) -> Layout:
        names = [table.name for table in tables.all()]
        return cls(tables, dialect_of(connection).column_names(tables.runs.schema, names))

    @classmethod
    def whole(cls, tables: AuditTables) -> Layout:
        return cls(tables, {table.name: table.c.keys() for table in tables.all()})

    def has(self, table: sa.Table) -> bool:
        return table.name in self.columns

    def missing(self) -> list[Part]:
        parts: list[Part] = []
        for table in self.tables.all():
            stored = self.columns.get(table.name)
            parts += [c for c in table.c if c.name not in stored] if stored else [table]
        return parts

    def current(self, table: sa.Table) -> sa.FromClause:
        """The table in today's format: a column that it lacks is NULL, a missing table is empty."""
        stored = self.columns.get(table.name, ())
        if all(column.name in stored for column in table.c):
            return table
        query = sa.select(*(c if c.name in stored else _null(c).label(c.name) for c in table.c))
        return (query if stored else query.where(NEVER)).subquery(table.name)


def _null(column: sa.Column[Any]) -> sa.ColumnElement[Any]:
    # PostgreSQL takes a bare NULL for text, and MySQL can cast to few of the other types.
    is_cast = isinstance(column.type, sa.Integer | sa.DateTime)
    return sa.cast(sa.null(), column.type) if is_cast else sa.null()
