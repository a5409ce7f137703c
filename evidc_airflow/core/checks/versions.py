"""Tables with a history of their own: each row is a version of its key from one time on."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.rules.names import quoted
from evidc_airflow.core.tuning import LOAD_ROWS, REGULAR

_MAX_TIMES = 6

OVERLAP = Metric("overlap", "{seen} of the rows are versions of one {0} that hold at the same time")


class Versions(Check):
    """A key has one open version, and the intervals of its versions do not overlap."""

    kind, metrics, blames_by_old_rows = "pairs", (OVERLAP,), True

    def propose(self, past: Loads) -> Iterator[Rule]:
        times = [name for name in past.table.column_names if past.family(name) == "moment"]
        for start, end in permutations(times[:_MAX_TIMES], 2):
            if not (past.column(start).filled and past.column(end).filled):
                continue
            starts, ends = past.column(start).numbers, past.column(end).numbers
            if (starts > ends).any() or not (starts < ends).any():
                continue
            for key in past.names("text", "bytes", "number", "code"):
                if _follow_on(past, key, start, end):
                    k, a, b = map(quoted, (key, start, end))
                    yield Rule.parse(f"not(t.{k} = s.{k} and t.{a} < s.{b} and s.{a} < t.{b})")
                    if np.isnan(ends).any():
                        yield Rule.parse(f"not(t.{k} = s.{k} and t.{b} is null and s.{b} is null)")

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        yield Measure(OVERLAP, loads.conflicts(rule, True))

    def subjects(self, rule: Rule) -> tuple[str, ...]:
        return tuple(p.left.column for p in rule.predicates if p.is_plain and p.operator == "=")


def _follow_on(past: Loads, key: str, start: str, end: str) -> bool:
    """Whether a key's next version starts as its last one ends, or in a sample not before."""
    keys, starts, ends = (
        past.column(key).codes,
        past.column(start).numbers,
        past.column(end).numbers,
    )
    order = np.lexsort((starts, keys))
    is_next = (keys[order[1:]] == keys[order[:-1]]) & (keys[order[1:]] >= 0)
    gaps = (starts[order[1:]] - ends[order[:-1]])[is_next]
    # A sample seldom has two versions in a row, and as seldom two that overlap.
    if len(gaps) < 2 * LOAD_ROWS or 1 - (gaps >= 0).mean() > (1 - REGULAR) / past.scale:
        return False
    # An end may also be the last day or second before the next start.
    alike = np.unique(gaps[(gaps >= 0) & (gaps <= 86_400)].round(3), return_counts=True)[1]
    return bool(alike.max(initial=0) >= REGULAR / past.scale * len(gaps))
