"""What rules need of the old rows, given the new ones: which columns, ranges and keys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.rules.predicate import EQUAL, GREATER, LESS
from evidc_airflow.core.search.space import ABSENT, WILDCARD, Space, mirrored
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.history.cache.segments import Bounds, Segment

_SAMPLED_ROWS = 20_000
_MAX_KEYS = 48
"""With more distinct keys, each is cut down to its most selective column."""


@dataclass(frozen=True)
class Needs:
    """One row for each rule or match."""

    columns: tuple[str, ...]
    masks: Array
    """The directions in which an old row must lie from a new one."""
    used: Array

    @classmethod
    def of_masks(cls, space: Space, masks: Array) -> Needs:
        return cls(space.columns, masks, masks != WILDCARD)

    @classmethod
    def of_rules(cls, rules: Sequence[Rule]) -> Needs:
        needs = cls._blank([rule.columns for rule in rules])
        for mask, rule in zip(needs.masks, rules, strict=True):
            for predicate in rule.predicates:
                if predicate.is_plain:
                    mask[needs.columns.index(predicate.left.column)] &= predicate.directions
        return needs

    @classmethod
    def of_matches(cls, matches: Sequence[Match]) -> Needs:
        needs = cls._blank([(*match.same, *match.filled) for match in matches])
        for mask, match in zip(needs.masks, matches, strict=True):
            mask[[name in match.same for name in needs.columns]] = EQUAL
        return needs

    @classmethod
    def _blank(cls, named: Sequence[Sequence[str]]) -> Needs:
        columns = tuple(sorted({name for names in named for name in names}))
        used = np.array([[column in names for column in columns] for names in named], np.bool_)
        used = used.reshape(len(named), len(columns))
        return cls(columns, np.full(used.shape, WILDCARD, np.uint8), used)

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, chosen: Array) -> Needs:
        return Needs(self.columns, self.masks[chosen], self.used[chosen])

    def named(self, chosen: Array) -> tuple[str, ...]:
        return tuple(self.columns[place] for place in np.flatnonzero(chosen))

    def lie_within(self, segment: Segment) -> Array:
        lacking = [name not in segment.pieces for name in self.columns]
        return np.asarray(~self.used[:, lacking].any(axis=1))

    def may_meet(self, new: NewKeys, segment: Segment) -> Array:
        """Whether the ranges of the values leave room for a pair, either way round."""
        possible = np.array(
            [_directions(new.bounds(n), segment.pieces[n].bounds) for n in self.columns], np.uint8
        )
        ways = ((masks & possible).all(axis=1) for masks in (self.masks, mirrored(self.masks)))
        return np.asarray(np.any(list(ways), axis=0))

    def by_key(self, new: NewKeys) -> dict[tuple[str, ...], Array]:
        """For each set of columns that rules hold equal, the columns that those rules use."""
        equal = self.masks == EQUAL
        keys, places = np.unique(equal, axis=0, return_inverse=True)
        if len(keys) > _MAX_KEYS:
            spread = equal * [new.variety(name) for name in self.columns]
            leads = equal & (np.arange(len(self.columns)) == spread.argmax(axis=1)[:, None])
            keys, places = np.unique(leads, axis=0, return_inverse=True)
        return {
            self.named(key): self.used[places.ravel() == n].any(axis=0)
            for n, key in enumerate(keys)
        }


def _directions(new: Bounds, old: Bounds) -> int:
    """Bounds are rounded, so equal ones rule nothing out. A match takes NULL for NULL."""
    less, greater = new.low <= old.high, new.high >= old.low
    equal = (less and greater) or (new.has_nulls and old.has_nulls)
    return ABSENT | LESS * less | GREATER * greater | EQUAL * equal


class NewKeys:
    """New rows as the cache would hold them, with the indexes that segments are probed by."""

    def __init__(self, rows: pa.Table) -> None:
        self.rows = rows
        self.bounds = cache(lambda name: Bounds.of(rows[name]))
        self.index = cache(lambda names: HashIndex(fingerprints(rows.select(names))))
        sample = rows.take(np.arange(0, len(rows), len(rows) // _SAMPLED_ROWS + 1))
        self.variety = cache(lambda name: len(HashIndex(fingerprints(sample.select([name])))))

    def by_selectivity(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(sorted(names, key=lambda name: (-self.variety(name), name)))
