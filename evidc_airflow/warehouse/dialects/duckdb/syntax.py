"""DuckDB's expressions."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.postgres_like.syntax import PostgresLikeSyntax
from evidc_airflow.warehouse.expressions import Form, Integers, number, untyped

# Left to guess, DuckDB builds its hash tables from the history, and no LIMIT can stop that early.
_JOIN_OPTIMIZERS = {"join_order", "build_side_probe_side"}
_SETTINGS = "SELECT current_setting('disabled_optimizers'), current_setting('lock_configuration')"
_LONG_LIST = 5000


@compiles(Integers, "duckdb")
def _integers(integers: Integers, compiler: SQLCompiler, **options: Any) -> str:
    """The parser and the planner take far longer over a long list than splitting a text does."""
    if len(integers.text) < _LONG_LIST:
        return f"({integers.text})"
    return f"(SELECT CAST(unnest(string_split('{integers.text}', ', ')) AS BIGINT))"


class DuckDBSyntax(PostgresLikeSyntax):
    @contextmanager
    def prepared(self) -> Iterator[None]:
        # The setting is the database's, so a connection of its own can undo it after any error.
        opened: Any = self.dialect.connection.connection.driver_connection
        with closing(opened.cursor()) as other:
            before, is_locked = other.sql(_SETTINGS).fetchall()[0]
            disabled = set(filter(None, before.split(",")))
            if is_locked or disabled >= _JOIN_OPTIMIZERS:
                yield
                return
            other.execute("SET disabled_optimizers = ?", [",".join(disabled | _JOIN_OPTIMIZERS)])
            try:
                yield
            finally:
                other.execute("SET disabled_optimizers = ?", [before])

    def hashable(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.INTEGER:  # the hash of a negative number depends on its width
            return sa.cast(stored, sa.BigInteger)
        return self.key(column, stored)

    def checksum(self, values: Sequence[Expression]) -> Expression:
        # Hashed twice, since the first hash leaves its last value unmixed with the others.
        return Form("CAST(hash({}) >> 2 AS BIGINT)", sa.func.hash(*values))

    def double(self, value: Expression, must_be_nearest: bool) -> Expression:
        # A decimal is cast by a division, which can be off in the last digit.
        return sa.cast(c.as_text(value) if must_be_nearest else value, sa.Double)

    def nearest(self, value: Expression) -> Expression:
        return sa.func.round(value)

    def microseconds(self, column: Column, value: Expression) -> Expression:
        return value if column.type == c.DURATION else sa.func.epoch_us(value)

    def on_text(self, function: str, value: Expression, column: Column) -> Expression:
        templates = {"trim": "trim({}, ' ')", "upper": "replace(upper({}), 'ẞ', 'ß')"}
        return Form(templates.get(function, f"{function}({{}})"), value)

    def text(self, column: Column, value: str) -> Expression:
        # SQLAlchemy would double backslashes, which DuckDB takes as they are.
        parts = [untyped(part) for part in value.split("\\")]
        return parts[0] if len(parts) == 1 else sa.func.concat_ws(sa.func.chr(number(92)), *parts)

    def binary(self, value: bytes) -> Expression:
        return sa.literal_column(f"unhex('{value.hex()}')")

    def _in_utc(self, stored: Expression) -> Expression:
        # Unlike `timezone`, this needs no extension.
        template = "CASE WHEN isfinite({0}) THEN make_timestamp(epoch_us({0})) ELSE {1} END"
        return Form(template, stored, sa.cast(c.as_text(stored), sa.DateTime))
