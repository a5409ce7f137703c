"""SQLite, which keeps dates as text and has no hash function of its own."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time
from functools import cache
from hashlib import blake2b
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core.rules import Predicate
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.computing import NEARLY_HALF, case_changes
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.predicates import NotInSQL
from evidc_airflow.warehouse.dialects.generic.syntax import ALL_FUNCTIONS, MICROSECOND, Syntax
from evidc_airflow.warehouse.dialects.sqlite import readings
from evidc_airflow.warehouse.expressions import Form, number, untyped

_EPOCH = date(1970, 1, 1)
_MAX_ARGUMENTS, _QUERY_DEPTH = 100, 45
_CASTS = {c.INTEGER: sa.Integer, c.REAL: sa.REAL, c.TEXT: sa.Text}


class SQLiteSyntax(Syntax):
    has_checksum = True
    functions = ALL_FUNCTIONS
    largest_exact = 9e18
    _is_prepared = False

    @contextmanager
    def prepared(self) -> Iterator[None]:
        self.define_checksum()
        opened: Any = self.dialect.connection.connection.driver_connection
        opened.create_function("evidc_text", 2, _on_text, deterministic=True)
        self._is_prepared = True
        yield

    def define_checksum(self) -> None:
        opened: Any = self.dialect.connection.connection.driver_connection
        opened.create_function("evidc_checksum", -1, _checksum, deterministic=True)

    def comparable(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.TIME:
            return readings.time_in_microseconds(stored)
        if family(column.type) == "moment":
            if column.type == c.DATE and column.has_strays:
                stored = column.read(stored)
            return readings.microseconds(stored)
        # The plus drops the column's affinity, under which 1 would equal '1'.
        value = column.read(stored)
        return Form("(+{} COLLATE BINARY)", value) if column.type == c.TEXT else value

    def nullable(self, column: Column, stored: Expression) -> Expression:
        return column.read(stored)

    def converted(self, stored: Expression, column: Column) -> Expression:
        return sa.cast(stored, _CASTS[column.type]) if column.type in _CASTS else stored

    def exact(self, value: Expression, places: int) -> Expression:
        if places:
            raise NotInSQL("fractions of integers")
        return value

    def double(self, value: Expression, must_be_nearest: bool) -> Expression:
        return sa.cast(value, sa.REAL)

    def rounded(self, value: Expression, places: int) -> Expression:
        unit = 10**-places
        half = f"CASE WHEN {{0}} < 0 THEN -{unit // 2} ELSE {unit // 2} END"
        return Form(f"(({{0}} + {half}) / {unit} * {unit})", value)

    def nearest(self, value: Expression) -> Expression:
        half = f"CASE WHEN {{0}} < 0 THEN -{NEARLY_HALF!r} ELSE {NEARLY_HALF!r} END"
        whole = f"CAST(CAST({{0}} + {half} AS INTEGER) AS REAL)"
        return Form(f"CASE WHEN abs({{0}}) < {2**52} THEN {whole} ELSE {{0}} END", value)

    def microseconds(self, column: Column, value: Expression) -> Expression:
        return value

    def on_text(self, function: str, value: Expression, column: Column) -> Expression:
        if column.decode is not Column.decode:
            raise NotInSQL(f"'{function}' on a column of mixed types")
        if function == "trim" or not self._is_prepared:
            return Form(f"{function}({{}})", value)
        return sa.func.evidc_text(untyped(function), value)

    def check_depth(self, condition: Expression, table: sa.FromClause) -> None:
        """Before version 3.46 the parser has room for 100 levels, with the query around it."""
        padded = Form("(" * _QUERY_DEPTH + "{}" + ")" * _QUERY_DEPTH, condition)
        try:
            self.dialect.connection.execute(sa.select(padded).select_from(table).limit(number(0)))
        except sa.exc.OperationalError:
            raise NotInSQL("so deep an expression") from None

    def caveat(self, predicate: Predicate) -> str | None:
        if any(call.function in ("lower", "upper") for call in predicate.calls):
            return "SQLite changes the case of A to Z only, and the gate that of every letter."
        return None

    def hashable(self, column: Column, stored: Expression) -> Expression:
        return stored  # So that a change of the column's type changes no checksum.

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


def _on_text(function: str, text: str | None) -> str | int | None:
    """SQLite's own know only ASCII's letters, and end a text at a NUL."""
    if text is None or function == "length":
        return None if text is None else len(text)
    if text.isascii():
        return text.lower() if function == "lower" else text.upper()
    return text.translate(_case_table(function))


@cache
def _case_table(function: str) -> dict[int, str]:
    return str.maketrans(case_changes(function))


def _checksum(*values: Any) -> int:
    alike = [int(v) if type(v) is float and v.is_integer() else v for v in values]
    return int.from_bytes(blake2b(repr(alike).encode(), digest_size=8).digest()) >> 2
