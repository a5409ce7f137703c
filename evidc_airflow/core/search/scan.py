"""Comparing every pair of some rows, for when the trie cannot prune them at a lower cost.

A pair's evidence is a number, with one digit for each column. The numbers of one new row with a
cache-sized block of old rows are made from those of the new row before it, in loops that vectorise
and that only visit the columns in which the two differ.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, int64, kernel, subkernel
from evidc_airflow.core.jit.arguments import (
    Int32Matrix,
    Int32s,
    Int64Matrix,
    Int64s,
    UInt8Matrix,
    UInt32Matrix,
    UInt32s,
)
from evidc_airflow.core.search.blocks import Sides
from evidc_airflow.core.search.evidence_set import BLOCK, Digits, EvidenceSet, Scanned, add_block

_NEW_ROWS_PER_TILE = 8192
_QUEUED_TILES, _QUEUED_ROWS = 16_384, 262_144
_FILTER = 1 << 14
_ABSENT_VALUE = np.int32(2**31 - 1)
_OLD, _OLD_END, _NEW, _NEW_END, _NEXT = range(5)


class Tiles(NamedTuple):
    """Pairs to compare: each place of a tile's new range with the earlier places of its old one."""

    rows: Int32s
    bounds: Int64Matrix
    filled: Int64s
    """How many tiles and how many rows there are."""

    @classmethod
    def queue(cls, sides: Sides) -> Tiles:
        """Room for `add_tile`."""
        rows = np.empty(sides.new.shape[1] + sides.old.shape[1] + _QUEUED_ROWS, np.int32)
        return cls(rows, np.empty((_QUEUED_TILES, 5), np.int64), np.zeros(2, np.int64))

    @classmethod
    def covering(cls, sides: Sides, equal: Array, parts: int) -> list[Tiles]:
        """Every pair, in parts. Among the same rows, each pair is taken one way round."""
        rows = _alike_together(sides.new, equal)
        olds = sides.old.shape[1]
        if not sides.same:
            rows = np.concatenate([_alike_together(sides.old, equal), rows])
        step = min(BLOCK, -(-olds // 4))
        bounds = np.array(
            [
                (old, min(old + step, olds), new, min(new + _NEW_ROWS_PER_TILE, len(rows)), new)
                for old in range(0, olds, step)
                for new in range(old if sides.same else olds, len(rows), _NEW_ROWS_PER_TILE)
            ]
        )
        # The largest first, dealt there and back, so that the parts come out even.
        bounds = bounds[np.argsort(bounds[:, _NEW] - bounds[:, _NEW_END], kind="stable")]
        turn = np.arange(len(bounds)) % (2 * parts)
        dealt = [bounds[np.minimum(turn, 2 * parts - 1 - turn) == part] for part in range(parts)]
        return [cls(rows, part, np.array([len(part), len(rows)])) for part in dealt]


def _alike_together(codes: Array, equal: Array) -> Array:
    """Row numbers, sorted by the columns with the fewest values, as many as fit one key."""
    key, room = np.zeros(codes.shape[1], np.int64), 2**62
    for column in np.argsort(-equal):
        size = int(codes[column].max()) + 2
        if not (room := room // size):
            break
        key *= size
        key += codes[column]
    return np.argsort(key).astype(np.int32)


@subkernel
def has_room(tiles: Tiles) -> bool:
    return tiles.filled[0] < len(tiles.bounds) and tiles.filled[1] <= _QUEUED_ROWS


@subkernel
def add_tile(news: Array, olds: Array, same: bool, tiles: Tiles) -> None:
    tile, start = tiles.bounds[tiles.filled[0]], tiles.filled[1]
    first = start if same else start + len(olds)
    for i in range(len(olds)):
        tiles.rows[start + i] = olds[i]
    for i in range(len(news)):
        tiles.rows[first + i] = news[i]
    tile[_OLD], tile[_OLD_END] = start, start + len(olds)
    tile[_NEW], tile[_NEXT], tile[_NEW_END] = first, first, first + len(news)
    tiles.filled[0], tiles.filled[1] = tiles.filled[0] + 1, first + len(news)


class _Block(NamedTuple):
    codes: Int32Matrix
    """Of the old rows, by column."""
    present: UInt8Matrix
    """For each column and hash of a code, the stamp of the last block that had such a code."""
    ends: Int32Matrix
    """For each column, the lowest and the highest code."""
    current: Int32s
    """The codes of the new row that `numbers` are for."""
    numbers: UInt32Matrix
    hashes: UInt32s


def _aligned(rows: int) -> Array:
    """Blocks that start on a cache line, or every vector would straddle two."""
    flat = np.empty(rows * BLOCK + 16, np.uint32)
    return flat[-flat.ctypes.data % 64 // 4 :][: rows * BLOCK].reshape(rows, BLOCK)


class Scanner:
    """One thread's scan. It gives each distinct evidence, with its count of pairs if asked."""

    def __init__(self, sides: Sides, ordered: Array, distinct: float, counted: bool) -> None:
        self._sides, self._digits = sides, Digits.of(sides, ordered)
        self._found = EvidenceSet.blank(self._digits, distinct, counted)
        self._block = _Block(
            _aligned(len(ordered)).view(np.int32),
            np.zeros((len(ordered), _FILTER), np.uint8),
            np.empty((len(ordered), 2), np.int32),
            np.empty(len(ordered), np.int32),
            _aligned(self._digits.words),
            _aligned(1)[0],
        )
        self.compared = 0

    def scan(self, tiles: Tiles) -> Iterator[Scanned]:
        """Use the tiles up. What has been found is handed over whenever there is no more room."""
        while True:
            self.compared += scan_tiles(self._sides, tiles, self._digits, self._block, self._found)
            if not tiles.filled[0]:
                return
            yield self.found()
            self._found = self._found.emptied(self._digits)

    def found(self) -> Scanned:
        """What has not yet been handed over."""
        return self._found.read(self._digits)


@kernel
def scan_tiles(sides: Sides, tiles: Tiles, digits: Digits, block: _Block, out: EvidenceSet) -> int:
    """Returns the number of pairs. It stops when `out` is full, and the tiles say where."""
    compared, stamp = 0, int64(0)
    while tiles.filled[0]:
        tile = tiles.bounds[tiles.filled[0] - 1]
        start = tile[_OLD]
        size = tile[_OLD_END] - start if tile[_OLD_END] - start < BLOCK else BLOCK
        stamp = stamp + 1 & 255
        _load(sides.old, tiles.rows[start : start + size], stamp, digits, block)
        added = 0
        for i in range(tile[_NEXT] if tile[_NEXT] > start else start, tile[_NEW_END]):
            if out.size[0] + BLOCK > len(out.entries):
                tile[_NEXT] = i
                return compared
            has_moved = _move_to(sides.new, tiles.rows[i], size, stamp, digits, block)
            count = size if size < i - start else i - start
            compared += count
            if has_moved or count > added or len(out.counts):
                olds, added = tiles.rows[start : start + count], count
                add_block(block.numbers, tiles.rows[i], olds, block.hashes, out)
        tile[_OLD], tile[_NEXT] = start + size, tile[_NEW]
        tiles.filled[0] -= tile[_OLD] == tile[_OLD_END]
    tiles.filled[1] = 0
    return compared


@subkernel
def _load(old: Array, rows: Array, stamp: int, digits: Digits, block: _Block) -> None:
    """Start a block with a new row of -1s: NULL where there are NULLs, else below every code."""
    for word in range(len(block.numbers)):
        for j in range(len(rows)):
            block.numbers[word, j] = digits.start[word]
    for column in range(len(old)):
        block.current[column], low, high = -1, _ABSENT_VALUE, np.int32(-1)
        for j in range(len(rows)):
            code = block.codes[column, j] = old[column, np.uint32(rows[j])]
            block.present[column, np.uint32(code) % _FILTER] = stamp
            low, high = min(low, code), max(high, code)
        block.ends[column, 0], block.ends[column, 1] = low, high


@subkernel
def _move_to(new: Array, row: int, size: int, stamp: int, digits: Digits, block: _Block) -> bool:
    """Whether any number may have changed."""
    has_moved = False
    for column in range(len(new)):
        a, before, ordered = new[column, row], block.current[column], digits.ordered[column]
        # Values that no row of the block has all give the same digits.
        if not ordered and a >= 0 and block.present[column, np.uint32(a) % _FILTER] != stamp:
            a = _ABSENT_VALUE
        if a == before:
            continue
        block.current[column] = a
        codes, numbers = block.codes[column], block.numbers[digits.word[column]]
        one, zero, null = digits.weight[column], np.uint32(0), digits.null[column]
        is_beside = max(a, before) < block.ends[column, 0] or min(a, before) > block.ends[column, 1]
        if ordered and is_beside and (not null or min(a, before) >= 0):
            continue
        has_moved = True
        if null:
            above = np.uint32(2 * one * ordered)
            for j in range(size):
                b = codes[j]
                now = null if a < 0 else above if a > b else one if a == b else zero
                was = null if before < 0 else above if before > b else one if before == b else zero
                numbers[j] += np.uint32(now - was) if b >= 0 else zero
        elif ordered:
            low, high, step = (before, a, one) if before < a else (a, before, np.uint32(-one))
            span = np.uint32(high - low)
            for j in range(size):  # One step for low <= b < high, and one for low < b <= high.
                past = np.uint32(codes[j] - low)
                first = step if past < span else zero
                numbers[j] += first + (step if np.uint32(past - 1) < span else zero)
        else:
            for j in range(size):
                b = codes[j]
                numbers[j] += (one if a == b else zero) - (one if before == b else zero)
    return has_moved
