"""Finding text among distinct values, which is most of the work of encoding history.

Arrow's `index_in` is slower, and builds its table again for every chunk.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, kernel, subkernel, word_at
from evidc_airflow.core.jit.arguments import Int32s, Int64s, UInt8s, UInt32Matrix
from evidc_airflow.core.tables.hashing import text_buffers

_MIX, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
_Text = tuple[UInt8s, Int64s]


class TextIndex:
    """Both it and `codes` take plain arrays of text or bytes."""

    def __init__(self, distinct: pa.Array) -> None:
        self._known = _buffers(distinct)
        self._slots = np.zeros((1 << (4 * len(distinct) + 500).bit_length(), 2), np.uint32)
        _look_up(self._known, self._known, self._slots, np.empty(0, np.int32))

    def codes(self, values: pa.Array) -> Array:
        """2i + 1 for the i-th distinct value, and 0 for any other. That of NULL means nothing."""
        codes = np.empty(len(values), np.int32)
        if len(values):
            _look_up(_buffers(values), self._known, self._slots, codes)
        return codes


def _buffers(values: pa.Array) -> _Text:
    data, bounds = text_buffers(values)
    return data if len(data) >= 8 else np.pad(data, (0, 8)), bounds


@kernel
def _look_up(values: _Text, known: _Text, slots: UInt32Matrix, codes: Int32s) -> None:
    """A slot has a code and a part of its value's hash. With no `codes`, this fills the slots."""
    (data, bounds), (known_data, known_bounds), last = values, known, np.uint64(len(slots) - 1)
    for row in range(len(bounds) - 1):
        start, end = bounds[row], bounds[row + 1]
        mixed, at = np.uint64(end - start), start
        while at < end:
            mixed = (mixed ^ _word(data, at, end - at)) * _MIX
            mixed, at = mixed ^ mixed >> _HALF, at + 8
        slot, tag = mixed * _MIX >> _HALF & last, np.uint32(mixed)
        while slots[slot, 0]:
            if slots[slot, 1] == tag:
                place = np.uint32(slots[slot, 0] >> 1)
                shift, at = known_bounds[place] - start, start
                is_same = known_bounds[place + 1] == end + shift
                while is_same and at < end:
                    theirs = _word(known_data, at + shift, end - at)
                    is_same, at = theirs == _word(data, at, end - at), at + 8
                if is_same:
                    break
            slot = slot + np.uint64(1) & last
        if len(codes):
            codes[row] = slots[slot, 0]
        else:
            slots[slot, 0], slots[slot, 1] = 2 * row + 1, tag


@subkernel
def _word(data: Array, start: int, size: int) -> Any:
    """The first eight of `size` bytes, or all of them."""
    safe = start if start + 8 <= len(data) else len(data) - 8
    word = word_at(data, safe) >> np.uint64(8 * (start - safe))
    return word << np.uint64(64 - 8 * size if size < 8 else 0)
