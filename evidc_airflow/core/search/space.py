"""The predicate space (paper, section III), with rules and evidence as rows of masks.

Each column is one predicate group, and a mask is a set of directions in it. A rule holds the
directions it allows, evidence holds the one that a pair of rows has, and both "this evidence
breaks that rule" and "that rule implies this one" are subset tests.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Predicate, Rule
from evidc_airflow.core.rules.plain import rules_of
from evidc_airflow.core.rules.predicate import EQUAL, OPERATORS, UNEQUAL, flipped

ABSENT = 8
"""The direction of a pair with a NULL. Only the wildcard allows it."""
WILDCARD = 15
_PER_WORD = 16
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
        # Rules share their predicates, so each is looked up once, and told by its address.
        flat = np.fromiter(chain.from_iterable(conjunctions), object)
        shared = pa.array(np.frombuffer(flat.tobytes(), np.uintp)).dictionary_encode()
        which, example = shared.indices.to_numpy(), np.empty(len(shared.dictionary), np.int64)
        example[which] = np.arange(len(flat))
        edges = np.array([self._edges.get(flat[i].text, 8 * len(self)) for i in example], np.int32)[
            which
        ]
        lengths = np.fromiter(map(len, conjunctions), np.int64)
        # Other predicates go to a spare column.
        masks = np.full((len(listed), len(self) + 1), WILDCARD, np.uint8)
        starts = np.repeat(np.arange(0, masks.size, len(self) + 1), lengths)
        masks.ravel()[starts + (edges >> 3)] = edges & 7
        masks = masks[:, :-1]
        held = (masks != WILDCARD).sum(axis=1) == lengths
        return list(compress(listed, held.tolist())), canonical(masks[held])

    def rules(self, masks: Array) -> list[Rule]:
        is_used = masks != WILDCARD
        edges = (masks + np.arange(0, 8 * len(self), 8, dtype=np.uint16))[is_used]
        is_known = np.bincount(edges) > 0
        known = [
            Predicate.on(self.columns[edge >> 3], OPERATORS[edge & 7])
            for edge in np.flatnonzero(is_known).tolist()
        ]
        return rules_of(known, (np.cumsum(is_known) - 1)[edges], is_used.sum(axis=1))

    def stacked(self, parts: Iterable[Array]) -> Array:
        return np.concatenate([self.blank(), *parts])


def chance_of_equal(codes: Array) -> float:
    """How often two different rows have the same value in a column."""
    sample = codes[:: len(codes) // _PROFILE_ROWS + 1]
    if sample.max(initial=0) < 4 * _PROFILE_ROWS:
        counts = np.bincount(sample + 1)[1:]
    else:
        counts = np.unique(sample[sample >= 0], return_counts=True)[1]
    return float(counts @ (counts - 1) + 1) / (len(sample) * (len(sample) - 1) + 1)


def mirrored(masks: Array) -> Array:
    return np.asarray(flipped(masks))


def canonical(masks: Array) -> Array:
    """Of a rule and its mirror image, the one whose first order predicate is `<` or `<=`."""
    if not masks.size:
        return masks
    if masks.shape[1] <= _PER_WORD:
        return _unpacked(_lesser(_packed(masks)), masks.shape[1])
    mirrors = mirrored(masks)
    first = (masks != mirrors).argmax(axis=1)[:, None]
    keep = np.take_along_axis(masks, first, 1) <= np.take_along_axis(mirrors, first, 1)
    return np.where(keep, masks, mirrors)


def distinct(masks: Array) -> Array:
    """The distinct rows, sorted, so that results do not depend on threads or engines."""
    if not masks.size:
        return masks[:1]
    if masks.shape[1] <= _PER_WORD:
        return _unpacked(_once_each(_packed(masks)), masks.shape[1])
    rows = _as_values(masks).unique()
    rows = rows.take(pc.sort_indices(rows))
    return (
        np.frombuffer(rows.buffers()[1], np.uint8, len(rows) * masks.shape[1])
        .reshape(len(rows), -1)
        .copy()
    )


def distinct_rules(masks: Array) -> Array:
    """The same, where a row and its mirror image are one."""
    if masks.size and masks.shape[1] <= _PER_WORD:
        return _unpacked(_once_each(_lesser(_packed(masks))), masks.shape[1])
    return distinct(canonical(masks))


def summed(parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The distinct rows of some masks with a count for each row, and the sums of their counts."""
    masks, counts = map(np.concatenate, zip(*parts, strict=True))
    rows = distinct(masks)
    sums = np.zeros(len(rows), np.int64)
    np.add.at(sums, places_in(masks, rows), counts)
    return rows, sums


def among(masks: Array, others: Array) -> Array:
    """For each row of `masks`, whether it is a row of `others`."""
    if not masks.size or not others.size:
        return np.zeros(len(masks), np.bool_)
    found = pc.is_in(_as_values(masks), value_set=_as_values(others))
    return np.asarray(found.to_numpy(zero_copy_only=False))


def places_in(masks: Array, others: Array) -> Array:
    """For each row of `masks`, which must be a row of `others`, its first place there."""
    if not masks.size:
        return np.zeros(len(masks), np.int32)
    return np.asarray(pc.index_in(_as_values(masks), value_set=_as_values(others)).to_numpy())


def _as_values(masks: Array) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(masks))
    return pa.Array.from_buffers(pa.binary(masks.shape[1]), len(masks), [None, buffer])


def _packed(masks: Array) -> Array:
    """Each row as one integer, with four bits a column. They sort as the rows do."""
    padded = np.zeros((len(masks), _PER_WORD), np.uint8)
    padded[:, : masks.shape[1]] = masks
    pairs = padded.view("<u2")
    return (pairs << 4 | pairs >> 8).astype(np.uint8).view(">u8").ravel().astype(np.uint64)


def _unpacked(words: Array, columns: int) -> Array:
    pairs = words.astype(">u8").view(np.uint8).astype("<u2")
    masks = ((pairs >> 4 | pairs << 8) & 0x0F0F).view(np.uint8).reshape(-1, _PER_WORD)
    return masks[:, :columns].copy()


def _once_each(words: Array) -> Array:
    words = np.sort(words)
    return np.asarray(words[np.append(True, words[1:] != words[:-1])])


def _lesser(words: Array) -> Array:
    """Each packed row or its mirror image."""
    differing = (words ^ words >> np.uint64(2)) & np.uint64(0x1111111111111111)
    return np.asarray(np.minimum(words, words ^ differing * np.uint64(5)))
