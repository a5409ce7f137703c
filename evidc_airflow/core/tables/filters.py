"""Which rows satisfy a predicate on one row."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Constant, Predicate, Term
from evidc_airflow.core.rules.predicate import (
    EQUAL,
    GREATER,
    LESS,
    LIST_TESTS,
    NULL_SAFE,
    NULL_TESTS,
    OUTSIDE,
    UNEQUAL,
    flipped,
)
from evidc_airflow.core.tables.codes import Dictionary
from evidc_airflow.core.tables.computing import as_floats, constants, fitted, values_of
from evidc_airflow.core.tables.operands import common_kind, kind_of
from evidc_airflow.core.tables.values import nulls, plain

_KERNELS = {LESS: "less", EQUAL: "equal", GREATER: "greater", UNEQUAL: "not_equal"}
_KERNELS |= {LESS | EQUAL: "less_equal", GREATER | EQUAL: "greater_equal"}


def satisfying(predicate: Predicate, table: pa.Table, schema: pa.Schema) -> Array:
    left, *others = predicate.operands
    values, operator = plain(values_of(left, table, schema)), predicate.operator
    if operator in NULL_TESTS:
        return nulls(values) if operator == "is null" else ~nulls(values)
    if values.null_count == len(values) and operator not in NULL_SAFE:
        return np.zeros(len(values), np.bool_)
    if operator in LIST_TESTS:
        listed = constants(others, kind_of(left, schema))
        is_decimal = pa.types.is_decimal(values.type)
        codes = Dictionary(fitted(listed, values.type) if is_decimal else listed).encode(values)
        return np.asarray((codes >= 0) & (codes & 1 == (operator == "in")))

    def operands(right: Term) -> tuple[pa.Array, pa.Array]:
        if not isinstance(right, Constant):
            theirs, kind = values_of(right, table, schema), common_kind(left, right, schema)
            return (
                (as_floats(values, kind), as_floats(theirs, kind))
                if kind
                else (values, plain(theirs))
            )
        if values.null_count == len(values):  # Its type may be unknown, and any value will do.
            return values, pa.array([True])
        return values, plain(constants([right], kind_of(left, schema)))

    if operator == OUTSIDE:
        return _compared(*operands(others[0]), LESS) | _compared(*operands(others[1]), GREATER)
    ours, theirs = operands(others[0])
    if operator not in NULL_SAFE:
        return _compared(ours, theirs, predicate.directions)
    same = _compared(ours, theirs, EQUAL) | (nulls(ours) & nulls(theirs))
    return same if predicate.directions == EQUAL else ~same


def allows(directions: int, left: Array, right: Array) -> Array:
    """Compare codes, none of which is NULL."""
    return np.array([directions & 1, directions & 2, directions & 4], np.bool_)[
        np.sign(left - right) + 1
    ]


def _compared(left: pa.Array, right: pa.Array, directions: int) -> Array:
    """`right` may be one value for all rows."""
    if left.null_count == len(left) or right.null_count == len(right):
        return np.zeros(len(left), np.bool_)
    try:
        found = pc.call_function(
            _KERNELS[directions], [left, right[0] if len(right) == 1 else right]
        )
        return np.asarray(found.fill_null(False).to_numpy(zero_copy_only=False))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # No type holds both sides exactly.
        known = Dictionary(right)
        codes = known.encode(left)
        return (codes >= 0) & (known.codes >= 0) & allows(flipped(directions), known.codes, codes)
