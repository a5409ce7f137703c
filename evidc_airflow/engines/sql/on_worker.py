"""Rules that the database cannot compute as the worker does. For them its rows stream past."""

import logging
import math
from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.partners import value_hashes
from evidc_airflow.core.rules import Cell, Constant, Predicate, Rule, Term
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.constants import is_single
from evidc_airflow.core.tables.operands import kind_of, scale
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.predicates import NotInSQL
from evidc_airflow.warehouse.rows import Fetched, Row, Rows, Table

log = logging.getLogger(__name__)

_MAX_DISTINCT = 3
"""Each `is distinct from` between the two rows doubles the cases that a query tells apart."""
_LARGEST_SINGLE, _LARGEST_DOUBLE = 1e38, 1e290


def is_needed(rule: Rule, table: Table) -> bool:
    try:
        _check(rule, table)
    except NotInSQL as what:
        log.warning(
            "The database cannot compute %s exactly, so the table is read to check %s.", what, rule
        )
        return True
    return False


def partners(
    rule: Rule, new: EncodedRows, old: Rows, counts: Callable[[Fetched], Array]
) -> Fetched:
    """For each new row one old row that counts and conflicts with it, if there is one."""
    found, lacking = old.table.nothing, np.ones(len(new.table), np.bool_)
    for rows in old.stream():
        places = new.against(rule, rows.rows, counts(rows)).partners
        found += rows[np.unique(places[lacking & (places >= 0)])]
        lacking &= places < 0
    return found


def offenders(rule: Rule, rows: Rows) -> Fetched:
    table = rows.table
    if rule.is_on_one_row:
        parts = (part[EncodedRows(part.rows, table.schema).alone(rule)] for part in rows.stream())
        return reduce(add, parts, table.nothing)
    narrow = [part.rows.select(rule.columns) for part in rows.stream()]
    values = pa.concat_tables([table.nothing.rows.select(rule.columns), *narrow])
    wanted = value_hashes(rule, values)[EncodedRows(values, table.schema).offending(rule)]
    # By value, as a second query may bring the rows in another order.
    again = rows.stream() if len(wanted) else ()
    parts = (part[np.isin(value_hashes(rule, part.rows), wanted)] for part in again)
    return reduce(add, parts, table.nothing)


def _check(rule: Rule, table: Table) -> None:
    if (
        sum(p.spans_rows and p.operator == "is distinct from" for p in rule.predicates)
        > _MAX_DISTINCT
    ):
        raise NotInSQL("so many tests with 'is distinct from'")
    if not (written := [p for p in rule.predicates if not p.is_plain]):
        return
    target = table.source.target
    table.syntax.check_depth(Row(table, target).passes(written), target.table)
    schema = pa.schema(map(table.syntax.field, table.source.columns))
    numeric = [
        p
        for p in rule.predicates
        if p.computes and family(kind_of(p.left, schema).type) == "number"
    ]
    fields = [schema.field(name) for name in {cell.column for p in numeric for cell in p.cells}]
    largest = {field.name: _largest_of(field.type) for field in fields}

    def fits() -> bool:
        return all(_fits(p, schema, largest, table.syntax.largest_exact) for p in numeric)

    if not fits():  # The types leave room for an overflow, and the values seldom do.
        largest |= _measured([f.name for f in fields if family(f.type) == "number"], table)
        if not fits():
            raise NotInSQL("such large numbers")


def _largest_of(type_: pa.DataType) -> float:
    if pa.types.is_decimal(type_):
        return float(10.0 ** (type_.precision - type_.scale))
    return 2.0**64 if pa.types.is_integer(type_) else math.inf


def _measured(names: list[str], table: Table) -> dict[str, float]:
    def sizes(row: Row) -> dict[str, Expression]:
        floats = (table.syntax.double(row.value(name), False) for name in names)
        return {f"v{i}": sa.func.abs(value) for i, value in enumerate(floats)}

    if not names:
        return {}
    query = sa.select(*map(sa.func.max, table.all.select(sizes).c))
    found = pa.concat_tables(table.source.read(query, [Column(n, "", c.REAL) for n in names]))
    return {name: found[name][0].as_py() or 0.0 for name in names}


def _fits(predicate: Predicate, schema: pa.Schema, largest: dict[str, float], room: float) -> bool:
    """Whether no step of it can overflow. `room` is the largest exact number, less its point."""
    sized: list[tuple[float, pa.Field]] = []

    def size(term: Term) -> float:
        if isinstance(term, Cell):
            found = largest[term.column]
        elif isinstance(term, Constant):
            found = 0.0 if isinstance(term.value, str) else abs(float(term.value))
        elif term.function == "length":
            found = 2.0**31
        elif term.function == "round":
            found = size(term.arguments[0]) + 10.0 ** -min(term.places, 0)
        else:
            found = (math.prod if term.function == "*" else sum)(map(size, term.arguments))
        sized.append((found, kind_of(term, schema)))
        return found

    for operand in predicate.operands:
        size(operand)
    # A sum or a comparison gives both sides the places of the finer one.
    unit = 10.0 ** max(scale(kind) for _, kind in sized)
    return all(found < _limit(kind, room / unit) for found, kind in sized)


def _limit(kind: pa.Field, exact: float) -> float:
    if pa.types.is_floating(kind.type):
        return _LARGEST_SINGLE if is_single(kind) else _LARGEST_DOUBLE
    return exact
