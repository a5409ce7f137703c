"""Rules in groups, each of which one query can check."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, NamedTuple

from evidc_airflow.core.rules import Predicate, Rule, Term
from evidc_airflow.core.rules.predicate import EQUAL, NULL_SAFE, OPERATORS
from evidc_airflow.core.rules.terms import on_row

_MAX_RULES = 50
"""In one query. Databases limit the depth of an expression."""


class Operand(NamedTuple):
    """One side of a predicate that is not plain. Both terms are written for row `t`."""

    term: Term
    beside: Term
    part: Literal["value", "filled", "is_null"] = "value"
    """Where NULL counts as a value it takes two: the value with NULL filled in, and a flag."""


Link = tuple[str | Operand, str | Operand]
"""A column or an operand of `t`, the row in a box, and what of `s` it is compared with."""
Way = tuple[tuple[Link, str], ...]
"""The predicates between the two rows other than `=`, each as a link and an operator."""


def may_match_itself(predicates: Iterable[Predicate]) -> bool:
    return not any(p.is_plain and p.operator in ("!=", "<", ">") for p in predicates)


@dataclass(frozen=True)
class Join:
    """What rules must have in common to be checked by one query."""

    keys: tuple[Link, ...]
    filters: frozenset[Predicate]
    tree: tuple[Link, ...] | None
    """The columns that the tree sorts by. None for one box a key."""

    def filters_of(self, row: str) -> list[Predicate]:
        return sorted((p for p in self.filters if p.left.row == row), key=lambda p: p.text)


@dataclass(frozen=True)
class RuleGroup:
    join: Join
    ways: tuple[Way, ...]
    rules: frozenset[Rule]

    @property
    def by_point(self) -> RuleGroup:
        """The same with a tree, whose leaves say which boxed row a conflict is with."""
        links = tuple(dict.fromkeys(link for way in self.ways for link, _ in way))
        return replace(self, join=replace(self.join, tree=links))


def plan(rules: Iterable[Rule], *, within: bool = False) -> list[RuleGroup]:
    """Group rules, and their mirror images, by the join that they need."""
    groups: dict[Join, dict[Rule, list[Way]]] = defaultdict(lambda: defaultdict(list))
    for rule in rules:
        for predicates in (rule.predicates, [p.mirror for p in rule.predicates]):
            spanning = sorted((p for p in predicates if p.spans_rows), key=_order)
            keys = [link for p in spanning if p.directions == EQUAL for link in _links(p)]
            # Two values are distinct if either of their parts differs.
            others = [
                [(link, OPERATORS[p.directions]) for link in _links(p)]
                for p in spanning
                if p.directions != EQUAL
            ]
            links = [link for choices in others for link, _ in choices]
            # A box cannot tell whether its extreme is the very row that looks it up.
            is_deep = len(others) > 1 or (within and others and may_match_itself(predicates))
            join = Join(
                keys=tuple(keys),
                filters=frozenset(predicates).difference(spanning),
                tree=tuple(dict.fromkeys(links)) if is_deep else None,
            )
            groups[join][rule].extend(product(*others))
    checks = []
    for join, ways_of in groups.items():
        for start in range(0, len(ways_of), _MAX_RULES):
            some = list(ways_of)[start : start + _MAX_RULES]
            ways = dict.fromkeys(way for rule in some for way in ways_of[rule])
            checks.append(RuleGroup(join, tuple(ways), frozenset(some)))
    return checks


def _order(predicate: Predicate) -> tuple[str, str, str]:
    return predicate.cells[0].column, predicate.cells[-1].column, predicate.text


def _links(predicate: Predicate) -> list[Link]:
    if predicate.is_plain:
        return [(predicate.left.column, predicate.left.column)]
    left, right = (on_row("t", term) for term in predicate.operands)
    if predicate.operator not in NULL_SAFE:
        return [(Operand(left, right), Operand(right, left))]
    return [
        (Operand(left, right, "filled"), Operand(right, left, "filled")),
        (Operand(left, right, "is_null"), Operand(right, left, "is_null")),
    ]
