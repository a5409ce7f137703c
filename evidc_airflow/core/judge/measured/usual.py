"""Each measured rule's main number, for those who list the rules."""

from typing import NamedTuple

import numpy as np

from evidc_airflow.core.checks import check_of
from evidc_airflow.core.judge.measured.forecast import quantile
from evidc_airflow.core.judge.measured.judging import shown
from evidc_airflow.core.judge.measured.limits import Occasion, limits
from evidc_airflow.core.judge.measured.measuring import Subject
from evidc_airflow.core.judge.rule_set import RuleSet
from evidc_airflow.core.rules import Rule

_LISTED_LOADS = 20


class Usual(NamedTuple):
    """What a next load of the usual size is held to."""

    past: list[float]
    expected: float
    lower: float
    upper: float
    is_volume: bool


def usual_numbers(rule_set: RuleSet, sensitivity: str) -> dict[Rule, Usual]:
    """For the rules whose first number is a share of offending rows, or a load's size."""
    found: dict[Rule, Usual] = {}
    for series in rule_set.memory.series:
        known, subjects = set(series.keys), []
        for rule in (e.rule for e in rule_set.entries if e.is_measured and e.rule not in found):
            own = [Subject(rule, metric) for metric in check_of(rule).metrics]
            own = [s for s in own if s.key in known][:1]
            subjects += [s for s in own if s.metric.counts_rows or s.metric.sides == "up"]
        if not (subjects and series.slots):
            continue
        keys = [subject.key for subject in subjects]
        past, rows = series.of(keys)
        now = np.array([quantile(past, 0.5), quantile(rows, 0.5), np.zeros(len(keys))])
        at = Occasion(series.next_slot, sensitivity)
        held = limits(series, keys, [subject.metric for subject in subjects], now, at)
        for line, (rule, metric, _) in enumerate(subjects):
            if np.isfinite(held.expected[line]):
                values = past[line][np.isfinite(past[line])][-_LISTED_LOADS:]
                expected, lower, upper = (shown(metric, float(part[line])) for part in held[:3])
                listed = [shown(metric, value) for value in values.tolist()]
                found[rule] = Usual(listed, expected, lower, upper, metric.counts_rows)
    return found
