"""Fewer evidences that break the same rules, which makes the search for repairs far shorter.

If evidences differ in one column alone, and have all its directions between them, no predicate on
that column escapes them all. So one evidence that leaves the column open can stand for them.
"""

import numpy as np

from evidc_airflow.core.jit import Array, int64, kernel, subkernel
from evidc_airflow.core.jit.arguments import Bools, Int64s, UInt8Matrix
from evidc_airflow.core.rules.predicate import EQUAL, GREATER
from evidc_airflow.core.search.space import ABSENT

OPEN = 0
"""The mask of an open column. It has no direction, so no predicate rules it out."""
_MAX_COLUMNS = 31
"""So many digits fit a word. The evidence of wider tables is too sparse to gain."""
_DIGITS = np.zeros(ABSENT + 1, np.int64)
_DIGITS[[EQUAL, GREATER, ABSENT]] = 1, 2, 3
_FREE, _MIX = -1, np.uint64(0x9E3779B97F4A7C15)


def widened(evidence: Array, ordered: Array) -> Array:
    """The evidence must be distinct."""
    rows, columns = evidence.shape
    if columns > _MAX_COLUMNS:
        return evidence
    numbers = _DIGITS[evidence] @ 4 ** np.arange(columns)
    slots = np.full(1 << (4 * rows).bit_length(), _FREE, np.int64)
    is_covered, members = np.zeros(len(slots), np.bool_), np.empty(rows, np.int64)
    wide = evidence.copy()
    return wide[: _widen(numbers, ordered, slots, is_covered, members, wide)]


@kernel
def _widen(
    numbers: Int64s,
    ordered: Bools,
    slots: Int64s,
    is_covered: Bools,
    members: Int64s,
    wide: UInt8Matrix,
) -> int:
    """Open all that can be opened of each evidence not yet covered. Returns how many that makes."""
    for row in range(len(numbers)):
        slots[_slot_of(numbers[row], slots)] = numbers[row]
    written = 0
    for row in range(len(numbers)):
        members[0], size = _slot_of(numbers[row], slots), int64(1)
        if is_covered[members[0]]:
            continue
        for column in range(len(ordered)):
            grown = _grow(members, size, 2 * column, 2 + ordered[column], slots)
            wide[written, column], size = OPEN if grown > size else wide[row, column], grown
        for member in range(size):
            is_covered[members[member]] = True
        written += 1
    return written


@subkernel
def _grow(members: Array, size: int, shift: int, directions: int, slots: Array) -> int:
    """Add each member with the other directions of one column, if all of those are evidence."""
    end = size
    for member in range(size):
        number = slots[members[member]]
        own = number >> shift & 3
        for digit in range(directions):
            if digit != own:
                slot = _slot_of(number + (digit - own << shift), slots)
                if slots[slot] == _FREE:
                    return size
                members[end] = slot
                end += 1
    return end


@subkernel
def _slot_of(number: int, slots: Array) -> int:
    last = len(slots) - 1
    slot = int64(np.uint64(number) * _MIX >> np.uint64(36)) & last
    while slots[slot] != _FREE and slots[slot] != number:
        slot = slot + 1 & last
    return slot
