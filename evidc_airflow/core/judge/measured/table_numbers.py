"""Judging the numbers of the table as a whole, which come from the timeline of loads."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evidc_airflow.core.checks import Metric, table
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.loads.cutting import MAX_PARTS, new_loads
from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.judge.measured.judging import Judge
from evidc_airflow.core.judge.measured.measuring import Subject
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.judge.series import Series
from evidc_airflow.core.rules import LearnedRule
from evidc_airflow.core.tuning import (
    CORRECTION_ROWS,
    CORRECTION_SHARE,
    LEAST_LOADS,
    LOAD_ROWS,
    MIN_ROWS,
    MOST,
    YOUNG_LOADS,
)

VOLUME, _RUN_VOLUME = Subject(table.VOLUME, table.ROWS), Subject(table.VOLUME, table.RUN_ROWS)


def volume_cells(rows: Array) -> Array:
    """Counts vary at least as those of chance events do."""
    return np.array([np.log1p(rows), np.ones(len(rows)), 1 / np.sqrt(np.maximum(rows, 1))])


def judge_volumes(
    judge: Judge, series: Series, before: Timeline, timeline: Timeline, new: RunRows
) -> tuple[Series, Timeline]:
    """The size of each new load, of each usual one that was skipped, and of one that has closed."""
    rhythm, pace, settings = before.rhythm, timeline.pace, new.settings
    if not (rhythm and pace and before.pace and before.numbers and table.VOLUME in judge.entries):
        return series, timeline
    fresh, last = new_loads(new.cut.came, before), before.numbers[-1]
    if not fresh or fresh[-1] not in {part.number for part in new.cut.parts}:
        return series, timeline
    usual = math.expm1(np.median(past)) if len(past := _past(series, VOLUME)) else 0

    def judged(rows: int, slot: int, label: str | None, may_fail: bool = True) -> Series:
        now, known = volume_cells(np.array([rows])), len(judge.deviations)
        now[2] = 1 / math.sqrt(max(usual, 1))
        longer = judge.judge(series, [VOLUME], now, slot, label=label, is_day=pace.is_daily)
        if not may_fail:
            judge.deviations[known:] = [
                replace(number, is_beyond=False) for number in judge.deviations[known:]
            ]
        return longer

    closing = [last] * (before.is_open or timeline.comes_in_parts)
    for number in closing + fresh[-MAX_PARTS:]:
        rows = timeline.count_of(number)
        slot = int(pace.slots(np.array([number]))[0]) if pace.is_regular else series.next_slot
        if number == last:
            series = series.without_last(slot - (not pace.is_regular and not before.is_open))
        is_few = rows <= min(CORRECTION_ROWS, CORRECTION_SHARE * usual)
        if number == fresh[-1] and rows < usual and (timeline.comes_in_parts or is_few):
            timeline = replace(timeline, is_open=True)
            if not timeline.comes_in_parts:
                judged(rows, slot, rhythm.label(number), may_fail=False)
        elif not (is_few and len(past) < YOUNG_LOADS):
            series, timeline = (
                judged(rows, slot, rhythm.label(number)),
                replace(timeline, is_open=False),
            )
    if not (settings.where or settings.staging_table) and rhythm.form != "label":
        for slot in before.pace.skipped(np.array(before.numbers), np.array(fresh))[:MAX_PARTS]:
            # A sequence also skips a number after a rollback.
            judged(0, slot, before.pace.label(slot), may_fail=before.pace.is_calendar)
    return series, timeline


def usual_rows(series: Series) -> float:
    """The rows of a usual load, by the most that any number was the mean of."""
    rows = np.nan_to_num(series.cells[1]).max(axis=0, initial=0)
    return float(np.median(rows)) if len(rows) else 0.0


def usual_run_rows(of_runs: Series) -> float:
    """Where runs are the table's loads, and some have shown their size. Otherwise infinite."""
    past = _past(of_runs, _RUN_VOLUME)[-YOUNG_LOADS:]
    return math.expm1(np.median(past)) if len(past) >= LEAST_LOADS else math.inf


def is_often_rewritten(of_runs: Series) -> bool:
    past = _past(of_runs, Subject(table.OLD_ROWS, table.CHANGED))
    return bool(len(past) and past.mean() > 1 / 2)


def _past(series: Series, subject: Subject) -> Array:
    past = series.of([subject.key])[0, 0]
    return np.asarray(past[np.isfinite(past)])


def judge_run(
    judge: Judge,
    series: Series,
    before: Timeline,
    timeline: Timeline,
    new: RunRows,
    rows_before: int,
    is_reshaped: bool,
) -> Series:
    """What the run did to the table: its size, its stray rows, and the old rows that went."""
    found = _RunNumbers(judge, series)
    load, cut = new.load, new.cut
    is_a_load = any(part.is_latest for part in cut.parts) and new.count > CORRECTION_ROWS
    if is_a_load and (not before.rhythm or timeline.comes_in_parts):
        found.add(_RUN_VOLUME, *volume_cells(np.array([new.count]))[:, 0])
    if (cursor := new.settings.cursor) and new.count:
        of = max(np.median(before.counts[-YOUNG_LOADS:]) if before.counts else new.count, 1)
        stray = Subject(LearnedRule("timely", cursor), table.STRAY)
        found.add(
            stray, min(len(cut.strays) / of, 1), of, unless_known=min(len(cut.strays) / of, 1)
        )
    if rows_before >= MIN_ROWS and load.rows and (new.count or load.shrunk):
        _old_rows(found, before, timeline, new, rows_before)
    if is_reshaped:  # New columns may come with every row rewritten.
        found.drop(table.CHANGED, table.CHANGED_IN_A_LOAD)
    series = found.judged()
    judge.deviations = [
        replace(number, rows=cut.strays) if number.subject.metric == table.STRAY else number
        for number in judge.deviations
    ]
    return series


def _old_rows(
    found: "_RunNumbers", before: Timeline, timeline: Timeline, new: RunRows, rows_before: int
) -> None:
    def add(metric: Metric, rows: float, of: float, sure: float | None, label: str | None) -> None:
        share: Callable[[float], float] = lambda count: min(max(count / of, 0), 1)  # noqa: E731
        subject, known = Subject(table.OLD_ROWS, metric), None if sure is None else share(sure)
        found.add(subject, share(rows), of, unless_known=known, label=label)

    load, came = new.load, new.cut.came
    had = np.array(before.counts, np.int64)
    has = np.array([timeline.count_of(number) for number in before.numbers], np.int64)
    again = np.array([came.get(number, 0) for number in before.numbers], np.int64)
    # A rolling window lets about as many of its oldest loads go as have come.
    window = 2 * max(len(new_loads(came, before)), 1) + 1 if before.numbers else 0
    expired = np.cumsum(had > 0) <= window
    expired &= np.append(True, np.cumsum(has)[:-1] == 0)[: len(had)]
    expiry = int((had - has)[expired].clip(0).sum())
    shrink = (rows_before - load.rows - expiry) * load.shrunk
    add(table.LOST, shrink, rows_before, shrink, None)
    add(table.CHANGED, (shrink + new.count) * load.shrunk, rows_before, None, None)
    places = np.flatnonzero(
        ~expired & (had >= max(2 * LOAD_ROWS, np.median(had if len(had) else 0) * (1 - MOST)))
    )
    if before.rhythm and before.can_recount and len(places):
        for metric, rows in (
            (table.LOST_IN_A_LOAD, had - has),
            (table.CHANGED_IN_A_LOAD, had + again - has),
        ):
            worst = places[np.argmax(rows[places] / had[places])]
            # Rows may have moved to a newer load, as a merge moves them, unless the table shrank.
            sure = min(rows[worst], shrink) if metric == table.LOST_IN_A_LOAD else None
            add(metric, rows[worst], had[worst], sure, before.rhythm.label(before.numbers[worst]))


class _RunNumbers:
    def __init__(self, judge: Judge, series: Series) -> None:
        self.judge, self.series = judge, series
        self.lines: dict[Subject, tuple[float, float, float]] = {}
        self.labels: dict[Subject, str | None] = {}
        self.young: dict[Subject, tuple[float, float, float]] = {}

    def add(
        self,
        subject: Subject,
        value: float,
        rows: float,
        noise: float = 0,
        unless_known: float | None = None,
        label: str | None = None,
    ) -> None:
        """Until runs have shown what is usual, `unless_known` is held against none at all."""
        if subject.rule not in self.judge.entries:
            return
        self.lines[subject] = value, rows, noise
        self.labels[subject] = label
        runs = np.isfinite(self.series.of([subject.key])[0]).sum()
        if unless_known is not None and runs < LEAST_LOADS:
            self.young[subject] = unless_known, rows, noise

    def drop(self, *metrics: Metric) -> None:
        self.lines = {s: line for s, line in self.lines.items() if s.metric not in metrics}

    def judged(self) -> Series:
        judge, series, start = self.judge, self.series, len(self.judge.deviations)
        if self.young:
            now = np.array(list(self.young.values())).T
            past = np.repeat(np.array([now[0] * 0, now[1]])[:, :, None], LEAST_LOADS, axis=2)
            clean = Series.blank(range(LEAST_LOADS), True)
            clean = clean.with_lines([subject.key for subject in self.young], past)
            judge.judge(clean, list(self.young), now, LEAST_LOADS)
        if self.lines:
            now = np.array(list(self.lines.values())).T
            series = judge.judge(series, list(self.lines), now, series.next_slot)
        judge.deviations[start:] = [
            replace(number, label=self.labels[number.subject])
            for number in judge.deviations[start:]
        ]
        return series
