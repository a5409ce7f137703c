"""SQLite, which keeps dates as text and has no hash function of its own."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from hashlib import blake2b
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core.tables import family
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.syntax import MICROSECOND, Syntax
from evidc_airflow.warehouse.expressions import Form, number, untyped

_EPOCH = date(1970, 1, 1)
_MAX_ARGUMENTS = 100
# `strftime` rounds to milliseconds and wants a zone as +02:00, so it gets the text without the
# fraction, and failing that with +02 or +0200 spelled out.
_WHOLE = "substr({0}, 1, 19) || CASE WHEN substr({0}, 20, 1) = '.' "
_WHOLE += "THEN ltrim(substr({0}, 20), '.0123456789') ELSE substr({0}, 20) END"
_MICROSECONDS = (
    "(1000000 * coalesce(strftime({2}, {1}), strftime({2}, {1} || ':00'), "
    "strftime({2}, substr({1}, 1, length({1}) - 2) || ':' || substr({1}, -2))) "
    "+ CASE WHEN substr({0}, 20, 1) = '.' "
    "THEN CAST(round(1e6 * CAST(substr({0}, 20) AS REAL)) AS INTEGER) ELSE 0 END)"
)
_CASTS = {c.INTEGER: sa.Integer, c.REAL: sa.REAL, c.TEXT: sa.Text}


class SQLiteSyntax(Syntax):
    has_checksum = True

    @contextmanager
    def prepared(self) -> Iterator[None]:
        opened: Any = self.dialect.connection.connection.driver_connection
        opened.create_function("evidc_checksum", -1, _checksum, deterministic=True)
        yield

    def comparable(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.TIME:
            return _microseconds(Form(f"('{_EPOCH} ' || {{}})", stored))
        if family(column.type) == "moment":
            return _microseconds(stored)
        # The plus drops the column's affinity, under which 1 would equal '1'.
        return Form("(+{} COLLATE BINARY)", stored) if column.type == c.TEXT else stored

    def converted(self, stored: Expression, column: Column) -> Expression:
        return sa.cast(stored, _CASTS[column.type]) if column.type in _CASTS else stored

    def hashable(self, column: Column, stored: Expression) -> Expression:
        return stored  # One stray value changes the column's type, but no other row's checksum.

    def checksum(self, values: Sequence[Expression]) -> Expression:
        if len(values) > _MAX_ARGUMENTS:
            starts = range(0, len(values), _MAX_ARGUMENTS)
            values = [self.checksum(values[start:][:_MAX_ARGUMENTS]) for start in starts]
        return sa.func.evidc_checksum(*values)

    def once(self, query: sa.Select[Any]) -> sa.Select[Any]:
        return query.limit(number(-1)).offset(number(0))

    def infinity(self, sign: str) -> Expression:
        return sa.literal_column(f"{sign}9e999")

    def text(self, column: Column, value: str) -> Expression:
        if column.decode is Column.decode:
            return untyped(value)
        # A column of mixed types reads as text in which each value is written as in SQL.
        if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?|x'([0-9a-f]{2})*'", value):
            return sa.literal_column(value)
        if value in ("inf", "-inf"):
            return self.infinity(value[:-3])
        return untyped(value[1:-1] if re.fullmatch("'.*'", value, re.DOTALL) else value)

    def moment(self, value: datetime) -> Expression:
        return number((value - datetime.combine(_EPOCH, time())) // MICROSECOND)

    def time_of_day(self, value: time) -> Expression:
        return self.moment(datetime.combine(_EPOCH, value.replace(tzinfo=None)))


def _microseconds(text: Expression) -> Expression:
    return Form(_MICROSECONDS, text, Form(_WHOLE, text), sa.literal_column("'%s'"))


def _checksum(*values: Any) -> int:
    alike = [int(v) if type(v) is float and v.is_integer() else v for v in values]
    return int.from_bytes(blake2b(repr(alike).encode(), digest_size=8).digest()) >> 2
