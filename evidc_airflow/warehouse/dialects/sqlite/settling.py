"""A SQLite column's type, from its declaration and the values that it holds."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import time
from decimal import Decimal
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic import Dialect
from evidc_airflow.warehouse.dialects.sqlite import readings
from evidc_airflow.warehouse.expressions import untyped

log = logging.getLogger(__name__)

_TEXT_MAY_BE = {
    c.DATE: (c.DATE, c.TIMESTAMP, c.INSTANT),
    c.TIMESTAMP: (c.TIMESTAMP, c.INSTANT),
}
_LOOKS_LIKE_NO_TEXT = re.compile(r"-?(inf|[\d.]+(e[-+]\d+)?)|x?'.*", re.DOTALL)
_EXACT_IN_A_FLOAT = 2**53
_COLUMNS_PER_PROBE = 500
_FEW_STRAYS = 4
"""Strays are few if so many values of the right type stand against each."""


class Survey:
    """Of tables that have the same columns."""

    def __init__(self, dialect: Dialect, tables: Sequence[sa.TableClause]) -> None:
        self.dialect, self.tables = dialect, tables

    def settled(self, columns: Sequence[Column]) -> list[Column]:
        held = self._held(columns)
        return [self._uniform(each, held[each.name]) or self._mixed(each) for each in columns]

    def _held(self, columns: Sequence[Column]) -> dict[str, list[Any]]:
        """The extremes, which tell the kinds: numbers sort below text, then bytes."""
        held: dict[str, list[Any]] = {column.name: [] for column in columns}
        for start in range(0, len(columns), _COLUMNS_PER_PROBE):
            some = columns[start : start + _COLUMNS_PER_PROBE]
            for found in self._ask([probe for each in some for probe in _probes(self._read(each))]):
                for place, column in enumerate(some):
                    low, high, has_real = found[3 * place : 3 * place + 3]
                    held[column.name] += [] if low is None else [low, high, *[0.5] * has_real]
        return held

    def _ask(self, totals: Sequence[Expression]) -> list[sa.Row[Any]]:
        run = self.dialect.connection.execute
        return [run(sa.select(*totals).select_from(table)).one() for table in self.tables]

    def _read(self, column: Column) -> Expression:
        return column.read(self.dialect.stored(column.name))

    def _uniform(self, column: Column, held: list[Any]) -> Column | None:
        """The column, if its values are of one type that its declaration does not speak against."""
        kinds = set(map(type, held))
        if not kinds:
            return column
        if kinds == {bytes}:
            return replace(column, type=c.BYTES)
        if kinds == {str}:
            for type_ in _TEXT_MAY_BE.get(column.type, ()):
                if self._all_parse(column, type_):
                    return replace(column, type=type_, decode=c.parsed)
            return column if column.type == c.TEXT else None
        if column.type == c.BOOLEAN:
            fits = kinds == {int} and set(held) <= {0, 1}
            return replace(column, decode=c.each(bool)) if fits else None
        if not kinds <= {int, float}:
            return None
        is_small = max(map(abs, held)) <= _EXACT_IN_A_FLOAT
        if kinds == {int} and not (is_small and column.type == c.REAL):
            return replace(column, type=c.INTEGER)
        if is_small or not self._has_large_integers(column):
            return replace(column, type=c.REAL)
        return self._as_decimal(column) or _as_literals(column)

    def _mixed(self, column: Column) -> Column:
        """The type of most values, with the rest as strays.

        '' speaks for no type, since that is how a CSV import writes NULL.
        """
        stored, choices = self.dialect.stored(column.name), readings.BY_DECLARED_TYPE[column.type]
        readers = [c.as_it_is, readings.text, *(read for read, _ in choices)]
        counted = [stored, *(sa.func.nullif(read(stored), untyped("")) for read in readers)]
        rows = self._ask([sa.func.count(value) for value in counted])
        values, filled, texts, *fitting = map(sum, zip(*rows, strict=True))
        best = max(fitting)
        if column.type == c.BOOLEAN and fitting[0] >= _FEW_STRAYS * (best - fitting[0]):
            best = fitting[0]  # Any boolean is a number too.
        read, type_ = choices[fitting.index(best)]
        # A declared type stands until most values speak against it. Another must be clearly meant.
        is_declared = column.type != c.TEXT and best == fitting[0]
        if best < (1 if is_declared else _FEW_STRAYS) * (filled - best):
            return replace(column, type=c.TEXT) if texts == filled else _as_literals(column)
        has_strays = best < (filled if type_ == c.TEXT else values)
        column = replace(column, type=type_, read=read, has_strays=has_strays)
        if type_ == c.TIME:
            return replace(column, decode=c.each(time.fromisoformat))
        if type_ in _TEXT_MAY_BE:
            return replace(column, decode=c.parsed)
        return self._uniform(column, self._held([column])[column.name]) or column

    def _values(self, column: Column, *where: Expression) -> Iterator[Any]:
        for table in self.tables:
            query = sa.select(self._read(column)).select_from(table).where(*where)
            for (values,) in self.dialect.fetch(query):
                yield values

    def _all_parse(self, column: Column, type_: pa.DataType) -> bool:
        try:
            for values in self._values(column):
                c.parsed(values, type_)
        except pa.ArrowException:
            return False
        return True

    def _has_large_integers(self, column: Column) -> bool:
        stored = self.dialect.stored(column.name)
        is_large = ~stored.between(-_EXACT_IN_A_FLOAT, _EXACT_IN_A_FLOAT)
        return any(self._values(column, sa.func.typeof(stored) == "integer", is_large))

    def _as_decimal(self, column: Column) -> Column | None:
        """Fractions beside integers that no float can hold."""
        whole, scale = 19, 0
        is_real = sa.func.typeof(self.dialect.stored(column.name)) == "real"
        for values in self._values(column, is_real):
            for exact in map(_decimal, filter(math.isfinite, values)):
                whole = max(whole, exact.adjusted() + 1)
                scale = max(scale, -int(exact.as_tuple().exponent))
        if (type_ := c.roomy_decimal(whole, scale)) is None:
            return None
        largest = c.largest_decimal(type_)

        def convert(value: float) -> Decimal:
            return _decimal(value) if math.isfinite(value) else largest.copy_sign(Decimal(value))

        return replace(column, type=type_, decode=c.each(convert))


def _as_literals(column: Column) -> Column:
    log.info('Column "%s" mixes types, so it is compared for equality only.', column.name)
    return Column(column.name, column.declared, c.TEXT, decode=c.each(_literal))


def _probes(stored: Expression) -> list[Expression]:
    is_real = sa.func.typeof(stored) == sa.literal_column("'real'")
    # Of text only the kind matters. If it is not UTF-8, reading it later names the column.
    extremes = [
        sa.case(
            (sa.func.typeof(end) == sa.literal_column("'text'"), sa.literal_column("''")), else_=end
        )
        for end in (sa.func.min(stored), sa.func.max(stored))
    ]
    return [*extremes, sa.func.max(is_real, type_=sa.Integer)]


def _decimal(number: float) -> Decimal:
    """The shortest decimal that names a fraction keeps its order among numbers."""
    return Decimal(int(number)) if number == int(number) else Decimal(repr(number))


def _literal(value: float | str | bytes) -> str:
    """Text that is equal exactly when the values are: 1 and 1.0 are, 1 and '1' are not."""
    if isinstance(value, str):
        return f"'{value}'" if _LOOKS_LIKE_NO_TEXT.fullmatch(value) else value
    if isinstance(value, bytes):
        return f"x'{value.hex()}'"
    return str(int(value)) if math.isfinite(value) and value == int(value) else repr(value)
