"""Holding each load's numbers to their limits, one load after another."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from evidc_airflow.core.checks import Metric
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.measured.limits import Limits, Occasion, limits
from evidc_airflow.core.judge.measured.measuring import Subject
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.judge.series import Series, SeriesKey
from evidc_airflow.core.rules import Rule


@dataclass(frozen=True)
class Judged:
    """One number of one load, in its metric's own unit."""

    subject: Subject
    label: str | None
    observed: float
    trials: float
    expected: float
    lower: float
    upper: float
    is_beyond: bool = False
    part: int | None = None
    """The place of its load among the run's parts, if it is the mean of their rows."""
    rows: Array = field(default_factory=lambda: np.empty(0, np.int64), compare=False)
    """Those that are to blame."""
    is_late: bool = False
    """Whether it is of late or changed rows, and not of a load."""

    @property
    def rule(self) -> Rule:
        return self.subject.rule

    @property
    def is_high(self) -> bool:
        return self.observed > self.expected

    @property
    def weight(self) -> float:
        """How much of the load's deviation it accounts for."""
        return (self.observed - self.expected) ** 2 * self.trials


def shown(metric: Metric, value: float) -> float:
    """As the audit tables have it: a share, a count of rows, or a typical size."""
    if metric.scale != "log" or math.isnan(value):
        return value
    return round(math.expm1(value)) if metric.counts_rows else math.exp(min(value, 700))


@dataclass
class Judge:
    """Collects what a run's numbers show."""

    entries: Mapping[Rule, Entry]
    sensitivity: str
    learns_from_failures: bool
    """As an accept does, unless it keeps the rules."""
    deviations: list[Judged] = field(default_factory=list)
    """Numbers beyond their limits, and those that are worth a warning."""
    whole_loads: list[Judged] = field(default_factory=list)
    """Every number that is not a segment's."""
    usual_errors: dict[Rule, float] = field(default_factory=dict)
    """For rules on pairs that have had exceptions: how many more would be usual."""

    def judge(
        self,
        series: Series,
        subjects: Sequence[Subject],
        now: Array,
        slot: int,
        *,
        label: str | None = None,
        part: int | None = None,
        is_day: bool = False,
        is_typical: bool = True,
    ) -> Series:
        """Returns the series with this load, which only teaches if it is typical or accepted."""
        lines = np.flatnonzero(np.isfinite(now[0]))
        subjects, now = [subjects[line] for line in lines.tolist()], now[:, lines]
        if not subjects:
            return series
        keys, metrics = [s.key for s in subjects], [s.metric for s in subjects]
        found = limits(series, keys, metrics, now, Occasion(slot, self.sensitivity, is_day))
        found = _following_whole_loads(keys, found)
        judged = list(self._judged(subjects, now, found, label, part))
        beyond = np.zeros(len(keys), np.bool_)
        for line, number in judged:
            rule, metric, segment = number.subject
            beyond[line] = number.is_beyond
            is_first = metric.names_first and found.was_always_zero[line] and number.observed > 0
            if number.is_beyond or (not segment and (is_first or found.is_notable[line])):
                self.deviations.append(number)
            if not segment:
                self.whole_loads.append(number)
            if metric.name == "conflicts" and not (found.was_always_zero[line] or beyond[line]):
                self.usual_errors[rule] = (
                    self.usual_errors.get(rule, 0) + number.upper * number.trials
                )
        teaches = beyond & self.learns_from_failures | ~beyond & is_typical
        if not teaches.any():
            return series
        taught = np.where(teaches, now[:2], np.nan)
        return series.with_load(slot, keys, taught, teaches & found.is_unusual)

    def _judged(
        self,
        subjects: Sequence[Subject],
        now: Array,
        found: Limits,
        label: str | None,
        part: int | None,
    ) -> Iterator[tuple[int, Judged]]:
        table = np.array([*now[:2], found.expected, found.lower, found.upper]).T.tolist()
        for line, (subject, (seen, trials, usual, low, high)) in enumerate(
            zip(subjects, table, strict=True)
        ):
            is_beyond = bool(found.is_beyond[line])
            if math.isnan(usual) or (subject.segment and not is_beyond):
                continue
            if (tolerance := self.entries[subject.rule].tolerance) is not None:
                low, high = _tolerated(subject, tolerance, usual, trials, low, high)
                is_beyond = seen > high or seen < low
            yield line, Judged(subject, label, seen, trials, usual, low, high, is_beyond, part)


def _following_whole_loads(keys: Sequence[SeriesKey], found: Limits) -> Limits:
    """A change that was let in for whole loads is no news in their segments."""
    let_in = {
        keys[line]
        for line in np.flatnonzero(found.is_unusual & ~found.is_beyond).tolist()
        if not keys[line].segment
    }
    follows = np.array([key._replace(segment=None) in let_in for key in keys])
    return found._replace(is_beyond=found.is_beyond & ~follows)


def _tolerated(
    subject: Subject, tolerance: float, usual: float, trials: float, low: float, high: float
) -> tuple[float, float]:
    """A rule's own tolerance replaces the learned limit on offending rows or on volume."""
    metric = subject.metric
    if metric.scale == "share" and not metric.is_make_up and not subject.segment:
        return low, (tolerance if tolerance < 1 else tolerance / trials) + 1e-9
    if metric.counts_rows:
        rows = math.expm1(usual)
        room = tolerance * rows if tolerance < 1 else tolerance
        return math.log1p(max(rows - room, 0)) - 1e-4, high * 0 + math.log1p(rows + room) + 1e-4
    return low, high
