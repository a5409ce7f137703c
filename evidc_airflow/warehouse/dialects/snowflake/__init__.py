"""Snowflake, which hands over Arrow itself."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.cloud import Cloud, Description
from evidc_airflow.warehouse.dialects.cloud.compiler import Path, QualifiedTable
from evidc_airflow.warehouse.dialects.generic import ForeignKey, by_table
from evidc_airflow.warehouse.dialects.snowflake.json import JSON
from evidc_airflow.warehouse.dialects.snowflake.syntax import SnowflakeCompiler, SnowflakeSyntax
from evidc_airflow.warehouse.expressions import Form, flag, number, untyped
from evidc_airflow.warehouse.names import is_quoted, split_name
from evidc_airflow.warehouse.watermark import Watermark

_PLAIN_TYPES = {"FLOAT": c.REAL, "VARCHAR": c.TEXT, "BINARY": c.BYTES, "BOOLEAN": c.BOOLEAN}
_IN_UTC = "CAST(CONVERT_TIMEZONE('UTC', {}) AS TIMESTAMP_NTZ(6))"
# In nanoseconds, the year 9999 would not fit.
_TIMES = {
    "DATE": (c.DATE, "{}"),
    "TIME": (c.TIME, "CAST({} AS TIME(6))"),
    "TIMESTAMP_NTZ": (c.TIMESTAMP, "CAST({} AS TIMESTAMP_NTZ(6))"),
    "TIMESTAMP_LTZ": (c.INSTANT, _IN_UTC),
    "TIMESTAMP_TZ": (c.INSTANT, _IN_UTC),
}
_ABSENT = (2003, 2043)
"""The numbers of "does not exist or not authorized"."""


class Snowflake(Cloud):
    """A name that needs no quotes is shown in lower case, and may be written in any."""

    syntax_class = SnowflakeSyntax
    json = JSON
    compiler = SnowflakeCompiler
    always_quotes = None

    def current_namespace(self) -> Sequence[str | None]:
        return self._context[:2]

    @cached_property
    def _context(self) -> tuple[Any, ...]:
        return self.ask("SELECT CURRENT_DATABASE(), CURRENT_SCHEMA(), CURRENT_TIMESTAMP(3)")[0]

    def spellings(self, parts: Sequence[str]) -> list[Sequence[str]]:
        folded = [part if is_quoted(part) else part.upper() or "PUBLIC" for part in parts]
        return [folded] if folded == list(parts) else [folded, parts]

    def shown(self, stored: str) -> str:
        reserved = self.connection.dialect.identifier_preparer.reserved_words
        is_plain = re.fullmatch(r"[A-Z_][A-Z0-9_$]*", stored) and stored.lower() not in reserved
        return stored.lower() if is_plain else stored

    def _ask_if_there(self, sql: str) -> list[tuple[Any, ...]]:
        try:
            return self.ask(sql)
        except self.connection.dialect.loaded_dbapi.ProgrammingError as error:
            if error.errno in _ABSENT:
                return []
            raise

    def column_names(self, schema: str | None, tables: Sequence[str]) -> dict[str, set[str]]:
        # As SQLAlchemy writes them: only a name in lower case goes without quotes.
        text, stored = self.compiler.constant, self.connection.dialect.denormalize_name
        parts = [part if is_quoted(part) else stored(part) for part in split_name(schema or "")]
        database = "".join(f"{self.compiler.quoted(part)}." for part in parts[:-1])
        query = (
            f"SELECT table_name, column_name FROM {database}INFORMATION_SCHEMA.COLUMNS "
            f"WHERE table_schema = {text(parts[-1]) if parts else 'CURRENT_SCHEMA()'} "
            f"AND table_name IN ({', '.join(text(name.upper()) for name in tables)})"
        )
        return by_table(self._ask_if_there(query))

    def look_up(self, path: Path) -> Description | None:
        rows = self._ask_if_there(f"DESCRIBE TABLE {self.path_text(path)}")
        stored = [row[0] for row in rows]
        # Quoted, unless lower case stands for upper case.
        names = [n if self.shown(n) in stored else self.shown(n) for n in stored]
        names = [sa.sql.quoted_name(n, n in stored) for n in names]
        columns = [_column(name, row[1]) for name, row in zip(names, rows, strict=True)]
        key = [name for name, row in zip(names, rows, strict=True) if row[5] == "Y"]
        return Description(path, columns, key) if rows else None

    def foreign_keys(self, table: sa.TableClause) -> list[ForeignKey]:
        path = self.path_text(self._description(table).path)
        keys: dict[Any, list[tuple[Any, ...]]] = {}
        # After the time come the other table's path and column, then ours, and the column's place.
        for row in sorted(self.ask(f"SHOW IMPORTED KEYS IN TABLE {path}"), key=lambda r: int(r[9])):
            keys.setdefault((row[1:4], row[12]), []).append(row)
        return [
            ForeignKey(
                [self.shown(row[8]) for row in rows],
                [self.shown(part) for part in other[other[0] == self.namespace[0] :]],
                [self.shown(row[4]) for row in rows],
            )
            for (other, _), rows in keys.items()
        ]

    def settle(self, columns: Sequence[Column], tables: Sequence[sa.TableClause]) -> list[Column]:
        """INTEGER is NUMBER(38,0) here. The table's metadata tells whether 64 bits will do."""
        wide = [col for col in columns if col.type == pa.decimal128(38, 0)]
        if not wide:
            return list(columns)
        stored = [self.stored(column.name) for column in wide]
        limit = number(2**63 - 1)
        tests = [flag((sa.func.max(s) > limit) | (sa.func.min(s) < -limit)) for s in stored]
        found = [row for t in tables for row in self.fetch(sa.select(*tests).select_from(t))]
        fitting = {
            column.name
            for column, *is_large in zip(wide, *found, strict=True)
            if not any(pa.array(each)[0].as_py() for each in is_large)
        }
        return [Column(x.name, x.declared, c.INTEGER) if x.name in fitting else x for x in columns]

    def version_of(self, table: QualifiedTable) -> str:
        now: datetime = self._context[2]
        return f"AT (TIMESTAMP => CAST('{now.isoformat(' ')}' AS TIMESTAMP_TZ))"

    def read(self, sql: str) -> Iterator[Sequence[Values]]:
        opened: Any = self.connection.connection.driver_connection
        with closing(opened.cursor()) as cursor:
            cursor.execute(sql)
            try:
                tables = cursor.fetch_arrow_batches()
            except self.connection.dialect.loaded_dbapi.NotSupportedError:  # the result is JSON
                while rows := cursor.fetchmany(10_000):
                    yield list(zip(*rows, strict=True))
                return
            for table in tables:
                yield from (batch.columns for batch in table.to_batches())

    def interrupt(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        self.ask(f"SELECT SYSTEM$CANCEL_ALL_QUERIES({int(opened.session_id)})")

    def bind(self, watermark: Watermark) -> Expression:
        if watermark.kind != "timestamp":
            return super().bind(watermark)
        # Values are read to the microsecond, so the watermark stands for the whole of one.
        text = watermark.value.isoformat(" ", "microseconds")
        kind = "TIMESTAMP_TZ" if watermark.value.tzinfo else "TIMESTAMP_NTZ"
        return Form(f"CAST({{}} AS {kind})", untyped(f"{text[:26]}999{text[26:]}"))


def _column(name: str, declared: str) -> Column:
    base, column = re.split(r"\W", declared)[0], Column(name, declared)
    if base in _PLAIN_TYPES:
        return replace(column, type=_PLAIN_TYPES[base])
    if base in _TIMES:
        type_, form = _TIMES[base]
        return replace(column, type=type_, read=lambda stored: Form(form, stored))
    if size := re.match(r"NUMBER\((\d+),\s*(\d+)\)", declared):
        precision, scale = int(size[1]), int(size[2])
        if not scale and precision < 19:
            return replace(column, type=c.INTEGER)
        # As text, or the driver would make floats of them.
        type_ = c.decimal_type(precision if scale else 38, scale)
        return replace(column, type=type_, read=c.as_text, decode=c.parsed)
    return column
