"""The pairs of two row sets that satisfy a conjunction, without comparing every pair.

The rows are split at a value of one column. Across the split that predicate is decided for
every pair at once. A block is dropped as soon as the ranges of its values rule a predicate out,
so k predicates cost O(n log^(k-1) n) when nothing matches.
"""

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, int64, kernel, subkernel
from evidc_airflow.core.jit.arguments import Int32Matrix, Int32s, Int64Matrix, Int64s
from evidc_airflow.core.rules.predicate import EQUAL

_FEW_PAIRS = 48


class Sides(NamedTuple):
    """Codes by column and row. `same` says that both sides are the same rows."""

    new: Int32Matrix
    old: Int32Matrix
    same: bool


class Sink(NamedTuple):
    """Where matches go: into `counts` and `partners` if those have room, else into `pairs`."""

    pairs: Int64Matrix
    counts: Int64s
    """For each new row. With `same`, a row that matches itself counts itself."""
    partners: Int64s


def block_stack(predicates: int) -> Array:
    return np.empty((100 * predicates + 4, 5), np.int64)


@subkernel
def direction(new: int, old: int) -> int:
    return 1 << ((new >= old) + (new > old))


@subkernel
def directions(new_low: int, new_high: int, old_low: int, old_high: int) -> int:
    """The directions that are possible between two ranges of codes."""
    overlap = new_low <= old_high and old_low <= new_high
    return (new_low < old_high) | overlap << 1 | (new_high > old_low) << 2


@subkernel
def extent(codes: Array, rows: Array) -> tuple[int, int]:
    """The lowest and highest code, NULL aside. The highest is -1 if there is none."""
    low, high = np.uint32(0xFFFFFFFF), np.int32(-1)
    for i in range(len(rows)):
        code = codes[np.uint32(rows[i])]
        low = np.uint32(code) if np.uint32(code) < low else low
        high = code if code > high else high
    return int64(low), int64(high)


@subkernel
def _split(codes: Array, rows: Array, pivot: int) -> int:
    """Move the rows at or below the pivot to the front, and count them."""
    front = 0
    for i in range(len(rows)):
        row = rows[i]
        rows[i] = rows[np.uint32(front)]
        rows[np.uint32(front)] = row
        front += codes[np.uint32(row)] <= pivot
    return front


@kernel
def find_pairs(
    sides: Sides,
    columns: Int64s,
    masks: Int64s,
    left: Int32s,
    right: Int32s,
    sink: Sink,
    stack: Int64Matrix,
) -> int:
    """Match rows that hold no NULL, reordering `left` and `right`. Returns the pairs written."""
    written, top = 0, 1
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3], stack[0, 4] = 0, len(left), 0, len(right), 0
    while top:
        top -= 1
        l0, l1, r0, r1 = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        decided = stack[top, 4]
        news, olds = left[l0:l1], right[r0:r1]
        small = len(news) * len(olds) <= _FEW_PAIRS or len(news) < 3 or len(olds) < 3
        chosen, pivot, narrowest, possible = -1, 0, 1 << 40, True
        for p in range(0 if small else len(columns)):
            if p < 63 and decided >> p & 1:
                continue
            new_low, new_high = extent(sides.new[columns[p]], news)
            old_low, old_high = extent(sides.old[columns[p]], olds)
            open_ = directions(new_low, new_high, old_low, old_high)
            if not open_ & masks[p]:
                possible = False
                break
            if open_ & masks[p] == open_:
                decided |= 1 << p if p < 63 else 0
                continue
            low, high = max(new_low, old_low), min(new_high, old_high)
            width = -1 if masks[p] == EQUAL else high - low
            if width < narrowest:
                chosen, narrowest = p, width
                pivot = (low + high) >> 1 if low < max(new_high, old_high) else low - 1
        if not possible:
            continue

        if chosen >= 0:
            lm = l0 + _split(sides.new[columns[chosen]], news, pivot)
            rm = r0 + _split(sides.old[columns[chosen]], olds, pivot)
            for block in range(4):  # Low with low, high with high, then across the split.
                new_is_low, old_is_low = block & 1 == 0, block == 0 or block == 3
                if block >= 2 and not masks[chosen] & (1 if new_is_low else 4):
                    continue
                stack[top, 0], stack[top, 1] = (l0, lm) if new_is_low else (lm, l1)
                stack[top, 2], stack[top, 3] = (r0, rm) if old_is_low else (rm, r1)
                stack[top, 4] = decided | (1 << chosen if block >= 2 and chosen < 63 else 0)
                top += stack[top, 0] < stack[top, 1] and stack[top, 2] < stack[top, 3]
            continue

        if len(sink.counts) and not small:
            for i in range(len(news)):
                sink.counts[news[i]] += len(olds)
                sink.partners[news[i]] = olds[1 if sides.same and olds[0] == news[i] else 0]
            continue
        for shift in range(len(olds)):  # Along diagonals, so that the first pairs share no row.
            j = shift
            for i in range(len(news)):
                new, old = np.uint32(news[i]), np.uint32(olds[j])
                j = j + 1 if j + 1 < len(olds) else 0
                holds = True
                for p in range(len(columns)):
                    column = np.uint32(columns[p])
                    holds &= (
                        direction(sides.new[column, new], sides.old[column, old]) & masks[p] != 0
                    )
                if not holds:
                    continue
                if len(sink.counts):
                    sink.counts[new] += 1
                if sides.same and new == old:
                    continue
                if len(sink.counts):
                    sink.partners[new] = old
                else:
                    sink.pairs[written, 0], sink.pairs[written, 1] = new, old
                    written += 1
                    if written == len(sink.pairs):
                        return written
    return written
