"""MySQL and MariaDB."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.syntax import Syntax
from evidc_airflow.warehouse.expressions import Form, number, untyped

_EXACT_TEXT = "CAST(CONVERT({} USING utf8mb4) AS BINARY)"
_REAL_DATE = "CASE WHEN year({0}) * month({0}) * day({0}) > 0 THEN {0} END"
_SINCE_EPOCH = "(TIMESTAMP '1970-01-01 00:00:00.000000' + INTERVAL {} MICROSECOND)"
_CASTS = {
    c.INTEGER: "SIGNED",
    pa.uint64(): "UNSIGNED",
    c.REAL: "DOUBLE",
    c.TEXT: "CHAR",
    c.BYTES: "BINARY",
    c.INSTANT: "DATETIME(6)",
}


class MySQLSyntax(Syntax):
    has_checksum = True

    def comparable(self, column: Column, stored: Expression) -> Expression:
        value = column.read(stored)
        if column.type in (c.DATE, c.TIMESTAMP):
            return Form(_REAL_DATE, value)
        if column.type == c.INSTANT:
            return Form(_SINCE_EPOCH, value)
        if column.declared.startswith("year"):  # or 24 would equal 2024
            return value + number(0)
        return Form(_EXACT_TEXT, value) if column.type == c.TEXT else value

    def key(self, column: Column, stored: Expression) -> Expression:
        value = self.comparable(column, stored)
        # Long values are sorted by a prefix, and get no index in a join.
        return Form("unhex(sha2({}, 256))", value) if column.type in (c.TEXT, c.BYTES) else value

    def converted(self, stored: Expression, column: Column) -> Expression:
        declared = _CASTS.get(column.type) or column.declared.split()[0]
        return Form("CAST({} AS {})", stored, sa.literal_column(declared))

    def checksum(self, values: Sequence[Expression]) -> Expression:
        joined = sa.func.concat(*(Form("CAST(quote({}) AS BINARY)", value) for value in values))
        return Form("CAST(conv(left(md5({}), 15), 16, 10) AS SIGNED)", joined)

    def once(self, query: sa.Select[Any]) -> sa.Select[Any]:
        return query.limit(number(2**62))

    def infinity(self, sign: str) -> Expression:
        return sa.literal_column(f"{sign}1.7976931348623157e308")

    def text(self, column: Column, value: str) -> Expression:
        return Form(_EXACT_TEXT, untyped(value))

    def duration(self, value: timedelta) -> Expression:
        hours, rest = divmod(abs(value), timedelta(hours=1))
        sign = "-" if value < timedelta(0) else ""
        return sa.literal_column(f"CAST('{sign}{hours}{str(rest)[1:]}' AS TIME(6))")
