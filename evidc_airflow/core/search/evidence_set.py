"""Evidence as numbers, and the set of the distinct ones that a scan has met."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, subkernel
from evidc_airflow.core.jit.arguments import Bools, Int32Matrix, Int64s, UInt32s
from evidc_airflow.core.rules.predicate import EQUAL, GREATER, LESS, UNEQUAL
from evidc_airflow.core.search.blocks import Sides
from evidc_airflow.core.search.space import ABSENT

BLOCK = 1008
"""The most old rows at a time. Not a power of two, or the columns would share cache sets."""
_ONE: Any = np.uint64(1)
_EIGHT = np.uint64(8)
_MAX_UNHASHED = 1 << 20
_MIN_BITS, _MAX_BITS = 12, 21
_DIRECTIONS = np.array([[UNEQUAL, EQUAL, ABSENT, 0], [LESS, EQUAL, GREATER, ABSENT]], np.uint8)
"""By whether the column is ordered, and by digit."""


class Digits(NamedTuple):
    """Where each column's digit lies in a number of one or more 32-bit words."""

    ordered: Bools
    word: UInt32s
    weight: UInt32s
    base: UInt32s
    null: UInt32s
    """The weighted digit of a pair with a NULL, or 0 if the column has none."""
    start: UInt32s
    """For each word, the sum of `null`, plus 1 so that no word is 0, which marks a free slot."""
    limit: int
    """A number above every number of one word."""

    @classmethod
    def of(cls, sides: Sides, ordered: Array) -> Digits:
        has_nulls = (sides.new.min(axis=1) < 0) | (sides.old.min(axis=1) < 0)
        base = (2 + ordered + has_nulls).astype(np.uint32)
        word, weight = np.zeros_like(base), np.zeros_like(base)
        words, product = 1, 1
        for column, size in enumerate(base.tolist()):
            if product * size >= 2**32:
                words, product = words + 1, 1
            word[column], weight[column] = words - 1, product
            product *= size
        null = weight * (base - 1) * has_nulls
        start = (np.bincount(word, null) + 1).astype(np.uint32)
        return cls(ordered, word, weight, base, null, start, product + 1 if words == 1 else 2**32)

    @property
    def words(self) -> int:
        return len(self.start)

    def evidence(self, numbers: Array) -> Array:
        evidence = np.empty((len(self.base), len(numbers)), np.uint8)
        rest = list(numbers.T - np.uint32(1))
        for column, (word, base) in enumerate(zip(self.word, self.base, strict=True)):
            higher = rest[word] // base
            evidence[column] = _DIRECTIONS[int(self.ordered[column])].take(
                rest[word] - higher * base
            )
            rest[word] = higher
        return np.ascontiguousarray(evidence.T)


class EvidenceSet(NamedTuple):
    """A hash table of numbers. Where they are small, each number is its own slot."""

    keys: UInt32s
    """The words of each slot."""
    counts: Int64s
    """For each slot, its pairs of rows. Empty if they are not counted."""
    bits: int
    """Of a slot's number, or 0 if nothing is hashed."""
    entries: Int32Matrix
    """For each evidence, its slot, and the new and the old row of its first pair."""
    size: Int64s

    @classmethod
    def blank(cls, digits: Digits, distinct: float, counted: bool) -> EvidenceSet:
        """`distinct` is about how many evidences will come."""
        if digits.limit <= _MAX_UNHASHED:
            bits, slots, room = 0, digits.limit, digits.limit + BLOCK
        else:
            most = max(_MIN_BITS, _MAX_BITS - np.log2(digits.words))
            bits = int(np.clip(np.log2(distinct * 16), _MIN_BITS, most))
            slots, room = 1 << bits, 1 << bits - 1
        keys, counts = (
            np.zeros(slots * digits.words, np.uint32),
            np.zeros(slots * counted, np.int64),
        )
        return cls(keys, counts, bits, np.empty((room, 3), np.int32), np.zeros(1, np.int64))

    def emptied(self, digits: Digits) -> EvidenceSet:
        """An empty set with more room, if there may be more. Forgetting only costs duplicates."""
        return self.blank(digits, self.size[0], len(self.counts) > 0)

    def read(self, digits: Digits) -> Scanned:
        entries = self.entries[: self.size[0]]
        slots = entries[:, 0]
        evidence = digits.evidence(self.keys.reshape(-1, digits.words).take(slots, axis=0))
        counts = self.counts[slots] if len(self.counts) else self.counts
        return Scanned(evidence, entries[:, 1:], counts)


class Scanned(NamedTuple):
    evidence: Array
    pairs: Array
    """For each evidence, a new and an old row that have it."""
    counts: Array
    """For each evidence, how many pairs have it, if they were counted."""


@subkernel
def add_block(numbers: Array, new: int, olds: Array, hashes: Array, out: EvidenceSet) -> None:
    """Add the evidence of one new row with each old row."""
    keys, width, first = out.keys, len(numbers), numbers[0]
    for word in range(width if out.bits else 0):
        words, earlier = numbers[word], np.uint32(-1 if word else 0)
        shift = np.uint32(-out.bits & 31 if word == width - 1 else 0)
        for i in range(len(olds)):
            mixed = np.uint32((hashes[i] & earlier ^ words[i]) * 0x9E3779B1)
            hashes[i] = np.uint32((mixed ^ mixed >> 15) * 0x85EBCA6B) >> shift
    slots, end = hashes if out.bits else first, np.uint64(len(olds))
    j: Any = np.uint64(0)
    while j < end:
        if width == 1 and len(out.counts):
            while j < end and keys[slots[j]] == first[j]:
                out.counts[slots[j]] += 1
                j += _ONE
        elif width == 1:
            j = _skip_known(keys, slots, first, j, end)
        if j == end:
            break
        slot, word = np.int64(slots[j]), 0
        while word < width:
            if keys[slot * width + word] == numbers[word, j]:
                word += 1
            elif keys[slot * width + word]:
                slot, word = slot + 1 & (1 << out.bits) - 1, 0
            else:  # A free slot, which is filled word by word.
                keys[slot * width + word], entry = numbers[word, j], out.entries[out.size[0]]
                entry[0], entry[1], entry[2] = slot, new, olds[j]
                out.size[0] += word == width - 1
        if len(out.counts):
            out.counts[slot] += 1
        j += _ONE


@subkernel
def _skip_known(keys: Array, slots: Array, numbers: Array, j: Any, end: Any) -> Any:
    """Nearly all evidence is known, which shows sooner with one branch for eight pairs."""
    while j + _EIGHT <= end:
        differing = np.uint32(0)
        for step in range(8):
            place = j + np.uint64(step)
            differing |= keys[slots[place]] ^ numbers[place]
        if differing:
            break
        j += _EIGHT
    while j < end and keys[slots[j]] == numbers[j]:
        j += _ONE
    return j
