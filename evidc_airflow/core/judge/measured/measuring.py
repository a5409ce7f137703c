"""From what checks measure in each row to the numbers of each load, and of its segments."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.checks import Facts, Loads, Measure, Metric, Segment, check_of
from evidc_airflow.core.checks.segments import segment_of
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.series import SeriesKey
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tuning import LOAD_ROWS

MAX_SEGMENT_SERIES = 2000
_SEGMENT_ROWS = 10_000
"""Of a larger load, only about so many rows are split by segment."""
_LEAST_ROWS = 5
"""A mean of fewer rows would give their values away."""


class Subject(NamedTuple):
    """What a line of numbers is of."""

    rule: Rule
    metric: Metric
    segment: Segment | None = None

    @property
    def key(self) -> SeriesKey:
        return SeriesKey(self.rule.id, self.metric.name, self.segment)


@dataclass
class Numbers:
    subjects: list[Subject] = field(default_factory=list)
    lines: list[Array] = field(default_factory=list)
    """For each subject and load: the value, the rows behind it, and its sampling error."""
    wrong: dict[Rule, Array] = field(default_factory=dict)
    """The rows that are most likely errors."""

    def cells(self, loads: int) -> Array:
        """By part of a line, subject and load."""
        return np.stack(self.lines, axis=1) if self.lines else np.empty((3, 0, loads))


class _Split(NamedTuple):
    """The rows of a column's watched values."""

    segments: list[Segment]
    rows: Array
    groups: Array
    """For each of those rows, its segment's place times the loads, plus its load."""


def measure(rules: Mapping[Rule, Facts], loads: Loads, watched: Mapping[Rule, Facts]) -> Numbers:
    """`watched` are all rules in force, of which some name the segments."""
    found, count = Numbers(), len(loads)
    loads.ask(m for rule, facts in rules.items() for m in check_of(rule).matches(rule, facts))
    splits = list(_splits(watched, loads))
    for rule, facts in rules.items():
        for each in check_of(rule).measure(rule, facts, loads):
            found.subjects.append(Subject(rule, each.metric, each.segment))
            found.lines.append(_means(each, slice(None), loads.load_of, count))
            if each.wrong is not None and each.wrong.any():
                before = found.wrong.get(rule, np.empty(0, np.int64))
                found.wrong[rule] = np.union1d(before, np.flatnonzero(each.wrong))
            for segments, rows, groups in splits if each.metric.by_segment else ():
                if segments[0][0] not in rule.columns:
                    means = _means(each, rows, groups, len(segments) * count)
                    means[:, ~(means[1] >= LOAD_ROWS)] = np.nan
                    found.subjects += [Subject(rule, each.metric, segment) for segment in segments]
                    found.lines += np.split(means, len(segments), axis=1)
    return found


def rows_behind(subject: Subject, watched: Mapping[Rule, Facts], loads: Loads) -> Array:
    """Whether each row makes the number high. Measured again, as keeping all would fill memory."""
    rule, metric, segment = subject
    measures = check_of(rule).measure(rule, watched[rule], loads)
    each = next(m for m in measures if m.metric == metric and m.segment in (segment, None))
    rows = np.ones(loads.rows, np.bool_) if each.counted is None else each.counted
    if metric.scale == "share":
        rows = rows & each.numbers if each.blamed is None else each.blamed
    if segment:
        rows = rows & (segment_of(segment[0], {"hashes": [segment[1]]}, loads) == 0)
    return np.asarray(rows)


def _splits(watched: Mapping[Rule, Facts], loads: Loads) -> Iterator[_Split]:
    metrics = sum(metric.by_segment for rule in watched for metric in check_of(rule).metrics)
    room = MAX_SEGMENT_SERIES // max(metrics, 1)
    steps = -(-loads.sizes // _SEGMENT_ROWS)
    is_drawn = np.random.default_rng(0).random(loads.rows) * steps[loads.load_of] < 1
    for rule, facts in watched.items():
        is_split = isinstance(rule, LearnedRule) and rule.name == "segments"
        if is_split and 0 < len(facts["hashes"]) <= room:
            room -= len(facts["hashes"])
            places = segment_of(name := rule.columns[0], facts, loads)
            rows = np.flatnonzero(is_drawn & (places >= 0))
            groups = places[rows] * len(loads) + loads.load_of[rows]
            yield _Split([(name, value) for value in facts["hashes"]], rows, groups)


def _means(each: Measure, rows: Array | slice, groups: Array, count: int) -> Array:
    numbers = each.numbers[rows]
    if each.counted is not None and not (counted := each.counted[rows]).all():
        numbers, groups = numbers[counted], groups[counted]
    sizes = np.bincount(groups, minlength=count) if count > 1 else np.array([len(groups)])
    if each.metric.scale == "share":
        sums, least, noise = np.bincount(groups[numbers], minlength=count), 1, np.zeros(count)
    else:
        sums, least = np.bincount(groups, numbers, count), _LEAST_ROWS
        squares = np.bincount(groups, numbers * numbers, count) - sums**2 / np.maximum(sizes, 1)
        noise = np.sqrt(squares.clip(0)) / np.maximum(sizes, 1)
    return np.where(sizes >= least, [sums / np.maximum(sizes, 1), sizes, noise], np.nan)
