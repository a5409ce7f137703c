"""Rules that hold because others do.

With `zip -> state`, a rule about the rows of one zip follows from the same rule about those of one
state. Both are minimal, but only the second needs to be checked.
"""

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules.predicate import EQUAL, UNEQUAL
from evidc_airflow.core.search.space import WILDCARD
from evidc_airflow.core.search.trie import Trie, match


def follow_from(rules: Array, holding: Array, filled: Array) -> Array:
    """For each rule, whether no pair can break it that breaks none of `holding`.

    `filled` says which columns have no NULL, as a dependency says nothing of those.
    """
    closed = _closed(rules, holding[_is_dependency(holding, filled)])
    return np.asarray(match(Trie.of(holding), closed).first >= 0)


def are_basic(rules: Array, filled: Array) -> Array:
    """For each rule, whether it is among some from which the others follow."""
    is_basic = _is_dependency(rules, filled)
    is_basic |= ~match(Trie.of(rules), _closed(rules, rules[is_basic])).several
    return np.asarray(is_basic | ~follow_from(rules, rules[is_basic], filled))


def dependents(rules: Array, filled: Array) -> Array:
    """For each column, whether `follow_from` relies on its being filled."""
    return np.asarray((rules[_is_dependency(rules, filled)] == UNEQUAL).any(axis=0))


def _is_dependency(rules: Array, filled: Array) -> Array:
    """Of one column on one other."""
    counts = (rules != WILDCARD, rules == EQUAL, (rules == UNEQUAL) & filled)
    return np.asarray((np.sum(counts, axis=2).T == (2, 1, 1)).all(axis=1))


def _closed(rules: Array, dependencies: Array) -> Array:
    """With `=` on each column that the rule leaves free and that its own `=` columns decide."""
    decides = np.zeros((rules.shape[1],) * 2, np.float32)
    decides[(dependencies == EQUAL).argmax(axis=1), (dependencies == UNEQUAL).argmax(axis=1)] = 1
    closed = rules.copy()
    while (more := ((closed == EQUAL) @ decides > 0) & (closed == WILDCARD)).any():
        closed[more] = EQUAL
    return closed
