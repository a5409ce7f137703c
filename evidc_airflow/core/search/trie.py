"""The DCTrie (paper, section IV-B): every rule and its mirror image as a path from the root.

There are two layers for each predicate group. All the `=` layers come first, because only they
can partition rows by hash. An edge names its layer, so the layers it skips are wildcards and take
no nodes. Nodes lie in depth-first order, which makes a walk a loop with no stack.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, cores, int64, kernel, lowest_bit, parallel
from evidc_airflow.core.jit.arguments import (
    Bools,
    Int32s,
    Int64Matrix,
    Int64s,
    UInt8Matrix,
    UInt8s,
    UInt64Matrix,
)
from evidc_airflow.core.rules.predicate import EQUAL
from evidc_airflow.core.search.space import WILDCARD, mirrored

_WORDS = 8
_BATCH = 64 * _WORDS
_ONE = np.uint64(1)


class Trie(NamedTuple):
    """One entry for each node. Node 0 is the root."""

    column: Int32s
    mask: UInt8s
    depth: Int32s
    end: Int32s
    """The first node after this one's subtree."""
    rule: Int32s
    """The rule whose path ends here, or -1."""
    is_mirror: Bools

    @classmethod
    def of(cls, rules: Array) -> Trie:
        """Algorithm 2, by sorting: neighbours among sorted paths share their common prefix."""
        mirrors = mirrored(rules)
        lopsided = np.flatnonzero((mirrors != rules).any(axis=1))
        both = np.concatenate([rules, mirrors[lopsided]])
        keys = np.zeros((rules.shape[1] // 15 + 1 if rules.shape[1] > 16 else 1, len(both)), "u8")
        nodes = _write_keys(both, keys) + 1
        order = _sorting(keys)
        trie = cls(*(np.empty(nodes, kind) for kind in ("i4", "u1", "i4", "i4", "i4", "?")))
        paths = np.zeros((3, 2 * rules.shape[1] + 2), np.int64)
        nodes = _link(both.take(order, axis=0), order, len(rules), lopsided, paths, trie)
        return cls(*(array[:nodes] for array in trie))


def _sorting(keys: Array) -> Array:
    if len(keys) > 1:
        return np.lexsort(keys[::-1])
    bits = keys.shape[1].bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 64:
        return np.argsort(keys[0])
    # Sorting values is several times as fast, and these have room for their own places.
    placed = keys[0] << np.uint64(bits) | np.arange(keys.shape[1], dtype=np.uint64)
    return np.sort(placed).view(np.int64) & (1 << bits) - 1


@kernel
def _write_keys(rules: UInt8Matrix, keys: UInt64Matrix) -> int:
    """Words that sort as the paths do, with some bits for each layer. Returns the edge count."""
    edges = 0
    for number in range(len(rules)):
        word, key, room = 0, 0, 64
        for bits in range(1, 4, 2):
            for column in range(rules.shape[1]):
                mask = rules[number, column]
                if room < bits:
                    keys[word, number], word, key, room = key, word + 1, 0, 64
                key, room = (
                    key << bits | (int64(mask != EQUAL) if bits == 1 else mask & 7),
                    room - bits,
                )
                edges += mask != WILDCARD
        keys[word, number] = key
    return edges // 2


@kernel
def _link(
    both: UInt8Matrix, order: Int64s, rules: int, lopsided: Int64s, paths: Int64Matrix, trie: Trie
) -> int:
    """Add each path's edges past those it shares with the one before. Returns the node count."""
    path, before, stack, nodes, depth = paths[0], paths[1], paths[2], 1, 0
    trie.column[0] = trie.mask[0] = trie.depth[0] = trie.is_mirror[0] = 0
    trie.rule[0] = -1
    for place in range(len(order) + 1):
        length = shared = 0
        for tier in range(2 if place < len(order) else 0):
            for column in range(both.shape[1]):
                mask = both[place, column]
                path[np.uint32(length)] = column << 3 | mask & 7
                length += (mask != WILDCARD) & ((mask != EQUAL) == tier)
        while shared < depth and shared < length and path[shared] == before[shared]:
            shared += 1
        while depth > shared:
            trie.end[stack[depth]] = nodes
            depth -= 1
        if place == len(order):
            break
        while depth < length:
            edge = before[depth] = path[depth]
            depth += 1
            stack[depth], trie.depth[nodes], trie.rule[nodes] = nodes, depth, -1
            trie.column[nodes], trie.mask[nodes], trie.is_mirror[nodes] = edge >> 3, edge & 7, False
            nodes += 1
        number = order[place]
        trie.rule[stack[depth]] = number if number < rules else lopsided[number - rules]
        trie.is_mirror[stack[depth]] = number >= rules
    trie.end[0] = nodes
    return nodes


class Matches(NamedTuple):
    first: Int32s
    """For each query, a rule whose path it completes, or -1."""
    several: Bools
    """For each query, whether it completes more than one path."""
    reached: Bools
    """For each rule, whether some query completes its path."""


def match(trie: Trie, queries: Array) -> Matches:
    """Walk the trie with evidence (which breaks what it reaches) or rules (implied by it)."""
    queries = np.ascontiguousarray(queries)
    found = blank_matches(trie, len(queries))
    step = _BATCH * max(4, len(queries) // (_BATCH * 8 * cores()))

    def part(start: int) -> None:
        rows = slice(start, start + step)
        mine = Matches(found.first[rows], found.several[rows], found.reached)
        walk_batches(trie, queries[rows], mine, walk_space(queries.shape[1]))

    parallel(part, range(0, len(queries), step))
    return found


def not_implied(rules: Array, others: Array) -> Array:
    """Those of the rules that follow from none of the others."""
    return rules[match(Trie.of(others), rules).first < 0] if len(others) and len(rules) else rules


def blank_matches(trie: Trie, queries: int) -> Matches:
    reached = np.zeros(trie.rule.max() + 1, np.bool_)
    return Matches(np.empty(queries, np.int32), np.empty(queries, np.bool_), reached)


def walk_space(columns: int) -> Array:
    return np.empty((9 * columns + 3, _WORDS), np.uint64)


@kernel
def walk_batches(trie: Trie, queries: UInt8Matrix, found: Matches, space: UInt64Matrix) -> None:
    """Each step of the walk moves a batch of queries at once, as a set of bits."""
    columns = queries.shape[1]
    allowed, alive = space[: 8 * columns], space[8 * columns : -2]
    once, twice = space[-2], space[-1]
    for start in range(0, len(queries), _BATCH):
        batch = queries[start : start + _BATCH]
        for word in range(_WORDS):
            rows = batch[64 * word : 64 * word + 64]
            once[word] = twice[word] = 0
            alive[0, word] = (1 << len(rows)) - 1 if len(rows) < 64 else -1
            for column in range(columns):
                less = equal = greater = absent = np.uint64(0)
                for row in range(len(rows)):
                    has, bit = np.uint64(rows[row, column]), np.uint64(row)
                    less |= (has & _ONE) << bit
                    equal |= (has >> _ONE & _ONE) << bit
                    greater |= (has >> np.uint64(2) & _ONE) << bit
                    absent |= (has >> np.uint64(3)) << bit
                for mask in range(1, 7):
                    barred = absent | less * np.uint64(mask & 1 == 0)
                    barred |= equal * np.uint64(mask & 2 == 0) | greater * np.uint64(mask & 4 == 0)
                    allowed[8 * column + mask, word] = ~barred
        for row in range(len(batch)):
            found.first[start + row] = -1

        node = 0
        while node < len(trie.end):
            depth = np.uint32(trie.depth[node])
            if node:
                edge, above = (
                    np.uint32(8 * trie.column[node] + trie.mask[node]),
                    np.uint32(depth - 1),
                )
                anyone = np.uint64(0)
                for word in range(_WORDS):
                    passing = alive[above, word] & allowed[edge, word]
                    alive[depth, word] = passing
                    anyone |= passing
                if not anyone:
                    node = trie.end[node]
                    continue
            rule = trie.rule[node]
            if rule >= 0:
                found.reached[rule] = True
                for word in range(_WORDS):
                    fresh = alive[depth, word] & ~once[word]
                    twice[word] |= alive[depth, word] & once[word]
                    once[word] |= fresh
                    while fresh:
                        found.first[start + 64 * word + lowest_bit(fresh)] = rule
                        fresh &= fresh - _ONE
            node += 1

        for row in range(len(batch)):
            found.several[start + row] = twice[row >> 6] >> np.uint64(row & 63) & _ONE
