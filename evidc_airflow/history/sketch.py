"""A bounded summary of many fingerprints, from which a small change can be read back.

It is an invertible Bloom lookup table: each fingerprint is added to one cell in each of three
rows. Sums wrap around, so two sketches subtract to the sketch of their difference.
"""

from collections.abc import Callable

import numpy as np

from evidc_airflow.core.jit import Array

ROWS, BITS = 3, 14
_MAX_ROUNDS = 60

Places = Callable[[Array], Array]
"""Each fingerprint's cell in each row."""


def _places(prints: Array) -> Array:
    # Mixed again, or sums of a cell's fingerprints would tend to have that cell as their place.
    mixed = (prints ^ prints >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    shifts = np.array([[64 - BITS * (row + 1)] for row in range(ROWS)], np.uint64)
    return np.asarray((mixed >> shifts).view(np.int64) & ((1 << BITS) - 1))


def empty() -> Array:
    return np.zeros((ROWS, 1 << BITS), np.uint64)


def add(cells: Array, prints: Array, sign: int = 1, places: Places = _places) -> None:
    for row, chosen in zip(cells, places(prints), strict=True):
        np.add.at(row, chosen, prints if sign > 0 else -prints)


def may_hold(cells: Array, prints: Array) -> Array:
    """False for each fingerprint that is certainly not in the sketch."""
    return np.asarray(np.take_along_axis(cells, _places(prints), axis=1).all(axis=0))


def decode(difference: Array, places: Places = _places) -> tuple[Array, Array] | None:
    """The fingerprints that were added and those removed. None if there are too many."""
    cells, here = difference.copy(), np.arange(1 << BITS)
    found: dict[int, list[Array]] = {1: [], -1: []}
    for _ in range(_MAX_ROUNDS):
        before = sum(map(len, found[1] + found[-1]))
        for row in range(ROWS):
            for sign, peeled in found.items():
                prints = cells[row].copy() if sign > 0 else -cells[row]
                # A cell that holds one fingerprint alone is among that fingerprint's places.
                alone = prints[(places(prints)[row] == here) & (prints != 0)]
                add(cells, alone, -sign, places)
                peeled.append(alone)
        if not cells.any():
            return net(np.concatenate(found[1]), np.concatenate(found[-1]))
        if sum(map(len, found[1] + found[-1])) == before:
            break
    return None


def net(added: Array, removed: Array) -> tuple[Array, Array]:
    """Without what is in both, as a sum that was mistaken for a fingerprint is."""
    return added[~Quota(removed).take(added)], removed[~Quota(added).take(removed)]


class Quota:
    """A multiset of fingerprints that rows use up, one copy each."""

    def __init__(self, prints: Array) -> None:
        self._distinct, self._copies = np.unique(prints, return_counts=True)
        self._left = self._copies.copy()

    def used(self) -> Array:
        return np.repeat(self._distinct, self._copies - self._left)

    def take(self, prints: Array) -> Array:
        """Which of these found a copy left."""
        taken = np.zeros(len(prints), bool)
        if not len(self._distinct):
            return taken
        places = np.searchsorted(self._distinct, prints).clip(max=len(self._distinct) - 1)
        rows = np.flatnonzero(self._distinct[places] == prints)
        rows = rows[np.argsort(places[rows], kind="stable")]
        places = places[rows]
        earlier_copies = np.arange(len(rows)) - np.searchsorted(places, places)
        fits = earlier_copies < self._left[places]
        taken[rows[fits]] = True
        np.subtract.at(self._left, places[fits], 1)
        return taken
