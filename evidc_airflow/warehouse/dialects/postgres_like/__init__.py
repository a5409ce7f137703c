"""The SQL that PostgreSQL and DuckDB share."""

from collections.abc import Callable, Sequence

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.generic import Dialect
from evidc_airflow.warehouse.expressions import Form, number, untyped
from evidc_airflow.warehouse.watermark import Watermark

# Infinities, and years that Python lacks, read as the nearest end of these ranges.
_RANGES = {
    c.DATE: ("0001-01-01", "9999-12-31"),
    c.TIME: ("00:00:00", "23:59:59.999999"),
    c.TIMESTAMP: ("0001-01-01 00:00:00", "9999-12-31 23:59:59.999999"),
    c.INSTANT: ("0001-01-01 00:00:00+00", "9999-12-31 23:59:59.999999+00"),
}
_DAY = 86_400_000_000
# Both databases compare intervals as if every month had 30 days.
_MICROSECONDS = {
    "year": 360 * _DAY,
    "month": 30 * _DAY,
    "day": _DAY,
    "hour": 3_600_000_000,
    "minute": 60_000_000,
    "microseconds": 1,
}
_CATALOG_COLUMNS = """
    SELECT t.relname, a.attname FROM pg_catalog.pg_class t
    JOIN pg_catalog.pg_namespace s ON s.oid = t.relnamespace
    JOIN pg_catalog.pg_attribute a ON a.attrelid = t.oid
    WHERE t.relname IN :tables AND a.attnum > 0 AND NOT a.attisdropped AND """


class PostgresLike(Dialect):
    has_snapshots = True
    always_quotes = True

    def digest(self, cells: Sequence[tuple[Column, Expression]]) -> Expression:
        # An instant's text would depend on the session's zone.
        values = (
            self.syntax.key(*cell) if cell[0].type == c.INSTANT else cell[1] for cell in cells
        )
        return Form("left(md5(CAST({} AS text)), 12)", sa.func.row(*values))

    def watermark(self, column: Column, fetched: Values) -> Watermark | None:
        return Watermark.of(column, column.to_arrow(fetched)[0].as_py())

    def bind(self, watermark: Watermark) -> Expression:
        return untyped(watermark.text)


def catalog_columns(schema: str | None, tables: Sequence[str]) -> sa.TextClause:
    """The names of these tables and their columns, on PostgreSQL or Redshift."""
    place = "s.nspname = :schema" if schema else "pg_catalog.pg_table_is_visible(t.oid)"
    query = sa.text(_CATALOG_COLUMNS + place)
    query = query.bindparams(sa.bindparam("tables", list(tables), expanding=True))
    return query.bindparams(schema=schema) if schema else query


def clamped(type_: pa.DataType) -> Callable[[Expression], Expression]:
    def read(stored: Expression) -> Expression:
        low, high = map(untyped, _RANGES[type_])
        return sa.case((stored > high, high), (stored < low, low), else_=stored)

    return read


def microseconds(interval: Expression) -> Expression:
    parts = [
        sa.cast(sa.func.date_part(untyped(field), interval), sa.BigInteger) * number(size)
        for field, size in _MICROSECONDS.items()
    ]
    return sum(parts[1:], parts[0])
