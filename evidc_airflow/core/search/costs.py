"""Estimates, in nanoseconds, of the three ways to finish a context. They affect speed only."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, kernel
from evidc_airflow.core.jit.arguments import Floats, Int64Matrix
from evidc_airflow.core.rules.predicate import EQUAL, UNEQUAL
from evidc_airflow.core.search.trie import Trie

REFINE, WALK, SCAN = range(3)
PLANNING = 50.0
"""Making these estimates, for each node."""
_STEP, _PARTITION, _SET_UP = 6.0, 5.0, 60.0


class Costs(NamedTuple):
    equal: Floats
    """For each column, the chance that a pair agrees on it."""
    walk: Floats
    """For each node: walking its subtree with one pair."""
    residual: Floats
    """For each node and row: checking the rules that have no further `=` edge."""
    refine: Floats
    """For each node and row: refining all the way down."""
    distinct: float
    """About how many distinct evidences there are."""
    pair: float
    """Scanning one pair."""

    @classmethod
    def of(cls, trie: Trie, equal: Array, distinct: float, pair: float) -> Costs:
        walk, residual, refine = (np.zeros(len(trie.end)) for _ in range(3))
        costs = cls(equal, walk, residual, refine, distinct, pair)
        _add_up(trie, costs, np.zeros((len(equal) + 1, 2), np.int64))
        return costs


def distinct_evidence(ordered: Array, equal: Array) -> float:
    chance = np.clip(equal, 1e-9, 1 - 1e-9)
    bits = -chance * np.log2(chance) - (1 - chance) * (np.log2(1 - chance) - ordered)
    # Rare evidence makes the count larger than the entropy suggests.
    return float(min(2.0 ** min(bits.sum() + 6, 60), np.prod(2.0 + ordered[:40])))


def pair_cost(ordered: Array) -> float:
    bits = float(np.log2(2.0 + ordered).sum())
    return 0.3 + 0.03 * len(ordered) + (0 if bits <= 20 else 0.6 if bits <= 32 else bits / 8)


@kernel
def _add_up(trie: Trie, costs: Costs, path: Int64Matrix) -> None:
    for node in range(1, len(trie.end)):
        depth = trie.depth[node]
        if trie.mask[node] == EQUAL:
            path[depth, 0], path[depth, 1] = node, 0
        else:
            owner, length = path[depth - 1, 0], path[depth - 1, 1] + 1
            path[depth, 0], path[depth, 1] = owner, length
            if trie.rule[node] >= 0:
                costs.residual[owner] += 1.0 if length == 1 else 3.0 * (length - 1) * (length - 1)
    for node in range(len(trie.end) - 1, -1, -1):
        costs.refine[node] = costs.residual[node]
        child = node + 1
        while child < trie.end[node]:
            equal, mask = costs.equal[trie.column[child]], trie.mask[child]
            chance = equal * (mask >> 1 & 1)
            chance += (1 - equal) * (1.0 if mask == UNEQUAL else 0.0 if mask == EQUAL else 0.5)
            costs.walk[node] += _STEP + chance * costs.walk[child]
            if mask == EQUAL:
                costs.refine[node] += _PARTITION + costs.refine[child]
            child = trie.end[child]


@kernel
def cheapest(trie: Trie, node: int, news: int, olds: int, same: bool, costs: Costs) -> int:
    if trie.rule[node] >= 0:
        return REFINE
    pairs = news * (olds - 1) / 2 if same else float(news * olds)
    rows, columns = news if same else news + olds, len(costs.equal)
    walk = pairs * costs.walk[node]
    if walk < _SET_UP:
        return WALK
    each, miss = costs.pair, 20 + 2 * columns + len(trie.end) / 400
    scan = pairs * each + min(pairs, costs.distinct) * miss + columns * (2 * olds + 12 * news)
    refine = (rows + 30) * costs.residual[node]
    child = node + 1
    while child < trie.end[node] and trie.mask[child] == EQUAL:
        left = pairs * costs.equal[trie.column[child]]
        below = min(left * each + min(left, costs.distinct) * miss, left * costs.walk[child])
        refine += _SET_UP + rows * _PARTITION + min(rows * costs.refine[child], below)
        child = trie.end[child]
    return REFINE if refine <= min(walk, scan) else WALK if walk <= scan else SCAN
