"""PostgreSQL, read through ADBC where that is installed."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.generic import LOCK_SECONDS, PARTIAL_ADDRESS, by_table
from evidc_airflow.warehouse.dialects.postgres_like import (
    PostgresLike,
    catalog_columns,
    clamped,
    microseconds,
)
from evidc_airflow.warehouse.dialects.postgresql import adbc
from evidc_airflow.warehouse.dialects.postgresql.json import JSON
from evidc_airflow.warehouse.dialects.postgresql.syntax import PostgreSQLSyntax
from evidc_airflow.warehouse.expressions import Form, number, untyped

log = logging.getLogger(__name__)

# Reflection loses a domain's precision and does not know extensions' types.
_COLUMNS = sa.text("""
    WITH RECURSIVE typed(place, name, type, modifier) AS (
        SELECT attnum, attname, atttypid, atttypmod FROM pg_catalog.pg_attribute
        WHERE attrelid = CAST(:table AS regclass) AND attnum > 0 AND NOT attisdropped
      UNION ALL
        SELECT place, name, typbasetype, typtypmod
        FROM typed JOIN pg_catalog.pg_type t ON t.oid = type WHERE typtype = 'd')
    SELECT name, format_type(type, modifier), typname, CAST(typcategory AS text)
    FROM typed JOIN pg_catalog.pg_type t ON t.oid = type WHERE typtype <> 'd' ORDER BY place
""")
# A key does not hold across the tables that inherit from its own.
_PRIMARY_KEY = sa.text("""
    SELECT attname, has_column_privilege(conrelid, attnum, 'SELECT') FROM pg_catalog.pg_constraint
    JOIN pg_catalog.pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    WHERE conrelid = CAST(:table AS regclass) AND contype = 'p'
      AND NOT (SELECT relkind = 'r' AND relhassubclass FROM pg_catalog.pg_class
               WHERE oid = conrelid)
    ORDER BY array_position(conkey, attnum)
""")
# Grants on some columns do not cover the hidden ones.
_HAS_PARTS = sa.text("""
    SELECT relhassubclass OR relkind = 'p' FROM pg_catalog.pg_class
    WHERE oid = CAST(:table AS regclass) AND relkind IN ('r', 'm', 'p')
      AND has_table_privilege(oid, 'SELECT')
""")
_PLAIN_TYPES = {
    **dict.fromkeys(("int2", "int4", "int8"), c.INTEGER),
    **dict.fromkeys(("text", "varchar"), c.TEXT),
    "float8": c.REAL,
    "bool": c.BOOLEAN,
    "bytea": c.BYTES,
}
_CLAMPED_TYPES = {"date": c.DATE, "time": c.TIME, "timestamp": c.TIMESTAMP}
_TEXT_LIKE_TYPES = ("uuid", "timetz", "char", "macaddr", "macaddr8", "pg_lsn", "ltree")
_TEXT_LIKE_CATEGORIES = "SEIV"  # strings, enums, addresses, bit strings
_UNSIZED = "numeric"


class PostgreSQL(PostgresLike):
    """Only `fetch` may touch the table. If both connections locked it, an ALTER or a TRUNCATE
    that queued between them would make each wait for the other, unseen by the server."""

    syntax_class = PostgreSQLSyntax
    json = JSON
    default_port = 5432
    write_isolation = "READ COMMITTED"
    has_indexes = enforces_keys = True
    _arrow: Any = None

    def __init__(self, connection: sa.Connection) -> None:
        super().__init__(connection)
        # Behind PgBouncer, psycopg's prepared statements would meet those of other clients.
        opened: Any = connection.connection.driver_connection
        if hasattr(opened, "prepare_threshold"):
            opened.prepare_threshold = None

    def begin(self) -> None:
        self.connection.execution_options(isolation_level="REPEATABLE READ")
        if seconds := self.connection.get_execution_options().get(LOCK_SECONDS):
            self.connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            self.connection.exec_driver_sql(f"SET LOCAL lock_timeout = {int(1000 * seconds)}")
            return
        self._arrow = adbc.join(self.connection)
        if self._arrow is None:
            self.connection.rollback()  # a failed attempt may have spoilt the transaction
        self.connection.exec_driver_sql("SET TRANSACTION READ ONLY")
        self.connection.exec_driver_sql(adbc.MAY_IDLE)

    @property
    def needs_one_session(self) -> bool:
        """Behind a pooler, runs that each hold one could all wait for a second."""
        return self._arrow is None

    def close(self) -> None:
        adbc.leave(self._arrow)
        self._arrow = None

    def interrupt(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        (self._arrow.adbc_cancel if self._arrow else opened.cancel)()

    def column_names(self, schema: str | None, tables: Sequence[str]) -> dict[str, set[str]]:
        return by_table(self.connection.execute(catalog_columns(schema, tables)))

    def locate(self, parts: Sequence[str]) -> sa.TableClause | None:
        if len(parts) == 3:
            database = self.connection.scalar(sa.select(sa.func.current_database()))
            parts = parts[1:] if database in (parts[0], parts[0].lower()) else parts
        return super().locate(parts)

    def primary_key(self, table: sa.TableClause) -> list[str]:
        name = self.unescaped(self.quoted(table))
        key = self.connection.execute(_PRIMARY_KEY, {"table": name}).all()
        return [column for column, _ in key] if all(is_granted for _, is_granted in key) else []

    def describe(self, table: sa.TableClause) -> list[Column]:
        name = self.unescaped(self.quoted(table))
        return [self._column(*row) for row in self.connection.execute(_COLUMNS, {"table": name})]

    def address(self, table: sa.TableClause) -> Column | None:
        name = self.unescaped(self.quoted(table))
        has_parts = self.connection.scalar(_HAS_PARTS, {"table": name})
        if has_parts is None:
            return None
        if has_parts:  # Each part counts its rows from the start.
            return Column("ctid", PARTIAL_ADDRESS, c.TEXT, _with_part)
        return Column("ctid", "tid", c.TEXT, c.as_text)

    def _column(self, name: str, declared: str, base: str, category: str) -> Column:
        if base in _PLAIN_TYPES:
            return Column(name, declared, _PLAIN_TYPES[base])
        if type_ := _CLAMPED_TYPES.get(base):
            return Column(name, declared, type_, clamped(type_))
        if base == "timestamptz":
            return Column(name, declared, c.INSTANT, clamped(c.INSTANT) if self._arrow else _in_utc)
        if base == "interval":
            return Column(name, declared, c.DURATION, _interval)
        if base == "float4":
            return Column(name, declared, c.REAL, lambda stored: sa.cast(stored, sa.Double))
        if base == "oid":
            return Column(name, declared, c.INTEGER, lambda stored: sa.cast(stored, sa.BigInteger))
        if base == "money":
            return Column(name, declared, pa.decimal128(38, 10), _money, c.parsed)
        if base == "numeric":
            size = [int(digits) for digits in re.findall(r"-?\d+", declared)]
            sized = c.decimal_type(*size) if size else None
            return Column(
                name, declared if sized else _UNSIZED, sized or c.TEXT, c.as_text, _number
            )
        if base in _TEXT_LIKE_TYPES or category in _TEXT_LIKE_CATEGORIES:
            return Column(name, declared, c.TEXT, c.as_text)
        return Column(name, f"composite {declared}" if category == "C" else declared)

    def settle(self, columns: Sequence[Column], tables: Sequence[sa.TableClause]) -> list[Column]:
        unsized = [column.name for column in columns if column.declared == _UNSIZED]
        if not unsized:
            return list(columns)
        sizes = [size for name in unsized for size in _sizes(self.stored(name))]
        found = [row for t in tables for row in self.fetch(sa.select(*sizes).select_from(t))]
        most = [max(pa.array(v)[0].as_py() or 0 for v in size) for size in zip(*found, strict=True)]
        types = dict(zip(unsized, map(c.roomy_decimal, most[::2], most[1::2]), strict=True))
        return [
            _sized(column, types[column.name]) if column.name in types else column
            for column in columns
        ]

    def fetch(self, query: sa.Select[Any]) -> Iterator[Sequence[Values]]:
        if not self._arrow:
            return super().fetch(query)
        return adbc.fetch(self._arrow, self.render(query), self.connection.engine)


def _with_part(ctid: Expression) -> Expression:
    return Form("concat({}, ', tableoid=', tableoid)", ctid)


def _in_utc(stored: Expression) -> Expression:
    # In the session's zone, the ends of the range could lie outside Python's years.
    return sa.func.timezone(untyped("UTC"), clamped(c.INSTANT)(stored))


def _interval(stored: Expression) -> Expression:
    endless = sa.case((stored > untyped("0"), number(2**63 - 1)), else_=number(1 - 2**63))
    return sa.case(
        (~sa.func.isfinite(stored, type_=sa.Boolean), endless), else_=microseconds(stored)
    )


def _money(stored: Expression) -> Expression:
    return c.as_text(sa.cast(stored, sa.Numeric))


def _number(values: Values, type_: pa.DataType) -> pa.Array:
    texts = c.parsed(values, c.TEXT)
    try:
        return texts.cast(type_)
    except pa.ArrowInvalid:
        largest = format(c.largest_decimal(type_), "f")
        texts = pc.replace_substring(texts, "Infinity", largest)
        return pc.if_else(pc.equal(texts, "NaN"), None, texts).cast(type_)


def _sizes(stored: Expression) -> tuple[Expression, Expression]:
    """The most digits before the point, and after it."""
    largest = sa.func.max(sa.func.abs(stored)).filter(sa.func.scale(stored).is_not(None))
    return sa.func.length(c.as_text(sa.func.trunc(largest))), sa.func.max(sa.func.scale(stored))


def _sized(column: Column, type_: pa.DataType | None) -> Column:
    if type_ is not None:
        return replace(column, type=type_)
    log.warning(
        'Column "%s" needs over %d digits, so its values are compared for equality only.',
        column.name,
        c.MAX_DIGITS,
    )
    return replace(
        column,
        declared="numeric as text",
        read=lambda stored: c.as_text(sa.func.trim_scale(sa.func.nullif(stored, untyped("NaN")))),
    )
