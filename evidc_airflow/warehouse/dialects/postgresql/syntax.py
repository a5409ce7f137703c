"""PostgreSQL's expressions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.postgres_like.syntax import PostgresLikeSyntax
from evidc_airflow.warehouse.expressions import Form, number, untyped

# Statistics do not know the newest rows, and a nested loop over "one" row is a cross join.
_PLANNER = {
    "enable_nestloop": "off",
    "enable_mergejoin": "off",
    "join_collapse_limit": "1",
    "jit": "off",
}


class PostgreSQLSyntax(PostgresLikeSyntax):
    @contextmanager
    def prepared(self) -> Iterator[None]:
        settings = [
            sa.func.set_config(untyped(name), untyped(value), sa.true())
            for name, value in _PLANNER.items()
        ]
        list(self.dialect.fetch(sa.select(*settings)))
        yield

    def comparable(self, column: Column, stored: Expression) -> Expression:
        if pa.types.is_decimal(column.type):
            return Form("nullif(CAST({} AS numeric), 'NaN')", stored)
        if column.type == c.INTEGER:
            return column.read(stored)
        return super().comparable(column, stored)

    def key(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.BYTES:  # bytea has no `min`
            return Form("""(encode({}, 'hex') COLLATE "C")""", stored)
        return super().key(column, stored)

    def checksum(self, values: Sequence[Expression]) -> Expression:
        return Form(
            f"(hashtextextended(CAST({{}} AS text), 0) & {2**62 - 1})", sa.func.row(*values)
        )

    def once(self, query: sa.Select[Any]) -> sa.Select[Any]:
        return query.offset(number(0))

    def binary(self, value: bytes) -> Expression:
        return sa.literal_column(f"decode('{value.hex()}', 'hex')")
