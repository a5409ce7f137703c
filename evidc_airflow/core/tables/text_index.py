"""Finding text among distinct values, which is most of the work of encoding history.

Arrow's `index_in` is slower, and builds its table again for every chunk.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, kernel, subkernel, word_at
from evidc_airflow.core.jit.arguments import Int32s, Int64s, UInt8s, UInt64s
from evidc_airflow.core.tables.hashing import text_buffers

_MIX, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_Text = tuple[UInt8s, Int64s]


class TextIndex:
    """Both it and `codes` take plain arrays of text or bytes."""

    def __init__(self, distinct: pa.Array) -> None:
        self._known, self._keys = _buffers(distinct), text_keys(distinct)[0].view(np.uint64)
        bits = (8 * len(distinct) + 500).bit_length()
        self._slots, self._shift = np.zeros(1 << bits, np.int32), 64 - bits
        _fill_slots(self._keys, self._slots, self._shift)

    def codes(self, values: pa.Array) -> Array:
        """2i + 1 for the i-th distinct value, and 0 for any other. That of NULL means nothing."""
        codes = np.empty(len(values), np.int32)
        if len(values):
            _look_up(_buffers(values), self._known, self._keys, self._slots, self._shift, codes)
        return codes


def text_keys(values: pa.Array) -> tuple[Array, bool]:
    """A 64-bit key for each value, and whether all are so short that no two can share one."""
    keys = np.empty(len(values), np.uint64)
    return keys.view(np.int64), not _fill_keys(_buffers(values), keys)


def are_like_firsts(values: pa.Array, firsts: Array, places: Array) -> bool:
    """Whether each value equals that of the first row with its place."""
    return _are_like_firsts(_buffers(values), firsts, places)


def _buffers(values: pa.Array) -> _Text:
    data, bounds = text_buffers(values)
    return data if len(data) >= 8 else np.pad(data, (0, 8)), bounds


@kernel
def _fill_keys(values: _Text, keys: UInt64s) -> bool:
    """Whether any had to be hashed."""
    (data, bounds), longest = values, 0
    for row in range(len(keys)):
        keys[row] = _key(data, bounds[row], bounds[row + 1])
        longest = max(longest, bounds[row + 1] - bounds[row])
    return longest >= 8


@kernel
def _fill_slots(keys: UInt64s, slots: Int32s, shift: int) -> None:
    for place in range(len(keys)):
        slot = slot_of(keys[place], shift)
        while slots[slot]:
            slot = slot + np.uint64(1) & np.uint64(len(slots) - 1)
        slots[slot] = 2 * place + 1


@kernel
def _look_up(
    values: _Text, known: _Text, keys: UInt64s, slots: Int32s, shift: int, codes: Int32s
) -> None:
    (data, bounds), (known_data, known_bounds), last = values, known, np.uint64(len(slots) - 1)
    for row in range(len(codes)):
        start, end = bounds[row], bounds[row + 1]
        key = _key(data, start, end)
        slot = slot_of(key, shift)
        while slots[slot]:
            place = np.uint32(slots[slot] >> 1)
            theirs = known_bounds[place]
            is_alike = keys[place] == key and known_bounds[place + 1] - theirs == end - start
            if is_alike and _are_same(data, start, known_data, theirs, end - start):
                break
            slot = slot + np.uint64(1) & last
        codes[row] = slots[slot]


@kernel
def _are_like_firsts(values: _Text, firsts: Int32s, places: Int32s) -> bool:
    data, bounds = values
    for row in range(len(places)):
        if places[row] >= 0:
            first, size = np.uint32(firsts[np.uint32(places[row])]), bounds[row + 1] - bounds[row]
            if bounds[first + 1] - bounds[first] != size:
                return False
            if first != row and not _are_same(data, bounds[row], data, bounds[first], size):
                return False
    return True


@subkernel
def slot_of(key: Any, shift: int) -> Any:
    return (key ^ key >> _HALF) * _MIX >> np.uint64(shift)


@subkernel
def _key(data: Array, start: int, end: int) -> Any:
    """Up to seven bytes with their count, and otherwise a hash."""
    mixed = np.uint64(end - start)
    if end - start < 8:
        return mixed | _word(data, start, end - start)
    for at in range(start, end - 8, 8):
        mixed = (mixed ^ word_at(data, at)) * _MIX
        mixed ^= mixed >> _HALF
    return (mixed ^ word_at(data, end - 8)) * _MIX


@subkernel
def _are_same(data: Array, start: int, other: Array, other_start: int, size: int) -> bool:
    """Of two values with one key and one size."""
    differing = np.uint64(0)
    if size >= 8:
        differing = word_at(data, start + size - 8) ^ word_at(other, other_start + size - 8)
        for at in range(0, size - 8, 8):
            differing |= word_at(data, start + at) ^ word_at(other, other_start + at)
    return not differing


@subkernel
def _word(data: Array, start: int, size: int) -> Any:
    """Fewer than eight bytes, at the top of a word."""
    safe = min(start, len(data) - 8)
    word = word_at(data, safe) >> np.uint64(8 * (start - safe) & 63)
    return word << np.uint64(8) << np.uint64(56 - 8 * size)
