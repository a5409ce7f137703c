"""How many pairs of rows satisfy some predicates, estimated from a sample."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules.predicate import EQUAL
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.tables import fingerprints

Term = tuple[str, int]
"""A column and the directions allowed in it."""
_PAIRS = 1 << 15
_Value = TypeVar("_Value")


class _Pairs(NamedTuple):
    """Unordered pairs that agree on some columns: all of them, or a uniform draw."""

    total: int
    first: Array
    second: Array


class PairCounts:
    def __init__(self, sample: pa.Table, table_rows: int) -> None:
        # A fixed order and seed give the same scores however the rows were read.
        self.rows = EncodedRows(sample.take(np.argsort(fingerprints(sample))))
        self.table_rows = table_rows
        self._scale = (table_rows / max(sample.num_rows, 1)) ** 2
        self._memory: dict[object, object] = {}

    def codes(self, column: str) -> Array:
        return self.rows.dictionary(column).codes

    def count(self, terms: tuple[Term, ...]) -> float:
        """The ordered pairs of the table that satisfy the terms; rather too few than too many."""
        return self._remembered(terms, lambda: self._count(terms))

    def _count(self, terms: tuple[Term, ...]) -> float:
        same = tuple(column for column, mask in terms if mask == EQUAL)
        rest = [term for term in terms if term[1] != EQUAL]
        total = self._remembered(("total", same), lambda: _pairs_in(self._groups(same)[1]))
        seen = drawn = 2 * total
        if rest and total:
            both = np.bitwise_and.reduce([self._satisfied(same, term) for term in rest])
            seen, drawn = int.from_bytes(both.tobytes()).bit_count(), 2 * min(total, _PAIRS)
        if drawn < 2 * total or self._scale > 1:
            seen = max(0, seen - round(3 * math.sqrt(seen)))
        return seen / max(drawn, 1) * 2 * total * self._scale

    def _groups(self, same: tuple[str, ...]) -> tuple[Array, Array]:
        """A group number for each row (-1 with a NULL), and the groups' sizes."""
        groups = np.zeros(self.rows.table.num_rows, np.int64)
        for number, column in enumerate(same):
            codes = self.codes(column) >> 1
            known = (groups >= 0) & (codes >= 0)
            groups = np.where(known, groups * (codes.max(initial=0) + 1) + codes, -1)
            if number and groups.max(initial=0) > 8 * len(groups):
                groups[known] = np.unique(groups[known], return_inverse=True)[1]
        return groups, np.bincount(groups[groups >= 0])

    def _draw(self, same: tuple[str, ...]) -> _Pairs:
        groups, sizes = self._groups(same)
        rows = np.argsort(groups, kind="stable")[len(groups) - sizes.sum() :]
        # Number the pairs by their later row, which has one with each earlier row of its group.
        earlier = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        ends, total = np.cumsum(earlier), _pairs_in(sizes)
        picks = np.arange(min(total, _PAIRS))
        if total > _PAIRS:
            picks = np.sort(np.random.default_rng(0).integers(total, size=_PAIRS))
        later = np.searchsorted(ends, picks, "right")
        return _Pairs(total, rows[later], rows[later - (ends[later] - picks)])

    def _satisfied(self, same: tuple[str, ...], term: Term) -> Array:
        """One bit for each drawn pair, each way round."""

        def bits() -> Array:
            pairs, codes = (
                self._remembered(("pairs", same), lambda: self._draw(same)),
                self.codes(term[0]),
            )
            a, b = codes.take(pairs.first), codes.take(pairs.second)
            known = (a | b) >= 0
            less, equal, greater = (np.packbits(known & holds) for holds in (a < b, a == b, a > b))
            return np.array([[less, greater], [equal, equal], [greater, less]])

        directions = self._remembered(("bits", same, term[0]), bits)
        return np.bitwise_or.reduce([directions[d] for d in range(3) if term[1] >> d & 1])

    def _remembered(self, key: object, make: Callable[[], _Value]) -> _Value:
        if key not in self._memory:
            self._memory[key] = make()
        return self._memory[key]  # type: ignore[return-value]


def _pairs_in(sizes: Array) -> int:
    return int(sizes @ (sizes - 1)) // 2
