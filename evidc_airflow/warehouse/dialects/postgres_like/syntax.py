"""PostgreSQL and DuckDB."""

from datetime import timedelta

import sqlalchemy as sa

from evidc_airflow.core.tables.constants import Storage
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.syntax import ALL_FUNCTIONS, MICROSECOND, Syntax
from evidc_airflow.warehouse.dialects.postgres_like import clamped
from evidc_airflow.warehouse.expressions import Form, number

_STORAGE: dict[str, Storage] = {"real": "single", "float": "single", "uuid": "uuid"}
_STORAGE |= {"character": "padded", "bpchar": "padded"}


class PostgresLikeSyntax(Syntax):
    has_checksum = True
    functions = ALL_FUNCTIONS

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

    def storage(self, column: Column) -> Storage | None:
        return _STORAGE.get(column.declared.lower().partition("(")[0])

    def as_read(self, column: Column, stored: Expression) -> Expression:
        has_infinity = column.type in (c.DATE, c.TIME, c.TIMESTAMP, c.INSTANT)
        return (self.key if has_infinity else self.comparable)(column, stored)

    def any_key(self, column: Column) -> Expression:
        return number(0) if column.type == c.BOOLEAN else super().any_key(column)

    def single(self, value: Expression) -> Expression:
        return Form("CAST(CAST({} AS float4) AS float8)", value)

    def converted(self, stored: Expression, column: Column) -> Expression:
        declared = "text" if column.type == c.TEXT else column.declared
        return Form("CAST({} AS {})", stored, sa.literal_column(declared))

    def duration(self, value: timedelta) -> Expression:
        return number(value // MICROSECOND)

    def _in_utc(self, stored: Expression) -> Expression:
        return Form("timezone('UTC', {})", stored)
