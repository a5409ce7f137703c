"""What a run tells the audit of its numbers."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from evidc_airflow.core.checks import Metric
from evidc_airflow.core.judge.measured.judging import Judge, Judged, shown
from evidc_airflow.core.judge.memory import Memory
from evidc_airflow.core.judge.outcome import Finding, MetricValue
from evidc_airflow.core.judge.rule_set import GATING
from evidc_airflow.core.settings import Settings

MAX_VALUES, MAX_CHARTS, _CHARTED_LOADS = 500, 10, 30


def metric_values(
    judge: Judge, before: Memory, findings: Sequence[Finding], settings: Settings
) -> tuple[MetricValue, ...]:
    """Each finding's number with its past, and then the newest numbers that say anything."""
    values: list[MetricValue] = []
    charted = set()
    for finding in [finding for finding in findings if finding.metric][:MAX_CHARTS]:
        own = [n for n in judge.deviations if n.subject.metric.name == finding.metric]
        own = [n for n in own if n.rule in finding.rules and n.label == finding.load_label]
        if own := [n for n in own if shown(n.subject.metric, n.observed) == finding.share]:
            charted.add(own[0].subject)
            values += _history(own[0], before, finding.segment)
            run = [n for n in judge.whole_loads if n.subject == own[0].subject] or own[:1]
            values += [_value(number, finding.segment) for number in run[-_CHARTED_LOADS:]]
    tiers = GATING[settings.fail_on] or GATING["trusted"]
    others = [
        number
        for number in reversed(judge.whole_loads)
        if number.subject not in charted
        and (entry := judge.entries.get(number.rule)) and entry.gates(tiers)
        and (number.observed or number.expected or number.subject.metric.name == "nulls")
    ]  # fmt: skip
    return (*values, *(_value(number, None) for number in reversed(others[:MAX_VALUES])))


def unit_of(metric: Metric) -> Literal["share", "rows", "number"]:
    return "rows" if metric.counts_rows else "share" if metric.scale == "share" else "number"


def _value(number: Judged, segment: str | None) -> MetricValue:
    rule, metric, _ = number.subject
    ends = (shown(metric, value) for value in (number.expected, number.lower, number.upper))
    expected, lower, upper = (None if math.isnan(end) else end for end in ends)
    observed = shown(metric, number.observed)
    return MetricValue(
        rule, metric.name, unit_of(metric), number.label, segment, observed, expected, lower, upper
    )


def _history(number: Judged, before: Memory, segment: str | None) -> Iterator[MetricValue]:
    rule, metric, _ = number.subject
    pace = before.timeline and before.timeline.pace
    for series in before.series:
        past = series.of([number.subject.key])[0, 0]
        for place in np.flatnonzero(np.isfinite(past))[-_CHARTED_LOADS:].tolist():
            is_dated = (
                pace
                and pace.is_regular
                and series is not before.of_runs
                and series.slots[place] >= len(past)
            )
            label = pace.label(series.slots[place]) if pace and is_dated else None
            observed = shown(metric, float(past[place]))
            yield MetricValue(
                rule, metric.name, unit_of(metric), label, segment, observed, None, None, None, True
            )
