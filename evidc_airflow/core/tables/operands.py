"""Whether a rule fits a table, and the kind of value that each of its terms has."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa

from evidc_airflow.core.rules import Call, Cell, Constant, Predicate, Rule, Term, nearest
from evidc_airflow.core.rules.predicate import LIST_TESTS
from evidc_airflow.core.rules.terms import ARITHMETIC
from evidc_airflow.core.rules.tokens import shortened
from evidc_airflow.core.tables.constants import constant_value, example, is_single, marked
from evidc_airflow.core.tables.values import family, is_ordered
from evidc_airflow.errors import RuleError

MAX_DIGITS = 76
"""Of an exact number: Arrow's limit."""
_NOTHING, _TEXT = pa.field("", pa.null()), pa.field("", pa.large_string())
_MOMENT, _INTERVAL = pa.field("", pa.timestamp("us")), pa.field("", pa.duration("us"))
DOUBLE = pa.field("", pa.float64())
_SINGLE = marked(DOUBLE, "single")
_TIME_ARITHMETIC = {
    ("moment", "-", "moment"): _INTERVAL,
    ("moment", "+", "interval"): _MOMENT,
    ("moment", "-", "interval"): _MOMENT,
    ("interval", "+", "moment"): _MOMENT,
    ("interval", "+", "interval"): _INTERVAL,
    ("interval", "-", "interval"): _INTERVAL,
}


class _Misfit(ValueError):
    """What a predicate cannot do, and the remedy."""


class Signature(NamedTuple):
    """The kinds in which a call takes its arguments, and the kind of its result."""

    arguments: tuple[pa.Field, ...]
    result: pa.Field


def check_fit(rule: Rule, schema: pa.Schema) -> None:
    for column in rule.columns:
        if column not in schema.names:
            raise RuleError(
                f'The rule {shortened(str(rule))} names the column "{column}", which the table '
                f"does not have.{nearest(column, schema.names)} Correct or remove the rule."
            )
    for predicate in rule.predicates:
        try:
            _check(predicate, schema)
        except _Misfit as problem:
            texts = shortened(str(rule)), shortened(predicate.text)
            raise RuleError(f"In the rule {texts[0]}, {texts[1]} cannot {problem}.") from None


def _check(predicate: Predicate, schema: pa.Schema) -> None:
    stored = [schema.field(cell.column).type for cell in predicate.cells]
    if any(family(type_) is None for type_ in stored):
        named = " and ".join(map(str, stored))
        raise _Misfit(f"compare values of type {named}. Remove that predicate")
    kinds = [kind_of(term, schema) for term in predicate.operands if term.cells]
    typed = [kind for kind in kinds if family(kind.type) != "null"]
    if not typed:
        return
    for kind in typed:
        if family(kind.type) != family(typed[0].type):
            raise _Misfit(
                f"compare {_name(typed[0])} with {_name(kind)}. Compare columns of one kind"
            )
    if predicate.is_by_order and not is_ordered(typed[0].type):
        raise _Misfit(
            f"compare {family(typed[0].type)} by order. "
            "Use = or !=, or give the column an ordered type"
        )
    for term in predicate.operands:
        if isinstance(term, Constant) and not _fits(term, typed[0]):
            raise _Misfit(f"compare {_name(typed[0])} with {term}. Write {example(typed[0])}")
    if predicate.operator in LIST_TESTS and family(typed[0].type) == "number":
        listed = [
            constant_value(t, typed[0]) for t in predicate.operands if isinstance(t, Constant)
        ]
        try:
            pa.array([value if isinstance(value, float) else Decimal(value) for value in listed])
        except ValueError:
            raise _Misfit(f"span over {MAX_DIGITS} digits. Split the list") from None


def _name(kind: pa.Field) -> str:
    return str(kind.type) if kind.name else f"a computed {family(kind.type)}"


def _fits(constant: Constant, kind: pa.Field) -> bool:
    try:
        pa.array([constant_value(constant, kind)])
    except (ValueError, OverflowError):
        return False
    return True


def kind_of(term: Term, schema: pa.Schema) -> pa.Field:
    """A constant gets the kind that it has in arithmetic. Only a cell's kind has a name."""
    if isinstance(term, Cell):
        field = schema.field(term.column)
        is_coded = pa.types.is_dictionary(field.type)
        return field.with_type(field.type.value_type) if is_coded else field
    if isinstance(term, Call):
        return signature(term, schema).result
    if isinstance(term.value, Decimal):
        return _exact(len(str(term).partition(".")[2]))
    return _TEXT if isinstance(term.value, str) else pa.field("", pa.bool_())


def signature(call: Call, schema: pa.Schema) -> Signature:
    if call.function in ARITHMETIC:
        return _arithmetic(call, [kind_of(argument, schema) for argument in call.arguments])
    kind = kind_of(call.arguments[0], schema)
    wanted = "number" if call.function in ("abs", "round") else "text"
    if family(kind.type) == "null":
        return Signature((kind,), _NOTHING)
    if (call.function, family(kind.type)) == ("abs", "interval"):
        return Signature((_INTERVAL,), _INTERVAL)
    if family(kind.type) != wanted:
        raise _Misfit(f"take {call.function} of {_name(kind)}. Give it a {wanted} column")
    if wanted == "text":
        return Signature((_TEXT,), _exact(0) if call.function == "length" else _TEXT)
    if pa.types.is_floating(kind.type):
        kind = _SINGLE if is_single(kind) else DOUBLE
        return Signature((kind,), kind)
    kept = scale(kind) if call.function == "abs" else min(scale(kind), max(call.places, 0))
    return Signature((_exact(scale(kind)),), _exact(kept))


def _arithmetic(call: Call, kinds: Sequence[pa.Field]) -> Signature:
    families = [family(kind.type) for kind in kinds]
    if "null" in families:
        return Signature(tuple(kinds), _NOTHING)
    if families == ["number", "number"]:
        if floats := [kind for kind in kinds if pa.types.is_floating(kind.type)]:
            result = _SINGLE if all(map(is_single, floats)) else DOUBLE
            return Signature((result, result), result)
        scales = list(map(scale, kinds))
        result = _exact(sum(scales) if call.function == "*" else max(scales))
        for term in call.arguments:
            if isinstance(term, Constant) and not _fits(term, result):
                raise _Misfit(f"compute with over {MAX_DIGITS} digits. Write a shorter number")
        return Signature(tuple(map(_exact, scales)), result)
    for place, term in enumerate(call.arguments):
        if isinstance(term, Constant):
            is_moment = _fits(term, _MOMENT)
            families[place] = (
                "moment" if is_moment else "interval" if _fits(term, _INTERVAL) else ""
            )
    if result := _TIME_ARITHMETIC.get((str(families[0]), call.function, str(families[1]))):
        return Signature(tuple(_MOMENT if f == "moment" else _INTERVAL for f in families), result)
    raise _Misfit(
        f"compute {call}. Use numbers, subtract one date from another, "
        "or add a duration such as '30 days' to a date"
    )


def _exact(places: int) -> pa.Field:
    """Integers and decimals. How many digits a result needs depends on the values."""
    return pa.field("", pa.decimal256(MAX_DIGITS, min(places, MAX_DIGITS)))


def scale(kind: pa.Field) -> int:
    return max(kind.type.scale, 0) if pa.types.is_decimal(kind.type) else 0


def common_kind(left: Term, right: Term, schema: pa.Schema) -> pa.Field | None:
    """The float in which two numbers are compared, if they are not compared as they are.

    As in SQL, a decimal beside a float is that float: 0.1 equals 0.1.
    """
    kinds = kind_of(left, schema), kind_of(right, schema)
    floats = [kind for kind in kinds if pa.types.is_floating(kind.type)]
    if len(floats) == 1 and any(pa.types.is_decimal(kind.type) for kind in kinds):
        return _SINGLE if is_single(floats[0]) else DOUBLE
    return None
