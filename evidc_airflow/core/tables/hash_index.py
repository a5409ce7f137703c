"""A set of 64-bit hashes that is built once, and probed by many chunks of rows."""

import numpy as np

from evidc_airflow.core.jit import Array, frozen, kernel

_NOTHING = np.empty(0, np.int64)


class HashIndex:
    """Numbers the distinct hashes from 0. They must be well mixed, as fingerprints are."""

    def __init__(self, hashes: Array) -> None:
        slots = 1 << max(4 * len(hashes), 1).bit_length()
        self._slots, self._keys = np.full(slots, -1, np.int32), np.empty(len(hashes), np.uint64)
        self.places = np.empty(len(hashes), np.int64)
        """The number of each hash that was given."""
        self._size = int(_insert(frozen(hashes), self._slots, self._keys, self.places))

    def __len__(self) -> int:
        return self._size

    def find(self, hashes: Array) -> Array:
        """The number of each hash, or -1."""
        places = np.empty(len(hashes), np.int64)
        _probe(frozen(hashes), self._slots, self._keys, places, _NOTHING)
        return places

    def count(self, hashes: Array) -> Array:
        """For each number, how often its hash is among these."""
        counts = np.zeros(self._size, np.int64)
        _probe(frozen(hashes), self._slots, self._keys, _NOTHING, counts)
        return counts


@kernel
def _insert(hashes: Array, slots: Array, keys: Array, places: Array) -> int:
    last, size = np.uint64(len(slots) - 1), 0
    for row in range(len(hashes)):
        slot = hashes[row] & last
        while slots[slot] >= 0 and keys[slots[slot]] != hashes[row]:
            slot = (slot + np.uint64(1)) & last
        if slots[slot] < 0:
            slots[slot], keys[size] = size, hashes[row]
            size += 1
        places[row] = slots[slot]
    return size


@kernel
def _probe(hashes: Array, slots: Array, keys: Array, places: Array, counts: Array) -> None:
    last = np.uint64(len(slots) - 1)
    for row in range(len(hashes)):
        slot = hashes[row] & last
        place = slots[slot]
        while place >= 0 and keys[np.uint32(place)] != hashes[row]:
            slot = (slot + np.uint64(1)) & last
            place = slots[slot]
        if len(places):
            places[row] = place
        elif place >= 0:
            counts[np.uint32(place)] += 1
