"""Repair (paper, section IV-D): replacing broken rules by the closest ones that hold."""

import numpy as np

from evidc_airflow.core.jit import Array, cores, parallel
from evidc_airflow.core.search.hitting_sets import Problem, SearchSpace, strengthen
from evidc_airflow.core.search.space import WILDCARD, Space, distinct, distinct_rules, mirrored
from evidc_airflow.core.search.trie import Trie, match
from evidc_airflow.core.search.widening import widened
from evidc_airflow.errors import LimitError

MAX_RULES = 500_000
_ROOM_BYTES = 200_000_000
_WORK_FOR_ONE_THREAD = 1000


def repairs(
    space: Space, broken: Array, intact: Array, evidence: Array, bound: int | None, single: bool
) -> Array:
    """The minimal extensions of the broken rules that hold and that no intact rule implies.

    With `single` an extension adds one predicate, as in the paper. Without, it adds any number.
    """
    bound = len(space) if bound is None else bound
    broken = broken[(broken != WILDCARD).sum(axis=1) <= bound]
    if not len(broken):
        return broken
    # A rule holds for both orientations of a pair, and the paper's repair forgets one of them.
    evidence = distinct(np.concatenate([evidence, mirrored(evidence)]))
    known = Trie.of(intact)
    is_discovery = len(broken) == 1 and (broken == WILDCARD).all()

    def minimal(candidates: list[Array]) -> Array:
        rules = distinct_rules(space.stacked(candidates))
        rules = rules[match(known, rules).first < 0]
        if not is_discovery:  # One search alone gives rules that do not imply each other.
            rules = rules[~match(Trie.of(rules), rules).several]
        if len(rules) + len(intact) > MAX_RULES:
            raise too_many_rules()
        return rules

    evidence = widened(evidence, space.is_ordered)
    problem = Problem.of(evidence, space.is_ordered, bound, 1 if single else len(space))
    # Related rules have many extensions in common, so those are thinned out as they pile up.
    room, pile, todo = room_for_rules(space), [], [broken]
    while todo:
        rules = todo.pop()
        found = _extensions(problem, rules, room)
        if found is None and len(rules) == 1:
            raise too_many_rules()
        if found is None:
            todo += [rules[start::4].copy() for start in range(min(4, len(rules)))]
        else:
            pile += found
        if todo and sum(map(len, pile)) > room:
            pile = [minimal(pile)]
    return minimal(pile)


def _extensions(problem: Problem, broken: Array, room: int) -> list[Array] | None:
    """None if a thread finds more than it has room for."""
    parts = cores() if len(problem.evidence) * len(broken) > _WORK_FOR_ONE_THREAD else 1
    by_rule = len(broken) >= 8 * parts

    def part(number: int) -> Array | None:
        rules, share = (
            (broken[number::parts].copy(), (0, 1)) if by_rule else (broken, (number, parts))
        )
        out = np.empty((room, broken.shape[1]), np.uint8)
        written = strengthen(problem, rules, share, SearchSpace.blank(problem), out)
        return distinct_rules(out[:written]) if written >= 0 else None

    found = [rules for rules in parallel(part, range(parts)) if rules is not None]
    return found if len(found) == parts else None


def room_for_rules(space: Space) -> int:
    return min(2 * MAX_RULES, _ROOM_BYTES // len(space))


def too_many_rules() -> LimitError:
    return LimitError(
        f"The table has too many minimal rules (the limit is {MAX_RULES:,}). "
        "Lower max_predicates, or leave columns out with exclude_columns."
    )
