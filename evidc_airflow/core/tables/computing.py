"""The values of terms. This is what a function means: a database is used only where it agrees."""

from collections.abc import Sequence
from decimal import Decimal
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from evidc_airflow.core.rules import Call, Cell, Constant, Term
from evidc_airflow.core.tables.constants import constant_value, is_single
from evidc_airflow.core.tables.operands import MAX_DIGITS, common_kind, kind_of, scale, signature
from evidc_airflow.core.tables.values import ArrowColumn, family, plain
from evidc_airflow.errors import LimitError

NEARLY_HALF = 0.49999999999999994
"""Added before `floor`, this rounds every float rightly. 0.5 would round itself up to 1."""
_ON_TEXT = {
    "lower": pc.utf8_lower,
    # Unicode leaves ß as it is, but some libraries give it its rare capital.
    "upper": lambda text: pc.replace_substring(pc.utf8_upper(text), "ẞ", "ß"),
    "trim": lambda text: pc.utf8_trim(text, " "),
    "length": pc.utf8_length,
}
_KERNELS = {"+": "add", "-": "subtract", "*": "multiply", "abs": "abs"}


def values_of(term: Term, table: pa.Table, schema: pa.Schema) -> ArrowColumn:
    """`schema` says what constants mean. A table of the history need not have all of it."""
    if isinstance(term, Cell):
        return table.column(term.column)
    assert isinstance(term, Call)
    kinds, result = signature(term, schema)
    if types.is_null(result.type) or not table.num_rows:
        return pa.nulls(table.num_rows, result.type)
    arguments = []
    for argument, kind in zip(term.arguments, kinds, strict=False):
        if isinstance(argument, Constant):
            values = pa.repeat(constants([argument], kind)[0], table.num_rows)
        else:
            values = plain(values_of(argument, table, schema))
        if values.null_count == len(values):
            return pa.nulls(len(values), result.type)
        arguments.append(values)
    try:
        return _applied(term, arguments, result)
    except pa.ArrowInvalid:
        raise LimitError(
            f"{term} gives a number of over {MAX_DIGITS} digits. "
            "Use round(...) on its parts, or correct the rows."
        ) from None


@cache
def case_changes(function: str) -> dict[str, str]:
    """The letters that `lower` or `upper` changes, each with what it becomes."""
    letters = pa.array([chr(code) for code in range(0x20000) if not 0xD800 <= code < 0xE000])
    changed = _ON_TEXT[function](letters)
    differs = pc.not_equal(letters, changed)
    before, after = (text.filter(differs).to_pylist() for text in (letters, changed))
    return dict(zip(before, after, strict=True))


def constants(terms: Sequence[Term], kind: pa.Field) -> pa.Array:
    values = [constant_value(term, kind) for term in terms if isinstance(term, Constant)]
    if (types.is_decimal(kind.type) and kind.name) or any(isinstance(v, Decimal) for v in values):
        return pa.array(map(Decimal, values))
    return pa.array(values, pa.timestamp("ns") if any(map(_is_finer, values)) else None)


def _is_finer(value: object) -> bool:
    return bool(getattr(value, "nanosecond", 0))


def aligned(values: ArrowColumn, term: Term, other: Term, schema: pa.Schema) -> ArrowColumn:
    """A term's values in the type that the other's also get, if there is one."""
    if kind := common_kind(term, other, schema):
        return as_floats(values, kind)
    kinds = [kind_of(each, schema) for each in (term, other)]
    # Arithmetic on integers gives integers, although its kind has room for more.
    if any(types.is_decimal(kind.type) and (kind.name or scale(kind)) for kind in kinds):
        return fitted(values, pa.decimal128(38, min(max(map(scale, kinds)), 18)))
    return values


def fitted(values: ArrowColumn, type_: pa.DataType) -> ArrowColumn:
    """Exact numbers in a decimal type, if it holds them all. Mixed types compare slowly."""
    try:
        return values.cast(type_)
    except pa.ArrowException:
        return values


def as_floats(values: ArrowColumn, kind: pa.Field) -> pa.Array:
    """The nearest floats of that kind, in 8 bytes."""
    array = plain(values)
    if types.is_decimal(array.type):  # Arrow's own cast can be off in the last digit.
        array = array.cast(pa.string())
    array = array.cast(pa.float64(), safe=False)
    return plain(array.cast(pa.float32(), safe=False) if is_single(kind) else array)


def _applied(call: Call, arguments: list[pa.Array], result: pa.Field) -> pa.Array:
    if call.function in _ON_TEXT:
        return _ON_TEXT[call.function](arguments[0])
    if types.is_floating(result.type):
        return as_floats(_on_floats(call, [as_floats(a, result) for a in arguments]), result)
    if family(result.type) != "number":
        return _on_times(call, arguments)
    if call.function == "round":
        return _rounded(arguments[0], call.places)
    if all(argument.type == pa.int64() for argument in arguments):
        try:
            return pc.call_function(f"{_KERNELS[call.function]}_checked", arguments)
        except pa.ArrowInvalid:
            pass  # They overflow, and decimals have room.
    return pc.call_function(_KERNELS[call.function], list(map(_narrowed, arguments)))


def _on_times(call: Call, arguments: list[pa.Array]) -> pa.Array:
    """In microseconds, which reach far past the calendar's ends."""
    units = (pa.timestamp if types.is_timestamp(a.type) else pa.duration for a in arguments)
    cast = [a.cast(unit("us"), safe=False) for a, unit in zip(arguments, units, strict=True)]
    return pc.call_function(_KERNELS[call.function], cast)


def _on_floats(call: Call, arguments: list[pa.Array]) -> pa.Array:
    if call.function != "round":
        return pc.call_function(_KERNELS[call.function], arguments)
    values, unit = arguments[0], 10.0 ** abs(call.places)
    there, back = (pc.multiply, pc.divide) if call.places >= 0 else (pc.divide, pc.multiply)
    whole = pc.floor(pc.add(there(pc.abs(values), unit), NEARLY_HALF))
    return pc.multiply(pc.sign(values), back(whole, unit))


def _rounded(values: pa.Array, places: int) -> pa.Array:
    if places >= getattr(values.type, "scale", 0):
        return values
    values = _narrowed(values, spare=1 + max(-places, 0))
    rounded = pc.round(values, places, round_mode="half_towards_infinity")
    return rounded.cast(pa.decimal256(values.type.precision, max(places, 0)))


def _narrowed(values: pa.Array, spare: int = 0) -> pa.Array:
    """As decimals with the digits that the values have. Arrow sizes a result by its arguments."""
    ends = [Decimal(end) for end in pc.min_max(values).as_py().values()]
    whole, places = max(max(end.adjusted() + 1 if end else 1 for end in ends), 1), 0
    if not types.is_decimal(values.type):
        values = values.cast(pa.decimal256(20, 0))
    elif (places := max(values.type.scale, 0)) > 18:  # It may have been given room to grow.
        places = next((fewer for fewer in range(0, places, 6) if _has(values, fewer)), places)
    return values.cast(pa.decimal256(min(whole + places + spare, MAX_DIGITS), places))


def _has(values: pa.Array, places: int) -> bool:
    """Whether so many decimal places hold every value."""
    try:
        values.cast(pa.decimal256(MAX_DIGITS, places))
    except pa.ArrowInvalid:
        return False
    return True
