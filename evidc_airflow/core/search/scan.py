"""Comparing every pair of a context, for when the trie cannot prune it at a lower cost.

One new row is compared with a cache-sized block of old rows in loops that vectorise. Evidence is
packed at two bits a column and deduplicated, so the trie is walked once for each distinct one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, inlined, subkernel
from evidc_airflow.core.rules.predicate import UNEQUAL
from evidc_airflow.core.search.blocks import Sides
from evidc_airflow.core.search.evidence import COMPARED, FULL, ROWS, SEEN, SIFTED, Collector
from evidc_airflow.core.search.trie import Matches, Trie, blank_matches, walk_batches, walk_space

_BLOCK = 1024
_COLUMNS_PER_WORD = 15
"""Leaves room for a leading 1, so that no word is zero, which marks a free slot."""


class ScanSpace(NamedTuple):
    block: Array
    has_nulls: Array
    words: Array
    slots: Array
    seen: Array
    shift: int
    matches: Matches
    walk: Array

    @classmethod
    def blank(cls, trie: Trie, columns: int, distinct: float, capacity: int) -> ScanSpace:
        words = -(-columns // _COLUMNS_PER_WORD)
        bits = int(np.clip(np.log2(distinct * 16), 12, 21 - np.log2(words)))
        return cls(
            np.empty((columns, _BLOCK), np.int32),
            np.empty(columns, np.bool_),
            np.empty((words, _BLOCK), np.uint32),
            np.empty(_BLOCK, np.uint32),
            np.zeros(words << bits, np.uint32),
            32 - bits,
            blank_matches(trie, capacity),
            walk_space(columns),
        )


@inlined
def scan(
    trie: Trie, sides: Sides, news: Array, olds: Array, share: tuple[int, int],
    space: ScanSpace, out: Collector,
) -> None:  # fmt: skip
    """`share` is (part, parts): which of the new rows this thread takes."""
    columns, width = len(out.ordered), len(space.words)
    seen, slots, first_words = space.seen, space.slots, space.words[0]
    for start in range(0, len(olds), _BLOCK):
        rows = olds[start : start + _BLOCK]
        for column in range(columns):
            codes, block = sides.old[column], space.block[column]
            signs = 0
            for j in range(len(rows)):
                block[j] = codes[np.uint32(rows[j])]
                signs |= block[j]
            space.has_nulls[column] = signs < 0
        # Among the same rows each pair is taken once: the trie holds the mirror images.
        for i in range(start * sides.same + share[0], len(news), share[1]):
            count = min(len(rows), i - start) if sides.same else len(rows)
            _compare(sides.new, news[i], count, out.ordered, space)
            out.counters[COMPARED] += count
            if out.counters[ROWS] + count > len(out.evidence):
                _sift(trie, space, out)
                if out.counters[FULL]:
                    return
            if width == 1 and _all_seen(count, space):
                continue
            for j in range(count):
                if width > 1 or seen[slots[j]] != first_words[j]:
                    _remember(j, space, out)


@inlined
def _all_seen(count: int, space: ScanSpace) -> bool:
    """Most blocks hold no new evidence, which a loop with no branch shows sooner."""
    seen, slots, words, differing = space.seen, space.slots, space.words[0], np.uint32(0)
    for j in range(count):
        differing = np.uint32(differing | seen[slots[j]] ^ words[j])
    return not differing


@subkernel
def _compare(new: Array, row: int, count: int, ordered: Array, space: ScanSpace) -> None:
    slots = space.slots
    for word in range(len(space.words)):
        packed = space.words[word]
        for j in range(count):
            packed[j] = 1
        first = word * _COLUMNS_PER_WORD
        for column in range(first, min(first + _COLUMNS_PER_WORD, len(ordered))):
            # 0, 1, 2 for `<`, `=`, `>`, and 3 for NULL.
            a, block = new[column, row], space.block[column]
            if a < 0 or space.has_nulls[column]:
                above = 2 * ordered[column]
                for j in range(count):
                    b = block[j]
                    packed[j] = packed[j] * 4 + (3 if (a | b) < 0 else above if a > b else a == b)
            elif ordered[column]:
                for j in range(count):
                    step = min(max(np.int32(a + 1 - block[j]), np.int32(0)), np.int32(2))
                    packed[j] = packed[j] * 4 + step
            else:
                for j in range(count):
                    packed[j] = packed[j] * 4 + (a == block[j])
        earlier = np.uint32(-1 if word else 0)
        shift = np.uint32(space.shift & 31 if word == len(space.words) - 1 else 0)
        for j in range(count):
            mixed = np.uint32((slots[j] & earlier ^ packed[j]) * 0x9E3779B1)
            slots[j] = np.uint32((mixed ^ mixed >> 15) * 0x85EBCA6B) >> shift


@subkernel
def _remember(j: int, space: ScanSpace, out: Collector) -> None:
    """Add the j-th packed evidence to the collector, unless it was seen before."""
    seen, words, width = space.seen, space.words, len(space.words)
    last = (1 << 32 - space.shift) - 1
    slot = np.int64(space.slots[j])
    while seen[slot * width]:
        word = 0
        while word < width and seen[slot * width + word] == words[word, j]:
            word += 1
        if word == width:
            return
        slot = (slot + 1) & last
    out.counters[SEEN] += 1
    if out.counters[SEEN] > last >> 1:  # Forgetting only costs duplicates.
        out.counters[SEEN], slot = 1, np.int64(space.slots[j])
        for i in range(len(seen)):
            seen[i] = 0
    evidence = out.evidence[out.counters[ROWS]]
    out.counters[ROWS] += 1
    for word in range(width):
        seen[slot * width + word] = words[word, j]
        packed, first = np.int64(words[word, j]), word * _COLUMNS_PER_WORD
        for column in range(min(first + _COLUMNS_PER_WORD, len(evidence)) - 1, first - 1, -1):
            evidence[column] = 1 << (packed & 3) if packed & 3 or out.ordered[column] else UNEQUAL
            packed >>= 2


@inlined
def _sift(trie: Trie, space: ScanSpace, out: Collector) -> None:
    """Make room by dropping the evidence that breaks no rule."""
    held, kept = out.counters[ROWS], 0
    walk_batches(trie, out.evidence[:held], space.matches, space.walk)
    for row in range(held):
        if space.matches.first[row] >= 0:
            for column in range(len(out.ordered)):
                out.evidence[kept, column] = out.evidence[row, column]
            kept += 1
    out.counters[SIFTED] += held - kept
    out.counters[ROWS] = kept
    out.counters[FULL] = 2 * kept > len(out.evidence)
