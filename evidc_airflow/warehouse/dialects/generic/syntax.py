"""Standard SQL: text compares by the database's collation, and there is no checksum."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.rules import Predicate
from evidc_airflow.core.rules.terms import ARITHMETIC, FUNCTIONS
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.computing import NEARLY_HALF
from evidc_airflow.core.tables.constants import Storage, marked
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.predicates import (
    MICROSECOND,
    Cells,
    NotInSQL,
    Translator,
)
from evidc_airflow.warehouse.expressions import Form, number, untyped

if TYPE_CHECKING:
    from evidc_airflow.warehouse.dialects.generic import Dialect

__all__ = ["ALL_FUNCTIONS", "MICROSECOND", "Syntax"]

ALL_FUNCTIONS = frozenset((*ARITHMETIC, *FUNCTIONS))
_ZEROS = {"text": "", "bytes": b"", "boolean": False, "moment": datetime(2000, 1, 1)}
_ZEROS |= {"number": 0, "time": time(), "interval": timedelta()}


class Syntax:
    """How a database is made to compare and hash values as the worker does."""

    has_checksum: ClassVar[bool] = False
    has_grouping_sets: ClassVar[bool] = False
    """Set where they are faster than a join that repeats each row."""
    functions: ClassVar[frozenset[str]] = frozenset()
    """Those of a rule's functions that the methods below compute as the worker does."""
    largest_exact: ClassVar[float] = 1e38
    """Where `exact` numbers overflow, counted in units of their last place."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """Set up the connection, for this read alone."""
        yield

    @contextmanager
    def summing(self) -> Iterator[None]:
        """Set up the connection for a query that sums the checksums of many rows."""
        yield

    def define_checksum(self) -> None:
        """Only as much of `prepared` as `checksum` needs, which leaves the planner alone."""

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

    def storage(self, column: Column) -> Storage | None:
        """What a constant beside the column has to know, and its Arrow type does not say."""
        return None

    def field(self, column: Column) -> pa.Field:
        return marked(pa.field(column.name, column.type), self.storage(column))

    def as_read(self, column: Column, stored: Expression) -> Expression:
        """Like `comparable`, but equal to a constant exactly where the value that is read is."""
        return self.comparable(column, stored)

    def nullable(self, column: Column, stored: Expression) -> Expression:
        """Something that is NULL where the value is read as NULL."""
        return self.comparable(column, stored)

    def any_key(self, column: Column) -> Expression:
        """Some value of the type of the column's `key`."""
        return self.literal(column, _ZEROS[str(family(column.type))])

    def holds(self, predicate: Predicate, cells: Cells) -> Expression:
        """A predicate of any form. Raises NotInSQL."""
        return Translator(self, cells, predicate.operands).holds(predicate)

    def exact(self, value: Expression, places: int) -> Expression:
        """An integer or a decimal, in the widest type with so many decimal places."""
        if places > (digits := round(math.log10(self.largest_exact))):
            raise NotInSQL(f"{places} decimal places")
        return Form(f"CAST({{}} AS DECIMAL({digits}, {places}))", value)

    def double(self, value: Expression, must_be_nearest: bool) -> Expression:
        """A number as an 8-byte float."""
        return sa.cast(value, sa.Double)

    def single(self, value: Expression) -> Expression:
        """An 8-byte float, rounded to what 4 bytes hold."""
        raise NotInSQL("4-byte floats")

    def rounded(self, value: Expression, places: int) -> Expression:
        """An `exact` number, with halves rounded away from zero."""
        return sa.func.round(value, number(places))

    def nearest(self, value: Expression) -> Expression:
        """The same for a float and no places. Many databases round these halves to even."""
        return Form(f"(sign({{0}}) * floor(abs({{0}}) + {NEARLY_HALF!r}e0))", value)

    def microseconds(self, column: Column, value: Expression) -> Expression:
        """A `comparable` moment since 1970, or an interval, as a whole number."""
        raise NotInSQL("arithmetic on dates")

    def on_text(self, function: str, value: Expression, column: Column) -> Expression:
        """`lower`, `upper`, `trim` or `length` of `comparable` text that comes from the column."""
        raise NotInSQL(f"'{function}'")

    def check_depth(self, condition: Expression, table: sa.FromClause) -> None:
        """Raise NotInSQL if a query could not hold the condition."""

    def caveat(self, predicate: Predicate) -> str | None:
        """How `holds` can differ from the worker on a connection that was not `prepared`."""
        return None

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
