"""Loads with far fewer or more rows than usual. Its numbers are rows, not shares."""

import math
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import MAX_LOADS, Observation, Profile, State
from evidc_airflow.core.judge.profiles.values import Values
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import LearnedRule, Rule

VOLUME = LearnedRule("volume")
_MIN_LOADS = 5
_MIN_BATCH_ROWS = 10
_FACTOR = 2.5
_FEW_ROWS, _FEW_SHARE = 20, 0.06


class Volume(Check):
    """Slices of the history say nothing of volume, so only batches and real runs count.

    One run may cover several loads. Where the cursor tells them apart, their mean size is
    judged. Where it does not, no run is too large.
    """

    kind, margin = "volume", 0.0

    def propose(self, past: Past) -> Iterator[Rule]:
        yield VOLUME

    def replay(self, rule: Rule, past: Past) -> Profile:
        settings = past.settings
        sizes = np.diff([*past.batch_starts, past.rows])
        state: dict[str, Any] = {"cursor": settings.cursor, "top": None, "batches": False}
        if settings.cursor and not (settings.where or settings.staging_table):
            state["top"] = _top(past.column(settings.cursor))
        if len(sizes) < 2 or np.median(sizes) < _MIN_BATCH_ROWS:
            return Profile(state)
        # A run may take many values of a cursor such as a date, but seldom a part of one.
        rows = [round(size * past.scale) for size in sizes[-MAX_LOADS:].tolist()]
        loads = tuple(Observation(size, 1, size) for size in rows if _is_load(size, median(rows)))
        return Profile(state | {"batches": True}, loads)

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        """The rows of the run that are not late, with one trial for each load among them."""
        sizes = self._sizes(state, load)
        return Measure(int(sizes.sum()), len(sizes))

    def _sizes(self, state: State, load: LoadView) -> Array:
        if state["cursor"] is None or not (values := load.column(state["cursor"])).filled:
            return np.array([load.rows])
        present, counts = values.counted
        top, is_text = state["top"], values.distinct.family == "text"
        if top is not None and isinstance(top, str) == is_text:
            counts = counts[_places(values)[present] > top]
        return counts if state["batches"] or not len(counts) else counts.sum(keepdims=True)

    def learn(self, rule: Rule, state: State, load: LoadView, accepted: bool) -> State:
        if state["top"] is None or (top := _top(load.column(state["cursor"]))) is None:
            return state
        return {**state, "top": max(top, state["top"]) if type(top) is type(state["top"]) else top}

    def is_worth_keeping(self, profile: Profile) -> bool:
        return True

    def can_fail(self, profile: Profile) -> bool:
        return len(profile.loads) >= _MIN_LOADS

    def usual(self, profile: Profile) -> float:
        return median([load.share for load in profile.loads] or [0])

    def bounds(self, profile: Profile) -> tuple[float, float]:
        """The fewest rows that a run may have, and the most that one load may."""
        if not self.can_fail(profile):
            return 0, math.inf
        sizes = [load.share for load in profile.loads]
        fewest, usual, most = min(sizes), median(sizes), max(sizes)
        low = min(fewest / max(math.sqrt(usual / fewest), 1.6), usual / _FACTOR)
        high = most * max(most / usual, _FACTOR)
        is_told_apart = profile.state["batches"]
        return max(low - 2 * math.sqrt(low), 0), high + 4 * math.sqrt(
            high
        ) if is_told_apart else math.inf

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        low, high = self.bounds(profile)
        return round(high if found.share > high else low)

    def is_beyond(self, profile: Profile, found: Measure, limit: float) -> bool:
        low, high = self.bounds(profile)
        return found.offending < low or found.share > high

    def is_telling(self, profile: Profile, found: Measure) -> bool:
        return _is_load(found.offending, self.usual(profile))

    def sentence(self, rule: Rule, profile: Profile, found: Measure) -> str:
        sizes = [load.share for load in profile.loads]
        subject = "This load has" if found.trials == 1 else f"These {found.trials:,} loads average"
        return f"{subject} {found.share:,.0f} rows; usually {min(sizes):,.0f} to {max(sizes):,.0f}."


def _is_load(rows: float, usual: float) -> bool:
    """A few rows are a correction."""
    return rows > min(_FEW_ROWS, _FEW_SHARE * usual)


def _places(values: Values) -> Array:
    """A cursor's distinct values in a form that JSON holds and that sorts as they do."""
    if values.distinct.family == "text":
        return np.array(values.distinct.array.to_pylist(), object)
    is_ordered = values.distinct.family in ("number", "moment", "time", "interval")
    return values.distinct.numbers if is_ordered else np.full(len(values.distinct), np.nan)


def _top(values: Values) -> float | str | None:
    """The watermark, in effect."""
    places = _places(values)[values.counted[0]].tolist() if values.filled else []
    top = max(places, default=None)
    return top if isinstance(top, str) or (top is not None and math.isfinite(top)) else None
