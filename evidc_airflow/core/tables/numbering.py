"""Numbering a column's distinct values, which for most is several times as fast as Arrow."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, kernel
from evidc_airflow.core.jit.arguments import Bools, Int32s, Int64s, UInt64s
from evidc_airflow.core.tables.hashing import is_hashed
from evidc_airflow.core.tables.text_index import are_like_firsts, slot_of, text_keys
from evidc_airflow.core.tables.values import family, nulls, words

_FIRST_BITS, _MIN_ROWS = 13, 500
_NO_NULLS = np.empty(0, np.bool_)


class Numbered(NamedTuple):
    distinct: pa.Array
    """In the order of their first rows, and without NULL."""
    places: Array
    """Of each row among those, or -1 for NULL."""


def numbered(array: pa.Array) -> Numbered:
    """Of a plain array."""
    is_text = is_hashed(array.type)
    is_narrow = family(array.type) not in ("boolean", "null") and (
        is_text or array.type.byte_width <= 8
    )
    if is_narrow and len(array) >= _MIN_ROWS and array.null_count < len(array):
        keys, are_exact = text_keys(array) if is_text else (words(array)[:, 0], True)
        skipped = nulls(array) if array.null_count else _NO_NULLS
        firsts, places = number_keys(keys.astype(np.int64, copy=False), skipped)
        if are_exact or are_like_firsts(array, firsts, places):
            return Numbered(array if len(firsts) == len(array) else array.take(firsts), places)
    encoded = array.dictionary_encode()
    places = encoded.indices.fill_null(-1).to_numpy()
    return Numbered(encoded.dictionary.drop_null(), places)


def number_keys(keys: Array, skipped: Array = _NO_NULLS) -> tuple[Array, Array]:
    """The first row of each distinct key, and each row's number. The table grows as it fills."""
    places, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    known, progress = np.empty(len(keys), np.uint64), np.zeros(2, np.int64)
    bits = _FIRST_BITS
    while True:
        table = np.zeros(1 << bits, np.int32), known, firsts
        _number(keys.view(np.uint64), skipped, 64 - bits, table, places, progress)
        done, size = progress.tolist()
        if done == len(keys):
            return firsts[:size], places
        # Keys that have hardly repeated so far are likely all different.
        bits = max(bits + 3, (2 * len(keys)).bit_length() * (size > 0.99 * done))
        bits = min(bits, (4 * len(keys)).bit_length())


@kernel
def _number(
    keys: UInt64s, skipped: Bools, shift: int, table: tuple[Int32s, UInt64s, Int32s],
    places: Int32s, progress: Int64s,
) -> None:  # fmt: skip
    """Goes on from `progress`, rows and keys, until half of the blank slots are filled."""
    slots, known, firsts = table
    last, size = np.uint64(len(slots) - 1), progress[1]
    for place in range(size):
        key = known[place]
        slot = slot_of(key, shift)
        while slots[slot]:
            slot = slot + np.uint64(1) & last
        slots[slot] = place + 1
    row = progress[0]
    while row < len(keys) and 2 * size < len(slots):
        at = np.uint64(row)
        row += 1
        if len(skipped) and skipped[at]:
            places[at] = -1
            continue
        key = keys[at]
        slot = slot_of(key, shift)
        while slots[slot] and known[np.uint32(slots[slot] - 1)] != key:
            slot = slot + np.uint64(1) & last
        if not slots[slot]:
            known[size], firsts[size] = key, at
            size += 1
            slots[slot] = size
        places[at] = slots[slot] - 1
    progress[0], progress[1] = row, size
