"""The evidence that one thread collects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, subkernel
from evidc_airflow.core.jit.arguments import Bools, Int32Matrix, Int32s, Int64s, UInt8Matrix
from evidc_airflow.core.rules.predicate import EQUAL, UNEQUAL
from evidc_airflow.core.search.blocks import Sides, direction
from evidc_airflow.core.search.space import ABSENT

WITNESSES_PER_RULE = 16
"""Enough to rule most wrong repairs out. The next round checks the others."""
ROWS, SIFTED, COMPARED, PARTIAL, FULL = range(5)
"""Counters: rows of evidence held and dropped, pairs compared, and two flags."""


class Collector(NamedTuple):
    evidence: UInt8Matrix
    pairs: Int32Matrix
    """The new and the old row behind each evidence."""
    counters: Int64s
    witnesses: Int32s
    """How many pairs were kept for each rule."""
    ordered: Bools

    @classmethod
    def blank(cls, ordered: Array, rules: int, capacity: int) -> Collector:
        evidence = np.empty((capacity, len(ordered)), np.uint8)
        pairs = np.empty((capacity, 2), np.int32)
        return cls(evidence, pairs, np.zeros(5, np.int64), np.zeros(rules, np.int32), ordered)


@subkernel
def keep_pair(sides: Sides, new: int, old: int, rule: int, out: Collector) -> None:
    """Keep the evidence of a pair that breaks a rule."""
    out.witnesses[rule] += 1
    out.counters[PARTIAL] = 1
    row = out.counters[ROWS]
    if row == len(out.evidence):
        out.counters[FULL] = 1
        return
    out.counters[ROWS] += 1
    out.pairs[row, 0], out.pairs[row, 1] = new, old
    for column in range(len(out.ordered)):
        a, b = sides.new[column, new], sides.old[column, old]
        if a < 0 or b < 0:
            out.evidence[row, column] = ABSENT
        elif out.ordered[column]:
            out.evidence[row, column] = direction(a, b)
        else:
            out.evidence[row, column] = EQUAL if a == b else UNEQUAL
