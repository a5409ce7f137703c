"""Checking the order and `!=` predicates that remain below a trie node's equalities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, int64, subkernel
from evidc_airflow.core.jit.arguments import Int32s, Int64Matrix, Int64s
from evidc_airflow.core.rules.predicate import EQUAL
from evidc_airflow.core.search.blocks import (
    Sides,
    Sink,
    block_stack,
    directions,
    extent,
    find_pairs,
)
from evidc_airflow.core.search.evidence import PARTIAL, WITNESSES_PER_RULE, Collector, keep_pair
from evidc_airflow.core.search.trie import Trie

_CELL_BITS = 11
_MIX = np.uint64(0x9E3779B97F4A7C15)


class ResidualSpace(NamedTuple):
    sizes: Int64s
    """For each column, a number above its highest code."""
    possible: Int64s
    """For each column, the directions possible in this context, or -1 if not yet known."""
    path: Int64s
    columns: Int64s
    masks: Int64s
    left: Int32s
    right: Int32s
    cells: Int64Matrix
    sink: Sink
    stack: Int64Matrix

    @classmethod
    def blank(cls, sides: Sides, sizes: Array) -> ResidualSpace:
        count, nothing = len(sizes), np.empty(0, np.int64)
        return cls(
            sizes,
            np.empty(count, np.int64),
            np.empty(count + 1, np.int64),
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            np.empty(sides.new.shape[1], np.int32),
            np.empty(sides.old.shape[1], np.int32),
            np.empty((1 << _CELL_BITS, 3), np.int64),
            Sink(np.empty((WITNESSES_PER_RULE // 2, 2), np.int64), nothing, nothing),
            block_stack(count),
        )


@subkernel
def check_residuals(
    trie: Trie, node: int, sides: Sides, news: Array, olds: Array, share: tuple[int, int],
    space: ResidualSpace, out: Collector,
) -> None:  # fmt: skip
    """Look for a few pairs that break each rule which has no `=` edge below `node`."""
    for column in range(len(space.possible)):
        space.possible[column] = -1
    at, turn = node, 0
    while at < trie.end[node]:
        length = trie.depth[at] - trie.depth[node]
        if length:
            column = trie.column[at]
            if trie.mask[at] != EQUAL and space.possible[column] < 0:
                low, high = old_low, old_high = extent(sides.new[column], news)
                if not sides.same:
                    old_low, old_high = extent(sides.old[column], olds)
                open_ = directions(low, high, old_low, old_high)
                space.possible[column] = open_ if high >= 0 and old_high >= 0 else 0
            if trie.mask[at] == EQUAL or not trie.mask[at] & space.possible[column]:
                at = trie.end[at]
                continue
            space.path[length - 1] = at
        rule = trie.rule[at]
        at += 1
        # Among the same rows, a rule's own path already sees each pair both ways round.
        if rule < 0 or (sides.same and trie.is_mirror[at - 1]):
            continue
        turn += 1
        if turn % share[1] != share[0]:
            continue
        if out.witnesses[rule] >= WITNESSES_PER_RULE:
            out.counters[PARTIAL] = 1
            continue

        columns, masks = space.columns[:length], space.masks[:length]
        for p in range(length):
            columns[p], masks[p] = trie.column[space.path[p]], trie.mask[space.path[p]]
            if p and space.sizes[columns[p]] < space.sizes[columns[p - 1]]:  # The widest goes last.
                columns[p], columns[p - 1] = columns[p - 1], columns[p]
                masks[p], masks[p - 1] = masks[p - 1], masks[p]
        left = space.left[: _extremes(sides.new, news, columns, space, space.left)]
        if sides.same:
            right = space.right[: len(left)]
            for i in range(len(left)):
                right[i] = left[i]
        else:
            right = space.right[: _extremes(sides.old, olds, columns, space, space.right)]
        for i in range(find_pairs(sides, columns, masks, left, right, space.sink, space.stack)):
            keep_pair(sides, space.sink.pairs[i, 0], space.sink.pairs[i, 1], rule, out)


@subkernel
def _extremes(codes: Array, rows: Array, columns: Array, space: ResidualSpace, kept: Array) -> int:
    """Keep the rows that matter, and count them.

    Of rows that agree on all but the last column, the lowest and the highest in that column break
    the rule if any of them does. The cells that hold those two are a cache: when two keys
    collide, the older cell's rows are simply kept.
    """
    combinations = 1.0
    for p in range(len(columns) - 1):
        combinations *= space.sizes[columns[p]]
    count = 0
    if len(rows) < 32 or not len(columns) or combinations > 4e18:
        for i in range(len(rows)):
            signs = 0
            for p in range(len(columns)):
                signs |= codes[columns[p], rows[i]]
            kept[count] = rows[i]
            count += signs >= 0
        return count

    bits = 4
    while bits < _CELL_BITS and 1 << bits < min(len(rows), 4 * combinations):
        bits += 1
    cells, last, shift = space.cells, codes[columns[-1]], np.uint64(64 - bits)
    for cell in range(1 << bits):
        cells[cell, 0] = -1
    for i in range(len(rows) + (1 << bits)):
        key, entry, slot = -1, 0, np.uint64(i - len(rows))  # Past the rows, empty every cell.
        if i < len(rows):
            row = np.uint32(rows[i])
            key, signs = 0, last[row]
            for p in range(len(columns) - 1):
                column = np.uint32(columns[p])
                key = key * space.sizes[column] + codes[column, row]
                signs |= codes[column, row]
            if signs < 0:
                continue
            # With the row in the low bits, ties still give two different rows.
            entry, slot = int64(last[row]) << 32 | int64(rows[i]), np.uint64(key) * _MIX >> shift
        if cells[slot, 0] == key:
            cells[slot, 1], cells[slot, 2] = min(cells[slot, 1], entry), max(cells[slot, 2], entry)
            continue
        if cells[slot, 0] >= 0:
            kept[count] = cells[slot, 1] & 0xFFFFFFFF
            count += 1
            if cells[slot, 2] != cells[slot, 1]:
                kept[count] = cells[slot, 2] & 0xFFFFFFFF
                count += 1
        cells[slot, 0], cells[slot, 1], cells[slot, 2] = key, entry, entry
    return count
