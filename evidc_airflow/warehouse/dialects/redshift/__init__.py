"""Redshift, read through a cursor."""

import csv
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Values
from evidc_airflow.warehouse.dialects.cloud import Cloud, Description, defined_keys
from evidc_airflow.warehouse.dialects.cloud.compiler import Path
from evidc_airflow.warehouse.dialects.generic import VALUES_PER_BATCH, by_table
from evidc_airflow.warehouse.dialects.postgres_like import catalog_columns
from evidc_airflow.warehouse.dialects.redshift.json import JSON
from evidc_airflow.warehouse.dialects.redshift.syntax import RedshiftCompiler, RedshiftSyntax
from evidc_airflow.warehouse.expressions import Form

ROWS_PER_FETCH = 1000
"""The most that a single node allows."""
_TYPES = {
    **dict.fromkeys(("smallint", "int", "integer", "bigint", "tinyint"), c.INTEGER),
    **dict.fromkeys(("double precision", "double"), c.REAL),
    **dict.fromkeys(("character varying", "varchar", "string", "text"), c.TEXT),
    **dict.fromkeys(("timestamp without time zone", "timestamp"), c.TIMESTAMP),
    "timestamp with time zone": c.INSTANT,
    "time without time zone": c.TIME,
    "boolean": c.BOOLEAN,
    "date": c.DATE,
}
_CAST_TYPES = {
    **dict.fromkeys(("real", "float"), (c.REAL, "CAST({} AS DOUBLE PRECISION)")),
    **dict.fromkeys(("character", "char"), (c.TEXT, "CAST({} AS VARCHAR(4096))")),
    "time with time zone": (c.TEXT, "CAST({} AS VARCHAR(32))"),
    "binary varying": (c.TEXT, "to_hex({})"),
}
_COLUMNS = "table_name, column_name, data_type, numeric_precision, numeric_scale"
_KEYS = """
    SELECT pg_catalog.pg_get_constraintdef(k.oid) FROM pg_catalog.pg_constraint k
    JOIN pg_catalog.pg_class t ON t.oid = k.conrelid
    JOIN pg_catalog.pg_namespace s ON s.oid = t.relnamespace
    WHERE k.contype IN ('p', 'f') AND s.nspname = {} AND t.relname = {}
"""


class Redshift(Cloud):
    syntax_class = RedshiftSyntax
    json = JSON
    compiler = RedshiftCompiler
    default_port = 5439
    has_snapshots = True
    _process: int | None = None

    def begin(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        opened.autocommit = False
        self._process = self._context[3]

    def pin(self, tables: Sequence[sa.TableClause]) -> None:
        """The transaction does that."""

    def interrupt(self) -> None:
        if self._process:
            self.beside(f"SELECT pg_cancel_backend({int(self._process)})")

    def begin_writing(self, table: sa.Table) -> None:
        """Locked before the snapshot is taken, writers queue, where they would abort each other."""
        self.connection.execute(sa.DDL("LOCK %(fullname)s").against(table))

    def column_names(self, schema: str | None, tables: Sequence[str]) -> dict[str, set[str]]:
        for spelling in dict.fromkeys((schema and schema.lower(), schema)):
            if found := by_table(self.connection.execute(catalog_columns(spelling, tables))):
                return found
        return {}

    def current_namespace(self) -> Sequence[str | None]:
        return self._context[:2]

    @cached_property
    def _context(self) -> tuple[Any, ...]:
        names = "current_database(), current_schema(), current_schemas(false)"
        return self.ask(f"SELECT {names}, pg_backend_pid()")[0]

    @cached_property
    def _search_path(self) -> list[str]:
        """Redshift supports no function on arrays, and some of its drivers give one as text."""
        listed = self._context[2]
        return next(csv.reader([listed[1:-1]]), []) if isinstance(listed, str) else list(listed)

    def spellings(self, parts: Sequence[str]) -> list[Sequence[str]]:
        """Even quoted names fold to lower case, unless the cluster is set up otherwise."""
        paths = [(schema, *parts) for schema in self._search_path] if len(parts) == 1 else [parts]
        both = (tuple(map(fold, path)) for path in paths for fold in (str.lower, str))
        return list(dict.fromkeys(both))

    def _listed(self, database: str, schema: str, condition: str) -> list[tuple[Any, ...]]:
        text = self.compiler.constant
        place = (
            f"svv_columns WHERE table_schema = {text(schema)}"  # with late-binding views
            if database == self.namespace[0]
            else f"svv_all_columns WHERE database_name = {text(database)} "
            f"AND schema_name = {text(schema)}"
        )
        return self.ask(f"SELECT {_COLUMNS} FROM {place} AND {condition} ORDER BY ordinal_position")

    def look_up(self, path: Path) -> Description | None:
        text = self.compiler.constant
        if not (rows := self._listed(path[0], path[1], f"table_name = {text(path[2])}")):
            return None
        columns, key = [_column(*row[1:]) for row in rows], []
        is_near = path[0] == self.namespace[0]
        keys = [row[0] for row in self.ask(_KEYS.format(*map(text, path[1:])))] if is_near else []
        for definition in (each for each in keys if each.startswith("PRIMARY")):
            names = re.findall(r'"((?:[^"]|"")+)"|([^\s,()"]+)', definition.partition("(")[2])
            key = [quoted.replace('""', '"') or plain for quoted, plain in names]
        return Description(path, columns, key, defined_keys(keys))

    def table_names(self, schema: str | None) -> list[str]:
        database, default = map(str, self.namespace)
        return [row[0] for row in self._listed(database, schema or default, "ordinal_position = 1")]

    def schema_names(self) -> list[str]:
        return [name for (name,) in self.ask("SELECT nspname FROM pg_catalog.pg_namespace")]

    def read(self, sql: str) -> Iterator[Sequence[Values]]:
        # The driver remembers a statement's columns by its text, so no name is used twice.
        name = f"evidc_{uuid.uuid4().hex}"
        rows: list[Any] = []
        with closing(self.connection.connection.cursor()) as cursor:
            cursor.execute(f"DECLARE {name} CURSOR FOR {sql}")
            try:
                has_more = True
                while has_more:
                    cursor.execute(f"FETCH FORWARD {ROWS_PER_FETCH} FROM {name}")
                    rows += (fetched := cursor.fetchall())
                    has_more = len(fetched) == ROWS_PER_FETCH
                    if rows and (not has_more or len(rows) * len(rows[0]) >= VALUES_PER_BATCH):
                        yield list(zip(*rows, strict=True))
                        rows = []
            except GeneratorExit:
                with suppress(Exception):  # the connection may be closed by now
                    cursor.execute(f"CLOSE {name}")
                raise
            cursor.execute(f"CLOSE {name}")  # A session has one cursor at a time.


def _column(name: str, data_type: str, precision: int | None, scale: int | None) -> Column:
    base, *size = re.split(r"[(,)]", data_type)  # an external table's type includes its size
    if base in ("numeric", "decimal"):
        precision, scale = (int(size[0]), int(size[1])) if size else (precision or 38, scale or 0)
        return Column(name, f"numeric({precision},{scale})", c.decimal_type(precision, scale))
    if base in _CAST_TYPES:
        type_, form = _CAST_TYPES[base]
        return Column(name, data_type, type_, lambda stored: Form(form, stored))
    return Column(name, data_type, _TYPES.get(base))
