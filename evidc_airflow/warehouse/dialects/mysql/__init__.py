"""MySQL and MariaDB."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import Any

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.generic import LOCK_SECONDS, Dialect
from evidc_airflow.warehouse.dialects.mysql.json import JSON
from evidc_airflow.warehouse.dialects.mysql.syntax import MySQLSyntax
from evidc_airflow.warehouse.expressions import number
from evidc_airflow.warehouse.watermark import Watermark

_PLAIN_TYPES = {
    **dict.fromkeys(("tinyint", "smallint", "mediumint", "int", "bigint", "year"), c.INTEGER),
    **dict.fromkeys(("char", "varchar", "tinytext", "text", "mediumtext", "longtext"), c.TEXT),
    **dict.fromkeys(("binary", "varbinary", "tinyblob", "blob", "mediumblob", "longblob"), c.BYTES),
    "double": c.REAL,
    "time": c.DURATION,  # it runs from -838 to 838 hours
}
_TEXT_LIKE_TYPES = ("enum", "set", "uuid", "inet4", "inet6")
_DATE_TYPES = {"date": c.DATE, "datetime": c.TIMESTAMP}
# MariaDB's JSON is text with a check.
_JSON_CHECK = re.compile(
    r"^  `((?:[^`]|``)+)` longtext .*CHECK \(json_valid\(`\1`\)\)", re.MULTILINE
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class MySQL(Dialect):
    syntax_class = MySQLSyntax
    json = JSON
    default_port = 3306
    write_isolation = "READ COMMITTED"
    has_indexes = enforces_keys = True
    ordered_join = "STRAIGHT_JOIN"
    has_snapshots = True
    always_quotes = True
    digest_form = "left(md5({}), 12)"

    def begin(self) -> None:
        self.connection.execution_options(isolation_level="REPEATABLE READ")
        if seconds := self.connection.get_execution_options().get(LOCK_SECONDS):
            self.connection.exec_driver_sql(f"SET SESSION lock_wait_timeout = {int(seconds)}")
        self.connection.exec_driver_sql("START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY")

    def interrupt(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        session = opened.thread_id() if hasattr(opened, "thread_id") else opened.connection_id
        self.beside(f"KILL QUERY {int(session)}")

    def primary_key(self, table: sa.TableClause) -> list[str]:
        keys = self.connection.exec_driver_sql(f"SHOW KEYS FROM {self.quoted(table)}")
        return [key.Column_name for key in keys if key.Key_name == "PRIMARY"]

    def describe(self, table: sa.TableClause) -> list[Column]:
        rows = self.connection.exec_driver_sql(f"SHOW COLUMNS FROM {self.quoted(table)}").all()
        declared = {row[0]: _decoded(row[1]) for row in rows}
        # A view's definition takes a right of its own, and holds no checks.
        if "longtext" in declared.values() and not self.is_view(table):
            created = self.connection.exec_driver_sql(f"SHOW CREATE TABLE {self.quoted(table)}")
            for name in _JSON_CHECK.findall(created.one()[1]):
                declared[name.replace("``", "`")] = "json"
        return [_column(name, type_) for name, type_ in declared.items()]

    def sort_key(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.INSTANT:
            return column.read(stored)
        return super().sort_key(column, stored)

    def watermark(self, column: Column, fetched: Values) -> Watermark | None:
        return Watermark.of(column, column.to_arrow(fetched)[0].as_py())

    def bind(self, watermark: Watermark) -> Expression:
        value = watermark.value
        if getattr(value, "tzinfo", None):
            value = (value - _EPOCH) // timedelta(microseconds=1)
        return sa.literal(value)


def _column(name: str, declared: str) -> Column:
    base = re.split(r"\W", declared)[0]
    if base == "bigint" and "unsigned" in declared:
        return Column(name, declared, pa.uint64())
    if base in _PLAIN_TYPES:
        return Column(name, declared, _PLAIN_TYPES[base])
    if base in _TEXT_LIKE_TYPES:
        return Column(name, declared, c.TEXT, lambda stored: sa.cast(stored, sa.CHAR))
    if base in _DATE_TYPES:
        return Column(name, declared, _DATE_TYPES[base], decode=c.each(_real_date))
    if base == "timestamp":
        return Column(name, declared, c.INSTANT, _since_epoch)
    if base == "float":  # as text it has only six digits
        return Column(name, declared, c.REAL, lambda stored: stored + sa.literal_column("0e0"))
    if base == "bit":
        unsigned = mysql.BIGINT(unsigned=True)
        return Column(name, declared, pa.uint64(), lambda stored: sa.cast(stored, unsigned))
    if size := re.match(r"decimal\((\d+),(\d+)\)", declared):
        return Column(name, declared, c.decimal_type(int(size[1]), int(size[2])))
    return Column(name, declared)


def _since_epoch(stored: Expression) -> Expression:
    """Microseconds, as a TIMESTAMP's text depends on the session's zone. The zero date is NULL."""
    seconds = sa.func.nullif(sa.func.unix_timestamp(stored), number(0))
    return sa.cast(seconds * number(1_000_000), sa.BigInteger)


def _real_date(value: Any) -> date | None:
    return value if isinstance(value, date) else None  # drivers return '0000-00-00' as text


def _decoded(text: str | bytes) -> str:
    return text if isinstance(text, str) else text.decode()
