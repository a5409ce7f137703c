"""How a database reads JSON. Every kind of nested value is first turned into that."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import Form, untyped

NUMBER_PATTERN = "^-?[0-9]{1,200}([.][0-9]{1,200})?([eE][-+]?[0-9]{1,2})?$"


def json_path(keys: Sequence[str]) -> Expression:
    return untyped("$" + "".join(f'."{key}"' for key in keys))


def by_keys(function: str, document: Expression, keys: Sequence[str]) -> Expression:
    """For a function that takes each key as an argument."""
    return Form(function + "({}" + ", {}" * len(keys) + ")", document, *map(untyped, keys))


def try_cast(form: str) -> Callable[[Expression], Expression]:
    return lambda text: Form(form, text)


def cast_if_matching(text: Expression) -> Expression:
    form = "CASE WHEN {} ~ {} THEN CAST({} AS double precision) END"
    return Form(form, text, untyped(NUMBER_PATTERN), text)


@dataclass(frozen=True)
class JsonForms:
    types: str
    """A pattern for the start of the declared types that hold fields."""
    as_text: str
    field: Callable[[Expression, Sequence[str]], Expression]
    """The value at these keys of a stored one, as text without quotes. JSON's null is NULL."""
    number: Callable[[Expression], Expression]
    """Such a text as a double, or NULL."""

    def holds(self, column: Column) -> bool:
        return bool(
            re.match(self.types, column.declared, re.IGNORECASE)
        ) and not column.declared.endswith("]")

    def text(self, stored: Expression) -> Expression:
        return Form(self.as_text, stored)
