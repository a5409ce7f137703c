"""Detection: the evidence with which new rows break rules."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evidc_airflow.core.jit import Array, cores, parallel
from evidc_airflow.core.search.blocks import Sides
from evidc_airflow.core.search.contexts import ContextSpace, refine
from evidc_airflow.core.search.costs import (
    PLANNING,
    SCAN,
    Costs,
    cheapest,
    distinct_evidence,
    pair_cost,
)
from evidc_airflow.core.search.evidence import COMPARED, FULL, PARTIAL, ROWS, SIFTED, Collector
from evidc_airflow.core.search.residual import ResidualSpace
from evidc_airflow.core.search.scan import Scanner, Tiles
from evidc_airflow.core.search.space import (
    Space,
    canonical,
    chance_of_equal,
    distinct,
    distinct_rules,
    places_in,
)
from evidc_airflow.core.search.trie import Trie, match
from evidc_airflow.core.search.witnesses import RowIds, record_pairs

_EVIDENCE_BYTES = 16_000_000
_NANOSECONDS_PER_THREAD, _NANOSECONDS_PER_EVIDENCE = 3e6, 100
_SHARE_REFINED = 0.25
"""About so much of the estimate is spent, as most rows find no match and drop out."""
_LARGE_TRIE = 50_000
_BRIEF_NANOSECONDS = 1e9


@dataclass(frozen=True)
class NewRows:
    """The codes of the new rows, by column of the space and row."""

    space: Space
    codes: Array
    ids: RowIds | None = None
    """With these, the pairs that break rules are recorded as witnesses."""

    def __len__(self) -> int:
        return int(self.codes.shape[1])

    def pairs(self, old: Array | None) -> int:
        return len(self) * (len(self) - 1) // 2 if old is None else len(self) * int(old.shape[1])

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(self.codes.max(axis=1, initial=0).astype(np.int64) + 2)

    @cached_property
    def equal(self) -> Array:
        return np.array([chance_of_equal(column) for column in self.codes])

    @cached_property
    def distinct(self) -> float:
        """About how many distinct evidences there are."""
        return distinct_evidence(self.space.is_ordered, self.equal)


@dataclass(frozen=True)
class Detected:
    evidence: Array
    """Distinct evidence that breaks a rule. Every broken rule has some, if `whole`."""
    broken: Array
    """For each rule, whether that evidence breaks it."""
    exhaustive: bool
    """Whether this is all such evidence, so that repairs made from it need no check."""
    whole: bool
    """Whether every context was visited. The search stops when it has no more room."""
    compared: int
    built: int
    """How many evidences were built, of any kind."""

    def __add__(self, other: Detected) -> Detected:
        return Detected(
            distinct(np.concatenate([self.evidence, other.evidence])),
            self.broken | other.broken,
            self.exhaustive and other.exhaustive,
            self.whole and other.whole,
            self.compared + other.compared,
            self.built + other.built,
        )


def detect(
    trie: Trie, new: NewRows, old: Array | None, guided: bool = True, old_ids: RowIds | None = None
) -> Detected:
    """Check the new rows against old rows, or with `None` against each other."""
    space, rules = new.space, int(trie.rule.max()) + 1
    if not new.pairs(old) or not rules:
        return Detected(space.blank(), np.zeros(rules, np.bool_), True, True, 0, 0)
    parts = _collect(trie, rules, new, old, guided)
    counters = np.sum([part.out.counters for part in parts], axis=0)
    built = space.stacked(some for part in parts for some in part.evidence)
    evidence = distinct_rules(built)
    matches = match(trie, evidence)
    breaking = evidence[matches.first >= 0]
    if new.ids and len(breaking):
        pairs = np.concatenate([some for part in parts for some in part.pairs])
        pairs = pairs[places_in(breaking, canonical(built))]
        record_pairs(space, breaking, pairs, new.ids, new.ids if old is None else old_ids)
    return Detected(
        evidence=breaking,
        broken=matches.reached,
        exhaustive=not counters[PARTIAL] and not counters[FULL],
        whole=not counters[FULL],
        compared=int(counters[COMPARED]),
        built=len(evidence) + int(counters[SIFTED]),
    )


def _collect(trie: Trie, rules: int, new: NewRows, old: Array | None, guided: bool) -> list[_Part]:
    sides = Sides(new.codes, new.codes if old is None else old, old is None)
    ordered, pairs = new.space.is_ordered, new.pairs(old)
    capacity = max(4096, _EVIDENCE_BYTES // len(ordered))
    expected, each = min(new.distinct, pairs), pair_cost(ordered)
    is_brief = pairs * each < _BRIEF_NANOSECONDS

    def parts_for(nanoseconds: float) -> list[_Part]:
        threads = _threads_for(nanoseconds)
        collectors = (Collector.blank(ordered, rules, capacity) for _ in range(threads))
        return [_Part(trie, sides, expected, out) for out in collectors]

    if guided and _may_prune(trie, pairs * each):
        costs, olds = Costs.of(trie, new.equal, new.distinct, each), sides.old.shape[1]
        if cheapest(trie, 0, len(new), olds, sides.same, costs) != SCAN:
            sizes = new.sizes if old is None else np.maximum(new.sizes, old.max(axis=1) + 2)
            parts = parts_for((len(new) + olds) * costs.refine[0] * _SHARE_REFINED)
            shares = [(n, len(parts)) for n in range(len(parts))]
            parallel(lambda share: parts[share[0]].refine(costs, sizes, share), shares, is_brief)
            return parts
    parts = parts_for(pairs * each + expected * _NANOSECONDS_PER_EVIDENCE)
    tiles = Tiles.covering(sides, new.equal, len(parts))
    parallel(lambda n: parts[n].scan([tiles[n]]), range(len(parts)), is_brief)
    return parts


def _threads_for(nanoseconds: float) -> int:
    return min(cores(), int(nanoseconds // _NANOSECONDS_PER_THREAD) + 1)


def _may_prune(trie: Trie, scanning: float) -> bool:
    """Not if every pair breaks the empty rule, or if a scan is done before the planning is."""
    is_large = len(trie.end) > _LARGE_TRIE and scanning < PLANNING * len(trie.end)
    return trie.rule[0] < 0 and not is_large


class _Part:
    """One thread's share of a detection."""

    def __init__(self, trie: Trie, sides: Sides, distinct: float, out: Collector) -> None:
        self._trie, self._sides, self._distinct, self.out = trie, sides, distinct, out
        self.evidence: list[Array] = []
        self.pairs: list[Array] = []

    def refine(self, costs: Costs, sizes: Array, share: tuple[int, int]) -> None:
        sides, tiles = self._sides, Tiles.queue(self._sides)
        spaces = ContextSpace.blank(sides, sizes), ResidualSpace.blank(sides, sizes)

        def queued() -> Iterator[Tiles]:
            is_done = False
            while not is_done:
                is_done = refine(self._trie, sides, costs, share, spaces, tiles, self.out)
                if tiles.filled[0]:
                    yield tiles

        self.scan(queued())
        kept = slice(self.out.counters[ROWS])
        self._keep(self.out.evidence[kept], self.out.pairs[kept])

    def scan(self, queue: Iterable[Tiles]) -> None:
        scanner, counters = None, self.out.counters
        for tiles in queue:
            scanner = scanner or Scanner(self._sides, self.out.ordered, self._distinct, False)
            for evidence, pairs, _ in scanner.scan(tiles):
                is_breaking = match(self._trie, evidence).first >= 0
                self._keep(evidence[is_breaking], pairs[is_breaking])
                counters[SIFTED] += len(evidence) - is_breaking.sum()
                if sum(map(len, self.evidence)) > len(self.out.evidence):
                    counters[FULL] = 1
                    break
            if counters[FULL]:
                break
        if scanner:
            counters[COMPARED] += scanner.compared
            self._keep(*scanner.found()[:2])

    def _keep(self, evidence: Array, pairs: Array) -> None:
        self.evidence.append(evidence)
        self.pairs.append(pairs)
