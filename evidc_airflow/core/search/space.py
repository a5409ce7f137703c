"""The predicate space (paper, section III), with rules and evidence as rows of masks.

Each column is one predicate group, and a mask is a set of directions in it. A rule holds the
directions it allows, evidence holds the one that a pair of rows has, and both "this evidence
breaks that rule" and "that rule implies this one" are subset tests.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, pairwise, repeat
from operator import attrgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Predicate, Rule
from evidc_airflow.core.rules.predicate import EQUAL, OPERATORS, UNEQUAL, flipped

ABSENT = 8
"""The direction of a pair with a NULL. Only the wildcard allows it."""
WILDCARD = 15
_MIRRORS = flipped(np.arange(16, dtype=np.uint8))
_PROFILE_ROWS = 20_000


@dataclass(frozen=True)
class Space:
    """The predicate groups, in the order of the trie's layers."""

    columns: tuple[str, ...]
    ordered: tuple[bool, ...]

    @classmethod
    def arranged(cls, ordered: Mapping[str, bool], codes: Mapping[str, Array]) -> Space:
        """Categorical groups first, then by how well they discriminate (section IV-B)."""
        columns = sorted(ordered, key=lambda c: (ordered[c], chance_of_equal(codes[c]), c))
        return cls(tuple(columns), tuple(ordered[column] for column in columns))

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def is_ordered(self) -> Array:
        return np.array(self.ordered, np.bool_)

    @cached_property
    def _edges(self) -> dict[str, int]:
        """Each predicate of the space, by its text, as `8 * column + mask`."""
        return {
            Predicate.on(column, OPERATORS[mask]).text: 8 * place + mask
            for place, column in enumerate(self.columns)
            for mask in (OPERATORS if self.ordered[place] else (EQUAL, UNEQUAL))
        }

    def blank(self, rows: int = 0) -> Array:
        return np.full((rows, len(self)), WILDCARD, np.uint8)

    def holds(self, rule: Rule) -> bool:
        """Whether discovery in this space could find the rule."""
        return rule.is_plain and all(p.text in self._edges for p in rule.predicates)

    def masks(self, rules: Sequence[Rule]) -> Array:
        """The masks of rules that the space holds."""
        return self.select(rules)[1]

    def select(self, rules: Iterable[Rule]) -> tuple[list[Rule], Array]:
        """Those of the rules that the space holds, and their masks."""
        listed = list(rules)
        conjunctions = [rule.predicates for rule in listed]
        texts = map(attrgetter("text"), chain.from_iterable(conjunctions))
        edges = np.fromiter(map(self._edges.get, texts, repeat(-1)), np.int64)
        lengths = np.fromiter(map(len, conjunctions), np.int64)
        rows, masks = np.repeat(np.arange(len(listed)), lengths), self.blank(len(listed))
        masks[rows[edges >= 0], edges[edges >= 0] >> 3] = edges[edges >= 0] & 7
        held = (masks != WILDCARD).sum(axis=1) == lengths
        return list(compress(listed, held.tolist())), canonical(masks[held])

    def rules(self, masks: Array) -> list[Rule]:
        rows, places = np.nonzero(masks != WILDCARD)
        edges, known = places * 8 + masks[rows, places], np.empty(8 * len(self), object)
        for edge in np.flatnonzero(np.bincount(edges)).tolist():
            known[edge] = Predicate.on(self.columns[edge >> 3], OPERATORS[edge & 7])
        predicates = known[edges].tolist()
        bounds = np.searchsorted(rows, np.arange(len(masks) + 1)).tolist()
        return [Rule(predicates[a:b]) for a, b in pairwise(bounds)]

    def stacked(self, parts: Iterable[Array]) -> Array:
        return np.concatenate([self.blank(), *parts])


def chance_of_equal(codes: Array) -> float:
    """How often two different rows have the same value in a column."""
    sample = codes[:: len(codes) // _PROFILE_ROWS + 1]
    known = sample[sample >= 0]
    is_dense = known.max(initial=0) < 4 * _PROFILE_ROWS
    counts = np.bincount(known) if is_dense else np.unique(known, return_counts=True)[1]
    return float(counts @ (counts - 1) + 1) / (len(sample) * (len(sample) - 1) + 1)


def mirrored(masks: Array) -> Array:
    return _MIRRORS.take(masks)


def canonical(masks: Array) -> Array:
    """Of a rule and its mirror image, the one whose first order predicate is `<` or `<=`."""
    if not masks.size:
        return masks
    mirrors = mirrored(masks)
    first = (masks != mirrors).argmax(axis=1)[:, None]
    keep = np.take_along_axis(masks, first, 1) <= np.take_along_axis(mirrors, first, 1)
    return np.where(keep, masks, mirrors)


def distinct(masks: Array) -> Array:
    """The distinct rows, sorted, so that results do not depend on threads or engines."""
    if not masks.size:
        return masks[:1]
    rows = _as_values(masks).unique()
    rows = rows.take(pc.sort_indices(rows))
    return (
        np.frombuffer(rows.buffers()[1], np.uint8, len(rows) * masks.shape[1])
        .reshape(len(rows), -1)
        .copy()
    )


def among(masks: Array, others: Array) -> Array:
    """For each row of `masks`, whether it is a row of `others`."""
    if not masks.size or not others.size:
        return np.zeros(len(masks), np.bool_)
    found = pc.is_in(_as_values(masks), value_set=_as_values(others))
    return np.asarray(found.to_numpy(zero_copy_only=False))


def _as_values(masks: Array) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(masks))
    return pa.Array.from_buffers(pa.binary(masks.shape[1]), len(masks), [None, buffer])
