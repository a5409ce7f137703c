"""PostgreSQL and DuckDB."""

from datetime import timedelta

import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.syntax import MICROSECOND, Syntax
from evidc_airflow.warehouse.dialects.postgres_like import clamped
from evidc_airflow.warehouse.expressions import Form, number


class PostgresLikeSyntax(Syntax):
    has_checksum = True

    def comparable(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.TEXT:
            return Form('({} COLLATE "C")', column.read(stored))
        if column.type == c.REAL:
            return Form("nullif(CAST({} AS float8), 'NaN')", stored)
        if column.type == c.INSTANT:
            return self._in_utc(stored)
        return column.read(stored) if column.type == c.DURATION else stored

    def key(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.BOOLEAN:
            return sa.cast(stored, sa.Integer)
        if column.type in (c.DATE, c.TIME, c.TIMESTAMP):
            return column.read(stored)
        return self.comparable(
            column, clamped(c.INSTANT)(stored) if column.type == c.INSTANT else stored
        )

    def converted(self, stored: Expression, column: Column) -> Expression:
        declared = "text" if column.type == c.TEXT else column.declared
        return Form("CAST({} AS {})", stored, sa.literal_column(declared))

    def duration(self, value: timedelta) -> Expression:
        return number(value // MICROSECOND)

    def _in_utc(self, stored: Expression) -> Expression:
        return Form("timezone('UTC', {})", stored)
