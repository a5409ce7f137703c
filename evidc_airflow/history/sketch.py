"""A bounded summary of many hashes, from which a small change can be read back.

It is an invertible Bloom lookup table: each hash is added to one cell in each of three rows.
Sums wrap around, so two sketches subtract to the sketch of their difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array

ROWS, BITS = 3, 14
_MAX_ROUNDS = 60
_MOST_LEFT = 0.05
"""With this share of the cells left, one other hash in 8,000 seems to be in them."""
_PRIMES = (2147483647, 2147483629, 2147483587, 2147483579)

Places = Callable[[Array], Array]
"""Each hash's cell in each row. Not linear, or a cell's sum would tend to have that cell too."""


def by_mixing(hashes: Array) -> Array:
    mixed = (hashes ^ hashes >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    shifts = np.array([[64 - BITS * (row + 1)] for row in range(ROWS)], np.uint64)
    return np.asarray((mixed >> shifts).view(np.int64) & ((1 << BITS) - 1))


def by_primes(hashes: Array) -> Array:
    """Slower, but SQL can compute it without an overflow."""
    return np.stack([place(hashes, row, np.uint64) for row in range(ROWS)]).view(np.int64)


def place(hashes: Any, row: int, constant: Callable[[int], Any]) -> Any:
    """Of an array, or of an SQL expression."""
    first, second, third = (constant(_PRIMES[(row + i) % len(_PRIMES)]) for i in range(3))
    return (hashes % first) * (hashes % second) % third % constant(1 << BITS)


def of(hashes: Array, places: Places) -> Array:
    cells = np.zeros((ROWS, 1 << BITS), np.uint64)
    add(cells, hashes, places)
    return cells


def add(cells: Array, hashes: Array, places: Places, sign: int = 1) -> None:
    for row, chosen in zip(cells, places(hashes), strict=True):
        np.add.at(row, chosen, hashes if sign > 0 else -hashes)


class Decoded(NamedTuple):
    added: Array
    removed: Array
    rest: Array
    """The cells that are left, as those are of a hash that was added or removed twice."""

    def may_hide(self, hashes: Array, places: Places) -> Array:
        """False for each hash that is certainly not in the rest."""
        return np.asarray(np.take_along_axis(self.rest, places(hashes), axis=1).all(axis=0))


def decode(difference: Array, places: Places) -> Decoded | None:
    """None if there are too many hashes."""
    cells, here = difference.copy(), np.arange(1 << BITS)
    found: dict[int, list[Array]] = {1: [], -1: []}
    for _ in range(_MAX_ROUNDS):
        before = sum(map(len, found[1] + found[-1]))
        for row in range(ROWS):
            for sign, peeled in found.items():
                hashes = cells[row].copy() if sign > 0 else -cells[row]
                # A cell that holds one hash alone is among that hash's places.
                alone = hashes[(places(hashes)[row] == here) & (hashes != 0)]
                add(cells, alone, places, -sign)
                peeled.append(alone)
        if not cells.any() or sum(map(len, found[1] + found[-1])) == before:
            break
    if np.count_nonzero(cells) > _MOST_LEFT * cells.size:
        return None
    return Decoded(*net(np.concatenate(found[1]), np.concatenate(found[-1])), cells)


def net(added: Array, removed: Array) -> tuple[Array, Array]:
    """Without what is in both, as a sum that was mistaken for a hash is."""
    return less(added, removed), less(removed, added)


def less(hashes: Array, others: Array) -> Array:
    """With one copy fewer for each of `others`."""
    return hashes[~Quota(others).take(hashes)]


class Quota:
    """A multiset of hashes that rows use up, one copy each."""

    def __init__(self, hashes: Array) -> None:
        self._distinct, self._left = np.unique(hashes, return_counts=True)

    def take(self, hashes: Array) -> Array:
        """Which of these found a copy left."""
        taken = np.zeros(len(hashes), bool)
        if not len(self._distinct):
            return taken
        places = np.searchsorted(self._distinct, hashes).clip(max=len(self._distinct) - 1)
        rows = np.flatnonzero(self._distinct[places] == hashes)
        rows = rows[np.argsort(places[rows], kind="stable")]
        places = places[rows]
        earlier_copies = np.arange(len(rows)) - np.searchsorted(places, places)
        fits = earlier_copies < self._left[places]
        taken[rows[fits]] = True
        np.subtract.at(self._left, places[fits], 1)
        return taken
