"""Numbers beyond their limits, grouped by the fault that explains them, and put into words."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from evidc_airflow.core.checks import CHECKS, Segment, check_of
from evidc_airflow.core.checks.pairs import parts_of
from evidc_airflow.core.checks.table import CHANGED, CHANGED_IN_A_LOAD, OLD_ROWS
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.measured.judging import Judged, shown
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tuning import STRONG

_MAX_SENTENCES = 3
_CHANGES = (CHANGED, CHANGED_IN_A_LOAD)
_OF_WHOLE_ROWS = [CHECKS[name] for name in ("timely", "old_rows", "no_copies", "segments")]
"""Checks whose faults add or take whole rows, and so shift the make-up of a load."""


@dataclass
class Cause:
    numbers: list[Judged]
    """The most telling first."""
    fails: bool

    @property
    def lead(self) -> Judged:
        return self.numbers[0]

    @property
    def rows(self) -> Array:
        return reduce(np.union1d, (number.rows for number in self.main))

    @property
    def columns(self) -> set[str]:
        return {column for number in self._leads for column in number.rule.columns}

    @property
    def suspect(self) -> str | None:
        lead = self.lead.rule
        if len(lead.columns) < 2 or check_of(lead) is CHECKS["by_key"]:
            return next(iter(lead.columns), None)
        shared = set.intersection(*(set(n.rule.columns) for n in self.numbers if n.rule.columns))
        parts = parts_of(lead)
        return shared.pop() if len(shared) == 1 else parts and parts.dependent

    def words(self, name: Callable[[Segment], str]) -> str:
        labels = {n.label for n in self.numbers if n.subject == self.lead.subject}
        more = f" and {len(labels) - 1:,} more" if len(labels) > 1 else ""
        unnamed = "Late or changed rows: " if self.lead.is_late else "This load: "
        start = f"Load {self.lead.label}{more}: " if self.lead.label else unnamed
        first, *others = (_sentence(number, name) for number in self._leads[:_MAX_SENTENCES])
        if self.lead.rule == OLD_ROWS and not self.lead.label:
            start, first = "", first[0].upper() + first[1:]
        return " ".join([start + first, *(f"Also, {sentence}" for sentence in others)])

    @property
    def _leads(self) -> list[Judged]:
        """The first number, and the first of each further column that is wrong by itself."""
        leads = {self.lead.rule.columns: self.lead}
        if self.lead.rule.columns and check_of(self.lead.rule) not in _OF_WHOLE_ROWS:
            for number in self.numbers:
                if len(number.rule.columns) == 1 and check_of(number.rule) not in _OF_WHOLE_ROWS:
                    leads.setdefault(number.rule.columns, number)
        return list(leads.values())

    @property
    def main(self) -> list[Judged]:
        """A mean blames every row, so it adds none to a fault that names its own."""
        subjects = {number.subject for number in self._leads}
        is_counted = self.lead.subject.metric.scale == "share" and len(self.lead.rows)
        return [
            number
            for number in self.numbers
            if number.subject in subjects or (is_counted and not number.subject.metric.is_make_up)
        ]

    def explains(self, number: Judged) -> bool:
        check, rows, lead = check_of(number.rule), number.rows, self.lead
        if self.columns.intersection(number.rule.columns) or number.rule == lead.rule:
            return True
        if number.subject.metric in _CHANGES and (lead.is_late or lead.label == number.label):
            return True
        if check_of(lead.rule) in _OF_WHOLE_ROWS:
            is_same = len(rows) > 0 and bool(np.isin(rows, self.rows).mean() >= STRONG)
            is_of_copies = check.kind == "pairs" and check_of(lead.rule) is CHECKS["no_copies"]
            return number.subject.metric.is_make_up or is_same or is_of_copies
        if all(number.label != other.label for other in self.numbers):
            return False
        if not len(rows) and check.kind not in ("volume", "table"):
            return True
        # Columns that were swapped, or lost by one join, go wrong in the same rows.
        own = self.rows
        return 0 < STRONG * max(len(rows), len(own)) <= len(np.intersect1d(rows, own))


def causes_of(numbers: Iterable[Judged], failing: Collection[Rule]) -> list[Cause]:
    checks = list(CHECKS.values())

    def fails(number: Judged) -> bool:
        return number.is_beyond and number.rule in failing

    def weight(number: Judged) -> tuple[bool, bool, int, int, float]:
        check, metric = check_of(number.rule), number.subject.metric
        place = check.metrics.index(metric)
        # That old rows have changed says less than what has become of them.
        turn = len(checks) if metric in _CHANGES else checks.index(check)
        return not fails(number), not number.is_beyond, turn, place, -number.weight

    faults: list[Cause] = []
    for number in sorted(numbers, key=weight):
        if not (fault := next((fault for fault in faults if fault.explains(number)), None)):
            faults.append(Cause([number], fails(number)))
        elif fails(number) == fault.fails and number.is_beyond == fault.lead.is_beyond:
            fault.numbers.append(number)
    return faults


def _sentence(number: Judged, name: Callable[[Segment], str]) -> str:
    rule, metric, segment = number.subject
    usually = ""
    if metric.counts_rows:
        seen, usual = (f"{shown(metric, n):,.0f}" for n in (number.observed, number.expected))
        usually = f"; usually about {usual}"
    elif metric.scale == "log":
        seen = _ratio(number.observed - number.expected)
    elif metric.scale == "plain":
        seen = "no longer"
    else:
        seen = _percent(number.observed)
        usually = f"; usually {_percent(number.expected) if number.expected > 1e-6 else 'none'}"
    where = f" where {name(segment)}" if segment else ""
    rows = f" ({len(number.rows):,} row{'s' * (len(number.rows) > 1)})" if len(number.rows) else ""
    words = metric.words.format(*check_of(rule).subjects(rule), seen=seen)
    return f"{words}{where}{rows}{usually}."


def _ratio(log: float) -> str:
    times = float(f"{math.exp(min(abs(log), 700)):.2g}")
    if log > 0:
        return f"about {times:,g} times"
    return f"about 1/{times:,.0f} of" if times >= 5 else f"about {math.exp(log):.0%} of"


def _percent(share: float) -> str:
    if share in (0, 1):
        return "all" if share else "none"
    percent = 100 * share
    return (
        "under 0.01%" if percent < 0.01 else "nearly all" if percent >= 99.5 else f"{percent:.2g}%"
    )
