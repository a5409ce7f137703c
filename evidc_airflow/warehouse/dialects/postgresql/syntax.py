"""PostgreSQL's expressions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.tables.computing import case_changes
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.predicates import NotInSQL
from evidc_airflow.warehouse.dialects.postgres_like.syntax import PostgresLikeSyntax
from evidc_airflow.warehouse.expressions import Form, number, untyped

# Statistics do not know the newest rows, and a nested loop over "one" row is a cross join.
_PLANNER = {
    "enable_nestloop": "off",
    "enable_mergejoin": "off",
    "join_collapse_limit": "1",
    "jit": "off",
}
_SKETCH_KILOBYTES = 32_768


class PostgreSQLSyntax(PostgresLikeSyntax):
    largest_exact = 1e76  # the worker's
    has_grouping_sets = True

    @contextmanager
    def prepared(self) -> Iterator[None]:
        self._set(_PLANNER)
        yield

    @contextmanager
    def summing(self) -> Iterator[None]:
        # The planner takes hashing for cheap, and would leave it to one process. And with the
        # default memory, the groups of a sketch would spill to disk.
        before = self._usual
        memory = max(int(before["work_mem"]), _SKETCH_KILOBYTES)
        self._set({"parallel_tuple_cost": "0", "work_mem": str(memory)})
        yield
        self._set(before)

    @cached_property
    def _usual(self) -> dict[str, str]:
        query = "SELECT name, setting FROM pg_catalog.pg_settings "
        query += "WHERE name IN ('parallel_tuple_cost', 'work_mem')"
        return {row.name: row.setting for row in self.dialect.connection.exec_driver_sql(query)}

    def _set(self, settings: Mapping[str, str]) -> None:
        """Until the transaction ends."""
        calls = (sa.func.set_config(*map(untyped, each), sa.true()) for each in settings.items())
        list(self.dialect.fetch(sa.select(*calls)))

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

    def any_key(self, column: Column) -> Expression:
        return untyped("") if column.type == c.BYTES else super().any_key(column)

    def exact(self, value: Expression, places: int) -> Expression:
        return Form("CAST({} AS numeric)", value)

    def microseconds(self, column: Column, value: Expression) -> Expression:
        if column.type == c.DURATION:
            return value
        # In two parts, since before version 14 `extract` gives a float.
        template = "(CAST(extract(epoch FROM date_trunc('minute', {0})) AS bigint) * 1000000"
        template += " + CAST(extract(microseconds FROM {0}) AS bigint))"
        return Form(template, sa.cast(value, sa.DateTime))

    def on_text(self, function: str, value: Expression, column: Column) -> Expression:
        if not self._is_unicode:
            raise NotInSQL(f"'{function}' on text that is not in UTF-8")
        if function in ("trim", "length"):
            return Form(f"{function}({{}})", value)
        # What `lower` does past ASCII depends on the server's locale.
        changes = case_changes(function)
        letters = untyped("".join(changes)), untyped("".join(changes.values()))
        template = f"CASE WHEN octet_length({{0}}) = length({{0}}) THEN {function}({{0}}) "
        return Form(template + "ELSE translate({0}, {1}, {2}) END", value, *letters)

    @cached_property
    def _is_unicode(self) -> bool:
        encoding = self.dialect.connection.exec_driver_sql("SHOW server_encoding").scalar()
        return bool(encoding == "UTF8")

    def checksum(self, values: Sequence[Expression]) -> Expression:
        return Form(
            f"(hashtextextended(CAST({{}} AS text), 0) & {2**62 - 1})", sa.func.row(*values)
        )

    def once(self, query: sa.Select[Any]) -> sa.Select[Any]:
        return query.offset(number(0))

    def binary(self, value: bytes) -> Expression:
        return sa.literal_column(f"decode('{value.hex()}', 'hex')")
