"""Pieces of SQL. Constants are written into the query, for drivers that take no parameters."""

from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from evidc_airflow.warehouse.columns import Expression


def number(value: int) -> Expression:
    return sa.literal_column(str(value))


def untyped(text: str) -> Expression:
    """A quoted constant, which the database reads in the type of what it meets."""
    return sa.literal(text, sa.String(), literal_execute=True)


def flag(condition: Expression) -> Expression:
    """1 or 0, and never NULL."""
    return sa.case((condition, number(1)), else_=number(0))


ALWAYS, NEVER = number(1) == number(1), number(1) == number(0)


class Form(FunctionElement[Any]):
    """Fixed SQL around expressions, as in `Form("{} AT TIME ZONE 'UTC'", column)`."""

    inherit_cache = False

    def __init__(self, template: str, *operands: Expression) -> None:
        super().__init__(*operands)
        self.template = template


@compiles(Form)
def _form(form: Form, compiler: SQLCompiler, **options: Any) -> str:
    options["within_columns_clause"] = False
    operands = (compiler.process(operand.self_group(), **options) for operand in form.clauses)
    return form.template.format(*operands)


def shifted(value: Expression, bits: int) -> Expression:
    """Without its lowest bits. As an operator, which a dialect can spell its own way."""
    return sa.Grouping(value.op(">>", precedence=100)(number(bits)))


def all_of(conditions: Iterable[Expression]) -> Expression:
    return sa.and_(*(list(conditions) or [ALWAYS]))


def any_of(conditions: Iterable[Expression]) -> Expression:
    return sa.or_(*(list(conditions) or [NEVER]))


def unless(condition: Expression) -> Expression:
    """True where the condition is false or NULL."""
    # Not as a flag equal to 0: planners expect an equality to leave few rows.
    return flag(condition) < number(1)


def listed(value: Expression, numbers: Iterable[int]) -> Expression:
    """`IN`, for lists too long to build one expression for each number."""
    text = ", ".join(str(int(each)) for each in numbers)
    return value.bool_op("IN")(Integers(text)) if text else NEVER


class Integers(sa.ColumnElement[Any]):
    inherit_cache = False

    def __init__(self, text: str) -> None:
        self.text = text


@compiles(Integers)
def _integers(integers: Integers, compiler: SQLCompiler, **options: Any) -> str:
    return f"({integers.text})"
