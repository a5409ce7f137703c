"""DuckDB, which hands over Arrow itself."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Values
from evidc_airflow.warehouse.dialects.duckdb.json import JSON
from evidc_airflow.warehouse.dialects.duckdb.syntax import DuckDBSyntax
from evidc_airflow.warehouse.dialects.generic import VALUES_PER_BATCH, ForeignKey
from evidc_airflow.warehouse.dialects.postgres_like import PostgresLike, clamped, microseconds
from evidc_airflow.warehouse.faults import translate

_PLAIN_TYPES = {
    **dict.fromkeys(("TINYINT", "SMALLINT", "INTEGER", "BIGINT"), c.INTEGER),
    **dict.fromkeys(("UTINYINT", "USMALLINT", "UINTEGER"), c.INTEGER),
    **dict.fromkeys(("FLOAT", "DOUBLE"), c.REAL),
    "UBIGINT": pa.uint64(),
    "BOOLEAN": c.BOOLEAN,
    "VARCHAR": c.TEXT,
    "BLOB": c.BYTES,
    "TIMESTAMP_NS": pa.timestamp("ns"),
    "TIME_NS": pa.time64("ns"),
}
_CLAMPED_TYPES = {
    "TIMESTAMP": c.TIMESTAMP,
    "TIMESTAMP WITH TIME ZONE": c.INSTANT,
    "DATE": c.DATE,
    "TIME": c.TIME,
}
# DuckDB exports these as 38 digits, which is too few.
_HUGE_TYPES = {"HUGEINT": 39, "UHUGEINT": 39, "BIGNUM": c.MAX_DIGITS, "VARINT": c.MAX_DIGITS}
_TEXT_LIKE = re.compile(r"UUID|BIT|TIME WITH TIME ZONE|ENUM\(.*\)|VARCHAR COLLATE .*", re.DOTALL)
_FOREIGN_KEYS = sa.text("""
    SELECT constraint_column_names, referenced_table, referenced_column_names
    FROM duckdb_constraints() WHERE constraint_type = 'FOREIGN KEY'
      AND lower(table_name) = lower(:table)
      AND database_name = coalesce(:database, current_database())
      AND lower(schema_name) = lower(coalesce(:schema, current_schema()))
""")


class DuckDB(PostgresLike):
    syntax_class = DuckDBSyntax
    json = JSON
    is_file = enforces_keys = True

    def begin(self) -> None:
        # The bar is drawn on standard output, where the command line prints JSON.
        try:
            self.connection.exec_driver_sql("SET enable_progress_bar = false")
        except sa.exc.DBAPIError:  # the configuration is locked
            self.connection.rollback()

    def interrupt(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        opened.interrupt()

    def primary_key(self, table: sa.TableClause) -> list[str]:
        rows = self.connection.exec_driver_sql(f"DESCRIBE {self.quoted(table)}")
        return [row.column_name for row in rows if row.key == "PRI"]

    def foreign_keys(self, table: sa.TableClause) -> list[ForeignKey]:
        path = str(table.schema).split(".") if table.schema else []  # a key stays within it
        database, schema = [None, None, *path][-2:]
        place = {"database": database, "schema": schema, "table": str(table.name)}
        rows = self.connection.execute(_FOREIGN_KEYS, place)
        return [ForeignKey(ours, [*path, other], theirs) for ours, other, theirs in rows]

    def describe(self, table: sa.TableClause) -> list[Column]:
        rows = self.connection.exec_driver_sql(f"DESCRIBE {self.quoted(table)}")
        return [_column(row.column_name, row.column_type) for row in rows]

    def address(self, table: sa.TableClause) -> Column | None:
        return None if self.is_view(table) else Column("rowid", "BIGINT", c.INTEGER)

    def fetch(self, query: sa.Select[Any]) -> Iterator[Sequence[Values]]:
        opened: Any = self.connection.connection.driver_connection
        relation = opened.sql(self.render(query))
        stream = getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader
        try:
            for batch in stream(8 * VALUES_PER_BATCH // len(query.selected_columns)):
                yield batch.columns
        except (OSError, pa.ArrowException) as error:
            raise translate(self.connection.engine, "read the rows", error) from None


def _column(name: str, declared: str) -> Column:
    if declared in _PLAIN_TYPES:
        return Column(name, declared, _PLAIN_TYPES[declared])
    if declared in ("TIMESTAMP_S", "TIMESTAMP_MS"):
        read = clamped(c.TIMESTAMP)
        return Column(
            name, declared, c.TIMESTAMP, lambda stored: read(sa.cast(stored, sa.DateTime))
        )
    if type_ := _CLAMPED_TYPES.get(declared):
        return Column(name, declared, type_, clamped(type_))
    if declared == "INTERVAL":
        return Column(name, declared, c.DURATION, microseconds)
    if digits := _HUGE_TYPES.get(declared):
        return Column(name, declared, pa.decimal256(digits, 0), c.as_text, c.parsed)
    if size := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", declared):
        return Column(name, declared, c.decimal_type(int(size[1]), int(size[2])))
    if _TEXT_LIKE.fullmatch(declared):
        return Column(name, declared, c.TEXT, c.as_text)
    return Column(name, declared)
