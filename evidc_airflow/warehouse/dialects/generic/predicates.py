"""A rule's predicates as SQL that gives the worker's answers, from the pieces that a Syntax has."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.rules import Call, Cell, Constant, Predicate, Term
from evidc_airflow.core.rules.predicate import EQUAL, LIST_TESTS, NULL_SAFE, NULL_TESTS, OUTSIDE
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.constants import constant_value, is_single
from evidc_airflow.core.tables.operands import common_kind, kind_of, scale, signature
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import Form, flag, number

if TYPE_CHECKING:
    from evidc_airflow.warehouse.dialects.generic.syntax import Syntax

COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
MICROSECOND = timedelta(microseconds=1)
Cells = Callable[[Cell], tuple[Column, Expression]]
"""Gives a cell's column and its stored value."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_COMPUTED_TEXT, _COMPUTED_FLOAT = Column("", "", c.TEXT), Column("", "", c.REAL)
_MAX_DEPTH, _MAX_REPEATING = 12, 2
"""Parsers limit nesting, and the SQL for these functions names its argument several times."""
_REPEATING = ("round", "lower", "upper")


class NotInSQL(Exception):
    """The database has no way to compute this as the worker does. The argument says what."""


class Translator:
    """Computed moments and intervals are microseconds, and computed floats have 8 bytes."""

    def __init__(self, syntax: Syntax, cells: Cells, terms: Iterable[Term]) -> None:
        self._syntax, self._cells = syntax, cells
        named = {cell.column: cells(cell)[0] for term in terms for cell in term.cells}
        self.schema = pa.schema(map(syntax.field, named.values()))

    def holds(self, predicate: Predicate) -> Expression:
        (left, *others), test = predicate.operands, predicate.operator
        if test in NULL_TESTS:
            if isinstance(left, Cell):
                value = self._syntax.nullable(*self._cells(left))
            else:
                value = self.operand(left, left)
            return value.is_(None) if test == "is null" else value.is_not(None)
        if test in LIST_TESTS:
            value, listed = self.operand(left, left), [self.operand(each, left) for each in others]
            return value.in_(listed) if test == "in" else value.not_in(listed)
        if test == OUTSIDE:
            return self._compared(left, "<", others[0]) | self._compared(left, ">", others[1])
        if test not in NULL_SAFE:
            return self._compared(left, test, others[0])
        ours, theirs = self.operand(left, others[0]), self.operand(others[0], left)
        same = flag((ours == theirs) | (ours.is_(None) & theirs.is_(None)))
        return same > number(0) if predicate.directions == EQUAL else same < number(1)

    def _compared(self, left: Term, test: str, right: Term) -> Expression:
        found: Expression = COMPARE[test](self.operand(left, right), self.operand(right, left))
        return found

    def operand(self, term: Term, beside: Term) -> Expression:
        """A term in the form in which it is compared with another."""
        _check_size(term)
        if isinstance(term, Constant):
            if isinstance(beside, Cell):
                value = constant_value(term, kind_of(beside, self.schema))
                return self._syntax.literal(self._cells(beside)[0], value)
            return self._argument(term, kind_of(beside, self.schema))
        kind = kind_of(term, self.schema)
        if isinstance(beside, Constant):
            return self._value(term) if isinstance(term, Cell) else self._argument(term, kind)
        if common := common_kind(term, beside, self.schema):
            return self._argument(term, common)
        if isinstance(term, Cell) and isinstance(beside, Cell):
            return self._value(term)
        if _is_exact(kind):
            kind = max(kind, kind_of(beside, self.schema), key=scale)
        return self._argument(term, kind)

    def key(self, term: Term, beside: Term) -> Expression:
        """The same for joins, groups, `min` and `max`."""
        if self._is_stored(term, beside):
            assert isinstance(term, Cell)
            return self._syntax.key(*self._cells(term))
        value = self.operand(term, beside)
        is_text = family(kind_of(term, self.schema).type) == "text"
        return self._syntax.key(_COMPUTED_TEXT, value) if is_text else value

    def filled_key(self, term: Term, beside: Term) -> Expression:
        """The key, with some value of its type in place of NULL."""
        if self._is_stored(term, beside):
            filler = self._syntax.any_key(self._cells(term.cells[0])[0])
        elif family(kind_of(term, self.schema).type) == "text":
            filler = self._syntax.any_key(_COMPUTED_TEXT)
        else:
            filler = number(0)
        return sa.func.coalesce(self.key(term, beside), filler)

    def _is_stored(self, term: Term, beside: Term) -> bool:
        are_cells = isinstance(term, Cell) and isinstance(beside, Cell)
        return are_cells and not common_kind(term, beside, self.schema)

    def _value(self, cell: Cell) -> Expression:
        return self._syntax.as_read(*self._cells(cell))

    def _argument(self, term: Term, kind: pa.Field) -> Expression:
        """A term as computations take it, in a kind of its own family."""
        syntax = self._syntax
        if isinstance(term, Constant):
            value = constant_value(term, kind)
            if isinstance(value, datetime):
                value = value.replace(tzinfo=UTC) - _EPOCH
            value = value // MICROSECOND if isinstance(value, timedelta) else value
            return syntax.literal(
                _COMPUTED_TEXT if isinstance(value, str) else _COMPUTED_FLOAT, value
            )
        own = kind_of(term, self.schema)
        value = self._value(term) if isinstance(term, Cell) else self._called(term)
        if pa.types.is_floating(kind.type):
            if pa.types.is_floating(own.type):
                return syntax.double(value, False) if isinstance(term, Cell) else value
            return self._narrowed(syntax.double(value, True), kind)
        if isinstance(term, Cell) and family(own.type) in ("moment", "interval"):
            if getattr(own.type, "unit", "") == "ns":
                raise NotInSQL("arithmetic on nanoseconds")
            return syntax.exact(syntax.microseconds(self._cells(term)[0], value), 0)
        if _is_exact(own) and (isinstance(term, Cell) or scale(kind) != scale(own)):
            return syntax.exact(value, scale(kind))
        return value

    def _called(self, call: Call) -> Expression:
        syntax, (kinds, result) = self._syntax, signature(call, self.schema)
        if call.function not in syntax.functions:
            raise NotInSQL(f"'{call.function}'")
        values = [self._argument(*each) for each in zip(call.arguments, kinds, strict=False)]
        if family(kinds[0].type) == "text":
            return syntax.on_text(call.function, values[0], self._cells(call.cells[0])[0])
        is_float = pa.types.is_floating(result.type)
        if _is_exact(result) and call.function != "abs":
            syntax.exact(values[0], scale(result))  # Raises if it has no such type.
        if call.function == "abs":
            return sa.func.abs(values[0])
        if call.function != "round":
            found: Expression = Form(f"({{}} {call.function} {{}})", *values)
        elif is_float:
            unit = syntax.literal(_COMPUTED_FLOAT, 10.0 ** abs(call.places))
            there, back = ("*", "/") if call.places >= 0 else ("/", "*")
            whole = syntax.nearest(Form(f"({{}} {there} {{}})", values[0], unit))
            found = Form(f"({{}} {back} {{}})", whole, unit)
        else:
            is_whole = call.places >= scale(kinds[0])
            found = values[0] if is_whole else syntax.rounded(values[0], call.places)
        return self._narrowed(found, result) if is_float else found

    def _narrowed(self, value: Expression, kind: pa.Field) -> Expression:
        return self._syntax.single(value) if is_single(kind) else value


def _is_exact(kind: pa.Field) -> bool:
    return family(kind.type) == "number" and not pa.types.is_floating(kind.type)


def _check_size(term: Term, depth: int = 0, repeating: int = 0) -> None:
    if isinstance(term, Call):
        repeating += term.function in _REPEATING
        if depth == _MAX_DEPTH or repeating > _MAX_REPEATING:
            raise NotInSQL("so deep an expression")
        for argument in term.arguments:
            _check_size(argument, depth + 1, repeating)
