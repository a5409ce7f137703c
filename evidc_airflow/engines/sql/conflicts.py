"""The rows that break rules, fetched in bounded numbers and checked again on the worker."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from evidc_airflow.core.load.partners import value_hashes
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.space import Space
from evidc_airflow.engines.sql import on_worker
from evidc_airflow.engines.sql.checks import RuleGroup, plan
from evidc_airflow.engines.sql.pairs import Pairs
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.expressions import number
from evidc_airflow.warehouse.rows import Fetched, Row, Rows

FIRST_PAIRS, MAX_PAIRS = 100_000, 2_000_000
"""How many conflicts one query may sift."""
_GROWTH = 8
_MAX_EVIDENCE_COLUMNS = 150


class Found(NamedTuple):
    rows: Fetched
    is_all: bool


def witnesses(check: RuleGroup, new: Rows, old: Rows, space: Space, limit: int) -> Found:
    """Old rows that break one of the check's rules with a new row.

    Of those that give a new row the same evidence, one stands for all. So their number follows
    the new rows at fault, and not the size of the table.
    """
    table = new.table
    if not Pairs(check, new, old).exist():
        return Found(table.nothing, True)
    if len(space) > _MAX_EVIDENCE_COLUMNS:
        found = Pairs(check, new, old).select(Row.whole).limit(number(limit)).subquery()
        rows = table.read(sa.select(*_whole(found)))
        return Found(rows, len(rows) < limit)

    def carry(row: Row) -> dict[str, Expression]:
        return row.values() | {f"o{i}": row.key(name) for i, name in enumerate(space.columns)}

    pairs = Pairs(check.by_point, new, old, space.columns)
    found = pairs.select(carry).limit(number(MAX_PAIRS)).subquery()
    new_row = [found.c[f"e{i}"] for i in range(len(space))]
    evidence = [
        _direction(value, found.c[f"o{i}"], is_ordered)
        for i, (value, is_ordered) in enumerate(zip(new_row, space.ordered, strict=True))
    ]
    turn = sa.func.row_number().over(partition_by=new_row + evidence).label("turn")
    # These rows need no checksum, so its place carries the number of pairs.
    ranked = sa.select(*_whole(found), sa.func.count().over().label("checksum"), turn).subquery()
    firsts = sa.select(*_whole(ranked)).where(ranked.c.turn == number(1))
    rows = table.read(firsts.limit(number(limit)))
    return Found(rows, len(rows) < limit and bool((rows.checksums < MAX_PAIRS).all()))


def _direction(left: Expression, right: Expression, is_ordered: bool) -> Expression:
    cases = [left == right, *([left < right] if is_ordered else []), left != right]
    return sa.case(*((case, number(place)) for place, case in enumerate(cases)))


def offenders(check: RuleGroup, rows: Rows, limit: int) -> Found:
    """Rows that break one of the check's rules with another of them, each once."""
    pairs, table = Pairs(check, rows, None), rows.table
    if check.join.tree is None:
        found = pairs.select(Row.whole).limit(number(limit)).subquery()
        fetched = table.read(sa.select(*_whole(found)))
        return Found(fetched, len(fetched) < limit)
    if not pairs.exist():
        return Found(table.nothing, True)
    repeated = pairs.select(Row.whole, numbered=True).limit(number(limit)).cte()
    count = table.integers(sa.select(sa.func.count()).select_from(repeated))[0, 0]
    return Found(table.read(_firsts(repeated, [repeated.c.place], 1)), bool(count < limit))


def one_partner_each(rule: Rule, new: Rows, old: Rows, pairs: int, each: int = 1) -> Fetched:
    """Old rows for the new rows of the first so many conflicts. Checksums are of rule.columns."""
    partners = new.table.nothing
    for check in plan([rule]):
        if Pairs(check, new, old).exist():
            search = Pairs(check.by_point, new, old)
            found = search.select(lambda row: row.whole(rule.columns)).limit(number(pairs)).cte()
            point = [column for column in found.c if column.name[0] == "p"]
            partners += new.table.read(_firsts(found, point, each))
    return partners


def partners(
    rule: Rule, waived: Sequence[int], delta: Fetched, new: Rows, old: Rows, known: Fetched
) -> Fetched:
    """Old rows that, with the `known` ones, give a partner to each new row that has one.

    One wrong row can conflict with millions. So each query stops early, and the next one leaves
    out the new rows that have their partner, and the waived values that have turned up.
    """
    table, local = new.table, EncodedRows(delta.rows, new.table.schema)
    hashes, found, excused = np.array(waived, np.uint64), table.nothing, table.nothing

    def counts(rows: Fetched) -> Any:
        return ~np.isin(value_hashes(rule, rows.rows), hashes)

    def serves(rows: Fetched) -> Any:
        return local.against(rule, rows.rows, counts(rows)).counts > 0 if len(rows) else False

    if on_worker.is_needed(rule, table):
        return on_worker.partners(rule, local, old, counts)
    served = np.zeros(len(delta), bool) | serves(known)
    pairs, each = FIRST_PAIRS, 1
    while not served.all():
        waiting = new
        if served.any():
            names, lacking = table.compared, ~served
            is_few = served.sum() <= lacking.sum()
            waiting = (
                new.without(delta[served].includes(names))
                if is_few
                else new.where(delta[lacking].includes(names))
            )
        usable = old.without(excused.includes(rule.columns)) if len(excused) else old
        rows = one_partner_each(rule, waiting, usable, pairs, each)
        if not len(rows):
            break
        is_usable, helped = counts(rows), serves(rows) & ~served
        if is_usable.all() and not helped.any():
            raise disagreement([rule])
        found, excused, served = (
            found + rows[is_usable],
            excused + rows[~is_usable],
            served | helped,
        )
        pairs = min(pairs * _GROWTH, MAX_PAIRS)
        each = each if is_usable.all() else min(each * _GROWTH, MAX_PAIRS)
    return found


def two_of_each(rows: Rows) -> Fetched:
    """The rows, without third copies."""
    if not rows.table.syntax.has_checksum:
        return rows.fetch()
    found = rows.select(Row.whole)
    return rows.table.read(_firsts(found, [found.c.checksum], 2))


def disagreement(rules: Sequence[Rule]) -> UsageError:
    return UsageError(
        f"The database finds conflicts with {min(rules, key=str)} that exact comparison does not; "
        'give the compared columns one type and a binary collation, or set engine to "local".'
    )


def _whole(found: sa.FromClause) -> list[Expression]:
    return [column for column in found.c if column.name[0] == "v" or column.name == "checksum"]


def _firsts(found: sa.FromClause, group: Sequence[Expression], count: int) -> sa.Select[Any]:
    turn = sa.func.row_number().over(partition_by=group or None, order_by=found.c.checksum)
    ranked = sa.select(*_whole(found), turn.label("turn")).subquery()
    return sa.select(*_whole(ranked)).where(ranked.c.turn <= number(count))
