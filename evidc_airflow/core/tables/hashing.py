"""Row fingerprints. Snapshots store sums of them, so the function must never change."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, kernel
from evidc_airflow.core.jit.arguments import Int64s, UInt8s, UInt64s
from evidc_airflow.core.tables.values import family, nulls, plain, words

_NULL = np.int64(0x6A09E667F3BCC909)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_STEP = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(table: pa.Table) -> Array:
    """One 64-bit hash for each row, of its values in column order."""
    hashes = np.zeros(table.num_rows, np.uint64)
    if table.num_rows:
        for column in table.columns:
            _absorb(_keys(plain(column)), hashes)
    return hashes


def row_fingerprints(rows: pa.Table, names: Iterable[str]) -> Array:
    """Whatever the order of the columns. Ledgers and every engine's samples go by these."""
    return fingerprints(rows.select(sorted(names)))


def hashed(table: pa.Table) -> pa.Table:
    """With 64-bit hashes in place of text and bytes. The fingerprints stay the same."""

    def column(values: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        if not is_hashed(values.type):
            return values
        array = plain(values)
        return pa.array(_keys(array), mask=nulls(array) if array.null_count else None)

    return pa.table(list(map(column, table.columns)), table.column_names)


def is_hashed(type_: pa.DataType) -> bool:
    return family(type_) in ("text", "bytes")


def text_buffers(array: pa.Array) -> tuple[Array, Array]:
    """The bytes of a plain array of text, and where each value starts and the last one ends."""
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, array.offset * 8)
    return np.frombuffer(data or b"", np.uint8), bounds


def _keys(array: pa.Array) -> Array:
    """One 64-bit integer for each value."""
    if array.null_count == len(array):
        return np.full(len(array), _NULL)
    if family(array.type) in ("text", "bytes"):
        keys = np.empty(len(array), np.int64)
        _hash_bytes(*text_buffers(array), keys)
    else:
        rows = words(array.cast(pa.int64()) if family(array.type) == "boolean" else array)
        keys = rows[:, 0].astype(np.int64, copy=False)
        for place in range(1, rows.shape[1]):
            # Words that only extend the sign add nothing, so a decimal's width does not matter.
            extra = rows[:, place] ^ (rows[:, place - 1] >> 63)
            keys = keys ^ (extra * _NULL * (2 * place + 1))
    return np.where(nulls(array), _NULL, keys) if array.null_count else keys


@kernel
def _absorb(keys: Int64s, hashes: UInt64s) -> None:
    for row in range(len(keys)):
        mixed = (hashes[row] + _STEP) ^ np.uint64(keys[row])
        mixed = (mixed ^ mixed >> np.uint64(30)) * _FIRST
        mixed = (mixed ^ mixed >> np.uint64(27)) * _SECOND
        hashes[row] = mixed ^ mixed >> np.uint64(31)


@kernel
def _hash_bytes(data: UInt8s, bounds: Int64s, keys: Int64s) -> None:
    for row in range(len(keys)):
        mixed = _STEP
        for place in range(bounds[row], bounds[row + 1]):
            mixed = (mixed ^ np.uint64(data[np.uint64(place)])) * _FIRST
            mixed = mixed << np.uint64(23) | mixed >> np.uint64(41)
        keys[row] = mixed
