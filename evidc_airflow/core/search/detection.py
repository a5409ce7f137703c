"""Detection: the evidence with which new rows break rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evidc_airflow.core.jit import Array, cores, parallel
from evidc_airflow.core.search.blocks import Sides
from evidc_airflow.core.search.contexts import ContextSpace, refine
from evidc_airflow.core.search.costs import Costs
from evidc_airflow.core.search.evidence import COMPARED, FULL, PARTIAL, ROWS, SIFTED, Collector
from evidc_airflow.core.search.residual import ResidualSpace
from evidc_airflow.core.search.scan import ScanSpace
from evidc_airflow.core.search.space import Space, canonical, chance_of_equal, distinct
from evidc_airflow.core.search.trie import Trie, match

_EVIDENCE_BYTES = 16_000_000
_PAIRS_PER_THREAD = 100_000


@dataclass(frozen=True)
class NewRows:
    """The codes of the new rows, by column of the space and row."""

    space: Space
    codes: Array

    def __len__(self) -> int:
        return int(self.codes.shape[1])

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(self.codes.max(axis=1, initial=0).astype(np.int64) + 2)

    @cached_property
    def equal(self) -> Array:
        return np.array([chance_of_equal(column) for column in self.codes])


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


def detect(trie: Trie, new: NewRows, old: Array | None, guided: bool = True) -> Detected:
    """Check the new rows against old rows, or with `None` against each other."""
    space, rules = new.space, int(trie.rule.max()) + 1
    sides = Sides(new.codes, new.codes if old is None else old, old is None)
    pairs = len(new) * (sides.old.shape[1] - sides.same)
    if not pairs or not rules:
        return Detected(space.blank(), np.zeros(rules, np.bool_), True, True, 0, 0)
    costs = Costs.of(trie, space.is_ordered, new.equal, guided)
    parts = min(cores(), pairs // _PAIRS_PER_THREAD + 1)
    capacity = max(4096, _EVIDENCE_BYTES // len(space))

    def part(number: int) -> Collector:
        out = Collector.blank(space.is_ordered, rules, capacity)
        spaces = (
            ContextSpace.blank(sides, new.sizes),
            ResidualSpace.blank(sides, new.sizes),
            ScanSpace.blank(trie, len(space), min(costs.distinct, pairs), capacity),
        )
        refine(trie, sides, costs, (number, parts), spaces, out)
        return out

    found = parallel(part, range(parts))
    counters = np.sum([out.counters for out in found], axis=0)
    evidence = distinct(canonical(space.stacked(o.evidence[: o.counters[ROWS]] for o in found)))
    matches = match(trie, evidence)
    return Detected(
        evidence=evidence[matches.first >= 0],
        broken=matches.reached,
        exhaustive=not counters[PARTIAL] and not counters[FULL],
        whole=not counters[FULL],
        compared=int(counters[COMPARED]),
        built=len(evidence) + int(counters[SIFTED]),
    )
