"""Codes: small integers that compare as the values do, with -1 for NULL.

Values are ranked within the distinct values of the new rows. The i-th of those gets 2i + 1, and
a value in the gap below it gets 2i. So no dictionary is stored, and chunks of history are encoded
independently. Two old values in one gap look equal, but old rows are never compared together.
"""

from bisect import bisect_left
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from evidc_airflow.core.jit import Array, kernel, parallel
from evidc_airflow.core.jit.arguments import Int32s, Int64s
from evidc_airflow.core.tables.hashing import fingerprints, is_hashed
from evidc_airflow.core.tables.numbering import numbered
from evidc_airflow.core.tables.text_index import TextIndex
from evidc_airflow.core.tables.values import ArrowColumn, is_ordered, nulls, plain, words

NULL = -1
_VALUES_PER_TABLE = 200_000


class Dictionary:
    """The distinct values of a column of new rows."""

    def __init__(self, column: ArrowColumn) -> None:
        array = plain(column)
        self.ordered = is_ordered(array.type)
        self.distinct, places = numbered(array)
        rank = np.arange(1, 2 * len(self.distinct), 2, dtype=np.int32)
        if self.ordered:
            order = pc.sort_indices(self.distinct)
            self.distinct = self.distinct.take(order)
            rank[order.to_numpy()] = rank.copy()
        self.codes = _spread(rank, places)
        """The codes of the column itself."""

    def encode(self, column: ArrowColumn) -> Array:
        array = plain(column)
        if not len(self.distinct) or array.null_count == len(array):
            return _with_nulls(np.zeros(len(array), np.int32), array)
        if self.ordered:
            return _gaps(self.distinct, array)
        if array.type == self.distinct.type and is_hashed(array.type):
            return _with_nulls(self._index.codes(array), array)
        places = pc.index_in(array, value_set=self.distinct).fill_null(NULL).to_numpy()
        return _with_nulls(np.maximum(2 * places + 1, 0), array)

    @cached_property
    def _index(self) -> TextIndex:
        return TextIndex(self.distinct)


def codes_of(values: pa.Array) -> Array:
    """As a Dictionary's, but a hash table of millions of values would be slow and large."""
    if (keys := order_keys(values)) is not None:
        known = np.sort(keys)
        return _located(known[np.append(True, known[1:] != known[:-1])[: len(known)]], keys)
    parts = len(values) // _VALUES_PER_TABLE + 1
    if parts == 1 or is_ordered(values.type):
        return Dictionary(values).codes
    part_of = (fingerprints(pa.table([values], ["value"])) % np.uint64(parts)).astype(np.uint16)
    places = np.split(np.argsort(part_of, kind="stable"), np.cumsum(np.bincount(part_of))[:-1])
    codes, taken = np.empty(len(values), np.int32), 0
    for part, found in zip(
        places, parallel(lambda p: Dictionary(values.take(p)).codes, places), strict=True
    ):
        codes[part] = found + taken
        taken += found.max(initial=-1) + 1
    return codes


def gaps(distinct: ArrowColumn, column: ArrowColumn) -> Array:
    """Rank a column within sorted distinct values, of any supported type."""
    return _gaps(plain(distinct), plain(column))


def _gaps(distinct: pa.Array, array: pa.Array) -> Array:
    if array.null_count == len(array):
        return np.full(len(array), NULL, np.int32)
    if distinct.type == array.type:
        known, values = order_keys(distinct), order_keys(array)
        if known is not None and values is not None:
            return _with_nulls(_located(known, values), array)
    others, places = numbered(array)
    return _spread(_gaps_of_distinct(distinct, others), places)


def _gaps_of_distinct(distinct: pa.Array, others: pa.Array) -> Array:
    if distinct.type == others.type and len(distinct):
        joint = pc.rank(pa.concat_arrays([distinct, others]), tiebreaker="dense").to_numpy()
        known, values = np.split(joint, [len(distinct)])
        return np.searchsorted(known, values) + np.searchsorted(known, values, "right")
    # Python compares integers, floats and decimals with each other exactly.
    listed = distinct.to_pylist()
    places = [(bisect_left(listed, value), value) for value in others.to_pylist()]
    return np.array([2 * i + (i < len(listed) and listed[i] == value) for i, value in places])


def order_keys(array: pa.Array) -> Array | None:
    """64-bit integers in the order of the values, if there are such."""
    if not is_ordered(array.type):
        return None
    rows = words(array)
    keys = rows[:, 0].astype(np.int64, copy=False)
    if types.is_floating(array.type):
        return keys ^ ((keys >> 63) & np.iinfo(np.int64).max)
    if array.type == pa.uint64():
        return keys ^ np.iinfo(np.int64).min
    return keys if rows.shape[1] == 1 or (rows[:, 1:] == (keys >> 63)[:, None]).all() else None


def _located(known: Array, values: Array) -> Array:
    codes = np.empty(len(values), np.int32)
    if len(known) and (span := int(known[-1]) - int(known[0])) < len(values):
        _tabulate(known, values, np.empty(span + 1, np.int32), codes)
    else:
        _locate(known, values, codes)
    return codes


def _spread(codes: Array, places: Array) -> Array:
    """The place -1 is that of NULL."""
    spread = np.empty(len(places), np.int32)
    _take(np.append(NULL, codes).astype(np.int32), places, spread)
    return spread


def _with_nulls(codes: Array, array: pa.Array) -> Array:
    if array.null_count:
        codes[nulls(array)] = NULL
    return codes


@kernel
def _take(codes: Int32s, places: Int32s, spread: Int32s) -> None:
    for row in range(len(places)):
        spread[row] = codes[np.uint32(places[row] + 1)]


@kernel
def _tabulate(known: Int64s, values: Int64s, table: Int32s, codes: Int32s) -> None:
    """For known values that lie close together, so that each integer between has a place."""
    low, high, place = known[0], known[len(known) - 1], 0
    for step in range(len(table)):
        is_known = known[place] == low + step
        table[step] = 2 * place + is_known
        place += is_known
    for row in range(len(values)):
        value = values[row]
        inside = table[np.uint64(min(max(value, low), high) - low)]
        codes[row] = inside - (value < low) + (value > high)


@kernel
def _locate(known: Int64s, values: Int64s, codes: Int32s) -> None:
    """Binary searches in step with each other, so that no load waits for the one before."""
    for start in range(0, len(values), 256):
        block, low = values[start : start + 256], codes[start : start + 256]
        for i in range(len(block)):
            low[i] = 0
        size = len(known)
        while size > 1:
            half = size >> 1
            for i in range(len(block)):
                low[i] += half * (known[np.uint32(low[i] + half)] <= block[i])
            size -= half
        if size:
            for i in range(len(block)):
                nearest = known[np.uint32(low[i])]
                low[i] = 2 * low[i] + (block[i] >= nearest) + (block[i] > nearest)
