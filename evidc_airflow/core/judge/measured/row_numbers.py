"""Judging the numbers that checks measure in the new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from evidc_airflow.core.checks import Facts
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.measured.forecast import quantile
from evidc_airflow.core.judge.measured.judging import Judge
from evidc_airflow.core.judge.measured.measuring import Subject, measure, rows_behind
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.judge.series import Series
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tuning import LIKE_SIZE, LOAD_ROWS, NEARLY_HOLDS, UNLIKE_NOISE


def judge_rows(
    judge: Judge, series: Series, rules: Mapping[Rule, Facts], new: RunRows, usual_rows: float
) -> tuple[Series, dict[Rule, Array]]:
    """Returns the series with the run's loads, and the rows that are most likely errors."""
    numbers, pace = measure(rules, new.loads, rules), new.cut.timeline.pace
    cells, subjects = numbers.cells(len(new.loads)), numbers.subjects
    is_make_up = np.array([subject.metric.is_make_up for subject in subjects], np.bool_)
    is_level = np.array([subject.metric.scale == "log" for subject in subjects], np.bool_)
    for place, part in enumerate(new.cut.parts):
        now = cells[:, :, place].copy()
        if part.is_late or part.rows * LIKE_SIZE < usual_rows:
            now[0, is_make_up & ~(is_level & (part.rows >= 2 * LOAD_ROWS))] = np.nan
            now[2] = np.where(is_level, np.maximum(now[2], UNLIKE_NOISE), now[2])
        if part.is_late:  # Rows are corrected for a reason, which any common trait may go with.
            now[0, _are_common(series, subjects)] = np.nan
        slot, is_day = series.next_slot, False
        if pace and pace.is_regular and part.number is not None:
            slot, is_day = int(pace.slots(np.array([part.number]))[0]), pace.is_daily
        is_typical = part.is_latest and part.rows >= min(2 * LOAD_ROWS, usual_rows / LIKE_SIZE)
        series = judge.judge(
            series, subjects, now, slot, label=part.label, part=place, is_day=is_day,
            is_typical=is_typical,
        )  # fmt: skip

    @cache
    def behind(subject: Subject) -> Array:
        return np.flatnonzero(rows_behind(subject, rules, new.loads))

    for place, number in enumerate(judge.deviations):
        metric = number.subject.metric
        is_of_rows = number.is_high if metric.scale == "share" else metric.scale == "log"
        if number.part is not None and is_of_rows and (number.is_beyond or metric.names_first):
            rows = behind(number.subject)
            rows = rows[new.loads.load_of[rows] == number.part]
            is_late = new.cut.parts[number.part].is_late
            judge.deviations[place] = replace(number, rows=rows, is_late=is_late)
    return series, numbers.wrong


def _are_common(series: Series, subjects: Sequence[Subject]) -> Array:
    if not series.slots:
        return np.zeros(len(subjects), np.bool_)
    return quantile(series.of([subject.key for subject in subjects])[0], 0.5) > NEARLY_HOLDS
