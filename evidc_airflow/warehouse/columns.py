"""A warehouse column, and how to read it into one Arrow type without changing a value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.tables.strays import flag_name
from evidc_airflow.errors import UsageError, one_line

Expression = sa.ColumnElement[Any]
Reader = Callable[[Expression], Expression]
Values: TypeAlias = pa.Array | Sequence[Any]

INTEGER, REAL, BOOLEAN = pa.int64(), pa.float64(), pa.bool_()
TEXT, BYTES = pa.large_string(), pa.large_binary()
DATE, TIME, DURATION = pa.date32(), pa.time64("us"), pa.duration("us")
TIMESTAMP, INSTANT = pa.timestamp("us"), pa.timestamp("us", "UTC")
PRESENCE = "presence"
"""Declares a column of which only whether it is NULL is read."""
MAX_DIGITS = 76


def as_it_is(stored: Expression) -> Expression:
    return stored


def as_text(stored: Expression) -> Expression:
    return sa.cast(stored, sa.Text)


def _to_arrow(values: Values, type_: pa.DataType) -> pa.Array:
    return values.cast(type_) if isinstance(values, pa.Array) else pa.array(values, type_)


def parsed(values: Values, type_: pa.DataType) -> pa.Array:
    """Decode values that arrive as text."""
    return _to_arrow(values, TEXT).cast(type_)


def each(convert: Callable[[Any], Any]) -> Callable[[Values, pa.DataType], pa.Array]:
    """Decode values one by one in Python. NULL stays NULL."""

    def decode(values: Values, type_: pa.DataType) -> pa.Array:
        listed = values.to_pylist() if isinstance(values, pa.Array) else values
        return pa.array([None if value is None else convert(value) for value in listed], type_)

    return decode


@dataclass(frozen=True)
class Column:
    name: str
    declared: str
    """The type in the database's own words."""
    type: pa.DataType | None = None
    """None for what cannot be compared, such as JSON."""
    read: Reader = as_it_is
    """What to select, given the stored column or any expression of its type."""
    decode: Callable[[Values, pa.DataType], pa.Array] = _to_arrow
    has_strays: bool = False
    """Whether some values are of another type. `read` gives NULL for them."""

    @property
    def stray_flag(self) -> "Column":
        """The hidden column that tells those from real NULLs. It reads this one's stored value."""

        def read(stored: Expression) -> Expression:
            return sa.cast(stored.is_not(None) & self.read(stored).is_(None), sa.Integer)

        return Column(flag_name(self.name), "flag", INTEGER, read)

    def to_arrow(self, values: Values) -> pa.Array:
        """Turn what the driver returned for `read` into this column's type."""
        try:
            return self.decode(values, self.type)
        except (pa.ArrowException, ArithmeticError, TypeError, ValueError) as error:
            raise UsageError(
                f'Column "{self.name}" ({self.declared}) holds a value that cannot be read '
                f"({one_line(error)}); correct it, or add the column to exclude_columns."
            ) from None


def decimal_type(precision: int, scale: int) -> pa.DataType | None:
    whole, scale = max(precision - scale, 0), max(scale, 0)
    if whole + scale > MAX_DIGITS:
        return None
    return (pa.decimal128 if whole + scale <= 38 else pa.decimal256)(whole + scale, scale)


def roomy_decimal(whole_digits: int, scale: int) -> pa.DataType | None:
    """A type for numbers of no declared size. It seldom has to change as rows are added."""
    if whole_digits + scale > MAX_DIGITS:
        return None
    return pa.decimal256(MAX_DIGITS, min(max(scale, 38), MAX_DIGITS - whole_digits))


def largest_decimal(type_: pa.DataType) -> Decimal:
    """Stands for Infinity, which Arrow's decimals lack."""
    return Decimal((0, (9,) * type_.precision, -type_.scale))
