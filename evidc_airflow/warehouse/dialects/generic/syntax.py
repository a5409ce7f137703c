"""Standard SQL: text compares by the database's collation, and there is no checksum."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.rules import Cell, Constant, Predicate
from evidc_airflow.core.tables.constants import constant_value
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import number, untyped

if TYPE_CHECKING:
    from evidc_airflow.warehouse.dialects.generic import Dialect

COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
MICROSECOND = timedelta(microseconds=1)


class Syntax:
    """How a database is made to compare and hash values as the worker does."""

    has_checksum: ClassVar[bool] = False

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """Set up the connection, for this read alone."""
        yield

    def comparable(self, column: Column, stored: Expression) -> Expression:
        """The value, such that `=` and `<` are exact and NaN is NULL."""
        return stored

    def key(self, column: Column, stored: Expression) -> Expression:
        """Like `comparable`, but also fit for joins, groups, `min` and `max`."""
        return self.comparable(column, stored)

    def converted(self, stored: Expression, column: Column) -> Expression:
        """A staged value of another type, as `column` will hold it."""
        return stored

    def hashable(self, column: Column, stored: Expression) -> Expression:
        return self.comparable(column, stored)

    def checksum(self, values: Sequence[Expression]) -> Expression:
        """A hash of `hashable` values, from 0 to below 2**62."""
        raise NotImplementedError

    def once(self, query: sa.Select[Any]) -> sa.Select[Any]:
        """Keep the planner from computing a column again wherever an outer query uses it."""
        return query

    def holds(
        self, predicate: Predicate, cell: Callable[[Cell], tuple[Column, Expression]]
    ) -> Expression:
        """A predicate of any form, given each cell's column and stored value."""
        column, stored = cell(predicate.cells[0])
        if predicate.right == ():
            is_null = self.comparable(column, stored).is_(None)
            return is_null if predicate.operator == "is null" else ~is_null
        if isinstance(predicate.right, Cell):
            right = self.comparable(*cell(predicate.right))
        else:
            assert isinstance(predicate.right, Constant)
            value = constant_value(predicate.right, pa.field(column.name, column.type))
            right = self.literal(column, value)
        found: Expression = COMPARE[predicate.operator](self.comparable(column, stored), right)
        return found

    def literal(self, column: Column, value: Any) -> Expression:
        """A Python value, as an operand for the column's `comparable`."""
        match value:
            case bool():
                return sa.true() if value else sa.false()
            case int():
                return number(value)
            case Decimal():
                return sa.literal_column(format(value, "f"))
            case float() if math.isinf(value):
                return self.infinity("-" if value < 0 else "")
            case float():  # With an exponent, it is not taken for a decimal.
                return sa.literal_column(repr(value) if "e" in repr(value) else f"{value!r}e0")
            case str():
                return self.text(column, value)
            case bytes():
                return self.binary(value)
            case datetime():
                in_utc = value.astimezone(UTC) if value.tzinfo else value
                return self.moment(in_utc.replace(tzinfo=None))
            case date():
                return self.moment(datetime.combine(value, time()))
            case time():
                return self.time_of_day(value)
        return self.duration(value)

    def infinity(self, sign: str) -> Expression:
        return sa.cast(untyped(f"{sign}Infinity"), sa.Double)

    def text(self, column: Column, value: str) -> Expression:
        return untyped(value)

    def binary(self, value: bytes) -> Expression:
        return sa.literal_column(f"X'{value.hex()}'")

    def moment(self, value: datetime) -> Expression:
        return sa.literal_column(f"TIMESTAMP '{value.isoformat(' ')}'")

    def time_of_day(self, value: time) -> Expression:
        return sa.literal_column(f"TIME '{value.isoformat()}'")

    def duration(self, value: timedelta) -> Expression:
        return sa.literal_column(f"INTERVAL '{Decimal(value // MICROSECOND).scaleb(-6):f}' SECOND")
