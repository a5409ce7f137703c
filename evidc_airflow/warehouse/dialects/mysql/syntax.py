"""MySQL and MariaDB."""

import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.tables.constants import Storage
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.predicates import NotInSQL
from evidc_airflow.warehouse.dialects.generic.syntax import ALL_FUNCTIONS, Syntax
from evidc_airflow.warehouse.expressions import Form, number, untyped

_EXACT_TEXT = "CAST(CONVERT({} USING utf8mb4) AS BINARY)"
_REAL_DATE = "CASE WHEN year({0}) * month({0}) * day({0}) > 0 THEN {0} END"
_SINCE_EPOCH = "(TIMESTAMP '1970-01-01 00:00:00.000000' + INTERVAL {} MICROSECOND)"
_STORAGE: dict[str, Storage] = {"float": "single", "uuid": "uuid", "char": "padded"}
_MAX_PLACES = 30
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
    functions = ALL_FUNCTIONS
    largest_exact = 1e65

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

    def storage(self, column: Column) -> Storage | None:
        return _STORAGE.get(re.split(r"\W", column.declared)[0])

    def exact(self, value: Expression, places: int) -> Expression:
        if places > _MAX_PLACES:  # It would round the product.
            raise NotInSQL(f"{places} decimal places")
        return super().exact(value, places)

    def double(self, value: Expression, must_be_nearest: bool) -> Expression:
        return Form("({} + 0e0)", value)

    def single(self, value: Expression) -> Expression:
        return Form("(CAST({} AS FLOAT) + 0e0)", value)

    def microseconds(self, column: Column, value: Expression) -> Expression:
        if column.type == c.DURATION:
            return Form("(time_to_sec({}) * 1000000)", value)
        return Form("timestampdiff(MICROSECOND, TIMESTAMP '1970-01-01 00:00:00', {})", value)

    def on_text(self, function: str, value: Expression, column: Column) -> Expression:
        if function == "trim":
            return sa.func.trim(value)
        if function == "length":
            return Form("char_length(CONVERT({} USING utf8mb4))", value)
        dialect: Any = self.dialect.connection.dialect
        if not (dialect.is_mariadb and dialect.server_version_info >= (10, 10)):
            raise NotInSQL(f"'{function}' with its older Unicode tables")
        template = f"{function}(CONVERT({{}} USING utf8mb4) COLLATE utf8mb4_uca1400_as_cs)"
        changed = Form(_EXACT_TEXT, Form(template, value))
        return changed if function == "lower" else Form("replace({}, X'e1ba9e', X'c39f')", changed)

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
