"""A set of 64-bit hashes that is built once, and probed by many chunks of rows."""

import numpy as np

from evidc_airflow.core.jit import Array, kernel
from evidc_airflow.core.jit.arguments import Int32s, Int64s, UInt8s, UInt64s

_NOTHING = np.empty(0, np.int64)
_Table = tuple[Int32s, UInt8s, UInt64s]
"""Slots, marks and keys. A key sets one of its first slot's eight marks, by its top bits.

Most hashes that are absent find no mark, which spares a branch that cannot be predicted.
"""
_ONE, _TOP = np.uint64(1), np.uint64(61)


class HashIndex:
    """Numbers the distinct hashes from 0. They must be well mixed, as fingerprints are."""

    def __init__(self, hashes: Array) -> None:
        slots = 1 << max(4 * len(hashes), 1).bit_length()
        keys = np.empty(len(hashes), np.uint64)
        self._table = np.full(slots, -1, np.int32), np.zeros(slots, np.uint8), keys
        self.places = np.empty(len(hashes), np.int64)
        """The number of each hash that was given."""
        self._size = int(_insert(hashes, self._table, self.places))

    def __len__(self) -> int:
        return self._size

    def find(self, hashes: Array) -> Array:
        """The number of each hash, or -1."""
        places = np.empty(len(hashes), np.int64)
        _probe(hashes, self._table, places, _NOTHING)
        return places

    def count(self, hashes: Array) -> Array:
        """For each number, how often its hash is among these."""
        counts = np.zeros(self._size, np.int64)
        _probe(hashes, self._table, _NOTHING, counts)
        return counts


@kernel
def _insert(hashes: UInt64s, table: _Table, places: Int64s) -> int:
    slots, marks, keys = table
    last, size = np.uint64(len(slots) - 1), 0
    for row in range(len(hashes)):
        key = hashes[row]
        slot = key & last
        while slots[slot] >= 0 and keys[slots[slot]] != key:
            slot = (slot + _ONE) & last
        if slots[slot] < 0:
            slots[slot], keys[size] = size, key
            marks[key & last] |= _ONE << (key >> _TOP)
            size += 1
        places[row] = slots[slot]
    return size


@kernel
def _probe(hashes: UInt64s, table: _Table, places: Int64s, counts: Int64s) -> None:
    slots, marks, keys = table
    last = np.uint64(len(slots) - 1)
    for row in range(len(hashes)):
        key = hashes[row]
        slot = key & last
        place = slots[slot] if marks[slot] >> (key >> _TOP) & _ONE else -1
        while place >= 0 and keys[np.uint32(place)] != key:
            slot = (slot + _ONE) & last
            place = slots[slot]
        if len(places):
            places[row] = place
        elif place >= 0:
            counts[np.uint32(place)] += 1
