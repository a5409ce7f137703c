"""Which rules no new row breaks against an old one, in two scans of the old rows for all rules.

Rules on columns with few values share one list of the old rows' distinct values. The others share
one pass, in which each old row looks up the new rows' boxes for each of them. A rule that is not
cleared here gets queries of its own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.inference import are_basic, dependents, follow_from
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.tables.values import plain
from evidc_airflow.engines.sql.checks import RuleGroup, plan
from evidc_airflow.engines.sql.pairs import Pairs, expected_values
from evidc_airflow.warehouse.catalog import Relation
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.expressions import ALWAYS, flag
from evidc_airflow.warehouse.rows import Row, Rows

FEW_VALUES = 100_000
MAX_PARTS = 50
"""In one statement. MariaDB joins 61 tables, and takes 64 common table expressions."""


def cleared(rules: Array, space: Space, new: Rows, old: Rows) -> Array:
    """Of the rules, those that hold. Rules that follow from others wait for their answer."""
    assert new.known is not None
    if not len(rules):
        return rules
    filled = np.array([not plain(new.known[name]).null_count for name in space.columns])
    is_basic = are_basic(rules, filled)
    watched = list(compress(space.columns, dependents(rules, filled)))
    holds = np.zeros(len(rules), np.bool_)
    holds[is_basic], with_nulls = _screen(space.rules(rules[is_basic]), watched, new, old)
    filled &= np.array([name not in with_nulls for name in space.columns])
    holds |= follow_from(rules, rules[holds], filled)
    if (is_open := ~holds & ~is_basic).any():
        holds[is_open], _ = _screen(space.rules(rules[is_open]), [], new, old)
    return rules[holds]


def _screen(
    rules: Sequence[Rule], watched: Sequence[str], new: Rows, old: Rows
) -> tuple[list[bool], set[str]]:
    """Whether each rule holds, and the `watched` columns in which an old row has NULL."""
    assert new.known is not None
    groups = plan(rules)
    few = _with_few_values(groups, new.known)
    keyed = [group for group in groups if group not in few and group.join.keys]
    doubted = [group for group in groups if group not in few and not group.join.keys]
    for some in _statements(few, [2 * Pairs(group, new, old).depth + 2 for group in few]):
        doubted += _by_values(some, new, old)
    with_nulls: set[str] = set()
    for some in _statements(keyed, [1] * len(keyed)) if keyed or watched else ():
        flags = _in_one_pass(some, watched, new, old)
        doubted += compress(some, flags)
        with_nulls.update(compress(watched, flags[len(some) :]))
    broken = {rule for group in doubted for rule in group.rules}
    return [rule not in broken for rule in rules], with_nulls


def _with_few_values(groups: Sequence[RuleGroup], new: pa.Table) -> list[RuleGroup]:
    def values(some: Sequence[RuleGroup]) -> float:
        names = _columns(some)
        return expected_values(len(new.select(names).group_by(names).aggregate([])), len(new))

    alone, chosen = {group: values([group]) for group in groups}, list[RuleGroup]()
    for group in sorted(groups, key=lambda group: (group.join.tree is None, alone[group])):
        if alone[group] < FEW_VALUES and values([*chosen, group]) < FEW_VALUES:
            chosen.append(group)
    return chosen


def _statements(groups: Sequence[RuleGroup], parts: Sequence[int]) -> Iterator[list[RuleGroup]]:
    some, total = list[RuleGroup](), 0
    for group, size in zip(groups, parts, strict=True):
        if some and total + size > MAX_PARTS:
            yield some
            some, total = [], 0
        some.append(group)
        total += size
    yield some


def _by_values(groups: Sequence[RuleGroup], new: Rows, old: Rows) -> list[RuleGroup]:
    if not groups:
        return []
    boxed, probing = (_shared(rows, _columns(groups)) for rows in (new, old))
    each = (Pairs(g, boxed, probing).first(False, n).subquery() for n, g in enumerate(groups))
    found = sa.union_all(*map(sa.select, each)).subquery()
    return [groups[place] for place in new.table.integers(sa.select(found))[:, 0]]


def _in_one_pass(
    groups: Sequence[RuleGroup], watched: Sequence[str], new: Rows, old: Rows
) -> list[bool]:
    """One box for each key rules most conflicts out, even where a tree would say more."""
    names = list(dict.fromkeys([*_columns(groups), *watched]))
    row, boxed = _with_keys(old, names, _keys(old, names).subquery()), _shared(new, names)
    joined: sa.FromClause = row.relation.table
    tests = []
    for group in groups:
        flat = replace(group, join=replace(group.join, tree=None))
        boxes, same, may_conflict = Pairs(flat, boxed, old).look_up(row)
        joined = joined.outerjoin(boxes, same)
        tests.append(may_conflict)
    tests += [row.key(name).is_(None) for name in watched]
    query = sa.select(*(sa.func.max(flag(test)) for test in tests)).select_from(joined)
    return list(map(bool, new.table.integers(query)[0]))


@dataclass(frozen=True, eq=False)
class _KeyRow(Row):
    """A row of a subquery that has made its columns comparable already."""

    def key(self, name: str) -> Expression:
        return self.relation.stored(name)


def _shared(rows: Rows, names: Sequence[str]) -> Rows:
    """Their distinct values, which the database finds once for all that read them."""
    values = _keys(rows, names).distinct().cte()
    return Rows(rows.table, ((_with_keys(rows, names, values), ALWAYS),), rows.known)


def _keys(rows: Rows, names: Sequence[str]) -> sa.Select[Any]:
    return sa.select(rows.select(lambda row: {f"c{i}": row.key(n) for i, n in enumerate(names)}))


def _with_keys(rows: Rows, names: Sequence[str], found: Any) -> _KeyRow:
    return _KeyRow(rows.table, Relation(found, {}, dict(zip(names, found.c, strict=True))))


def _columns(groups: Iterable[RuleGroup]) -> list[str]:
    return sorted({name for group in groups for rule in group.rules for name in rule.columns})
