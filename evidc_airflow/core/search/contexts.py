"""Evidence contexts, refined and pruned along the trie (paper, section IV-C).

A context is a set of new rows, a set of old rows and an active trie node, whose path every pair
of the two sets satisfies. An `=` edge splits it by value. Rows with no match on the other side
reach no node and are dropped, which is where the pruning happens.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, int64, kernel, subkernel
from evidc_airflow.core.jit.arguments import Int32Matrix, Int32s, Int64Matrix, Int64s
from evidc_airflow.core.rules.predicate import EQUAL
from evidc_airflow.core.search.blocks import Sides, direction
from evidc_airflow.core.search.costs import SCAN, WALK, Costs, cheapest
from evidc_airflow.core.search.evidence import (
    COMPARED,
    FULL,
    WITNESSES_PER_RULE,
    Collector,
    keep_pair,
)
from evidc_airflow.core.search.residual import ResidualSpace, check_residuals
from evidc_airflow.core.search.scan import Tiles, add_tile, has_room
from evidc_airflow.core.search.trie import Trie

# A frame is a context, the edge being followed from it, and that edge's groups still to visit.
_NODE, _L0, _L1, _R0, _R1, _EDGE, _LEFT, _LEFT_END, _RIGHT, _RIGHT_END = range(10)


class ContextSpace(NamedTuple):
    left: Int32s
    right: Int32s
    """Row numbers. Each context is one range of both, and is split in place."""
    frames: Int64Matrix
    depth: Int64s
    group_of_code: Int32s
    groups: Int32Matrix
    """For each group: its code, and its size or next place on each side."""
    labels: Int32s
    spare: Int32s

    @classmethod
    def blank(cls, sides: Sides, sizes: Array) -> ContextSpace:
        news, olds = sides.new.shape[1], sides.old.shape[1]
        left = np.arange(news, dtype=np.int32)
        # Frame 0 stands above the root, and has one group: all rows.
        frames = np.zeros((len(sizes) + 2, 10), np.int64)
        frames[0, _LEFT_END], frames[0, _RIGHT_END] = news, olds
        return cls(
            left,
            left if sides.same else np.arange(olds, dtype=np.int32),
            frames,
            np.zeros(1, np.int64),
            np.zeros(sizes.max() + 1, np.int32),
            np.empty((news + 1, 3), np.int32),
            np.empty(news + olds, np.int32),
            np.empty(max(news, olds), np.int32),
        )


@kernel
def refine(
    trie: Trie, sides: Sides, costs: Costs, share: tuple[int, int],
    spaces: tuple[ContextSpace, ResidualSpace], tiles: Tiles, out: Collector,
) -> bool:  # fmt: skip
    """Algorithms 3 to 5. `share` is (part, parts): threads divide the root's work.

    Contexts that are cheaper to scan go to `tiles`. It returns False when those are full, and
    goes on from there at the next call.
    """
    space, residual_space = spaces
    left, right, frames = space.left, space.right, space.frames
    depth = space.depth[0]
    while not out.counters[FULL]:
        if not has_room(tiles):
            space.depth[0] = depth
            return False
        frame = frames[depth]
        if frame[_LEFT] < frame[_LEFT_END]:
            node, l0, r0 = frame[_EDGE], frame[_LEFT], frame[_RIGHT]
            l1 = _group_end(left, l0, frame[_LEFT_END])
            r1 = l1 if sides.same else _group_end(right, r0, frame[_RIGHT_END])
            frame[_LEFT], frame[_RIGHT] = l1, r1
            news, olds, mine = left[l0:l1], right[r0:r1], (0, 1) if depth else share
            way = cheapest(trie, node, len(news), len(olds), sides.same, costs)
            if way == WALK:
                _walk_pairs(trie, node, sides, news, olds, mine, out)
            elif way == SCAN:
                add_tile(news, olds, sides.same, tiles)
            else:
                check_residuals(trie, node, sides, news, olds, mine, residual_space, out)
                depth += 1
                frame = frames[depth]
                frame[_NODE], frame[_EDGE], frame[_LEFT], frame[_LEFT_END] = node, node, 0, 0
                frame[_L0], frame[_L1], frame[_R0], frame[_R1] = l0, l1, r0, r1
            continue
        if not depth:
            break

        node = frame[_NODE]
        edge = node + 1 if frame[_EDGE] == node else trie.end[frame[_EDGE]]
        if edge == trie.end[node] or trie.mask[edge] != EQUAL:
            depth -= 1
            continue
        news, olds = left[frame[_L0] : frame[_L1]], right[frame[_R0] : frame[_R1]]
        if depth == 1:  # Back to table order, which reads memory in sequence.
            for row in range(len(news)):
                news[row] = row
            for row in range(0 if sides.same else len(olds)):
                olds[row] = row
        mine = ((share[0] + edge) % share[1], share[1]) if depth == 1 else (0, 1)
        matched = _partition(sides, trie.column[edge], news, olds, mine, space)
        frame[_EDGE], frame[_LEFT], frame[_RIGHT] = edge, frame[_L0], frame[_R0]
        frame[_LEFT_END], frame[_RIGHT_END] = frame[_L0] + matched[0], frame[_R0] + matched[1]
    return True


@subkernel
def _partition(
    sides: Sides, column: int, news: Array, olds: Array, share: tuple[int, int], space: ContextSpace
) -> tuple[int, int]:
    """Sort both sides into groups of equal value, and put the rows with no match last.

    A group's first row is marked by inverting it. Returns how many rows of each side matched.
    """
    group_of_code, groups, labels = space.group_of_code, space.groups, space.labels
    count, codes = 1, sides.new[column]
    groups[0, 1] = groups[0, 2] = 0  # Group 0 takes the rows with no match.
    for i in range(len(news)):
        code = np.uint32(codes[np.uint32(news[i])] + 1)
        group = np.uint32(group_of_code[code])
        if not group and code and np.uint32(code >> 1) % np.uint32(share[1]) == share[0]:
            group = group_of_code[code] = np.uint32(count)
            groups[group, 0], groups[group, 1], groups[group, 2] = code, 0, 0
            count += 1
        labels[i] = group
        groups[group, 1] += 1
    codes, old_labels = sides.old[column], labels[len(news) :]
    for i in range(0 if sides.same else len(olds)):
        group = np.uint32(group_of_code[np.uint32(codes[np.uint32(olds[i])] + 1)])
        old_labels[i] = group
        groups[group, 2] += 1

    # Sizes become places. Live groups fill each side from the front, the others from the back.
    lefts = rights = 0
    rest = len(news)
    for group_number in range(1, count):
        entry = groups[group_number]
        group_of_code[entry[0]] = 0
        on_left, on_right = entry[1], entry[2]
        entry[0] = on_left if (on_left > 1 if sides.same else on_right > 0) else 0
        rest -= on_left - entry[0]
        entry[1], entry[2] = lefts if entry[0] else rest, rights
        lefts, rights = lefts + entry[0], rights + on_right
    if not lefts:
        return 0, 0
    groups[0, 1], groups[0, 2] = lefts, rights
    for side in range(1, 2 if sides.same else 3):
        rows, own = (news, labels) if side == 1 else (olds, old_labels)
        for i in range(len(rows)):
            group = np.uint32(own[i])
            space.spare[np.uint32(groups[group, side])] = rows[i]
            groups[group, side] += 1
        for i in range(len(rows)):
            rows[i] = space.spare[i]
        start = 0
        for group_number in range(1, count):
            if groups[group_number, 0]:
                rows[start] = ~rows[start]
                start = groups[group_number, side]
    return lefts, lefts if sides.same else rights


@subkernel
def _group_end(rows: Array, start: int, limit: int) -> int:
    """Unmark the group that starts here, and find where it ends."""
    if rows[start] < 0:
        rows[start] = ~rows[start]
    end = start + 1
    while end < limit and rows[np.uint64(end)] >= 0:
        end += 1
    return end


@subkernel
def _walk_pairs(
    trie: Trie, node: int, sides: Sides, news: Array, olds: Array, share: tuple[int, int],
    out: Collector,
) -> None:  # fmt: skip
    """Walk the subtree with each pair of a small context, reading only the columns it asks for."""
    end = np.uint32(trie.end[node])
    for i in range(share[0], len(news), share[1]):
        new, count = np.uint32(news[i]), i if sides.same else len(olds)
        out.counters[COMPARED] += count
        for j in range(count):
            old, at = np.uint32(olds[j]), np.uint32(node + 1)
            while at < end:
                column = np.uint32(trie.column[at])
                a, b = sides.new[column, new], sides.old[column, old]
                if (a | b) < 0 or not direction(a, b) & trie.mask[at]:
                    at = np.uint32(trie.end[at])
                    continue
                rule = trie.rule[at]
                if rule >= 0 and out.witnesses[rule] < WITNESSES_PER_RULE:
                    keep_pair(sides, int64(new), int64(old), rule, out)
                    break
                at = np.uint32(at + 1)
