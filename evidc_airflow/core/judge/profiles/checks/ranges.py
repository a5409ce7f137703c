"""Numbers and times far from their usual range, as after a change of unit."""

import math
from collections.abc import Iterator
from statistics import median

import numpy as np

from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import MAX_LOADS, State
from evidc_airflow.core.judge.profiles.values import Values
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import LearnedRule, Rule

_TAIL = 0.05
_YEAR = 366 * 86_400
_LONGEST_CYCLE = 366
"""Whole numbers up to here may be parts of a calendar, which start again."""


class InRange(Check):
    kind, margin, needs_warm_up = "ranges", 0.6, True
    families = ("number", "moment", "time", "interval")

    def propose(self, past: Past) -> Iterator[Rule]:
        return (
            LearnedRule("in_range", name) for name in past.names("number", "moment", "interval")
        )

    def start(self, rule: Rule, past: Past) -> State:
        values = past.column(rule.columns[0])
        is_counter = values.distinct.is_whole and len(values.distinct) > 0.99 * values.filled
        moves = is_counter or past.follows_time(rule.columns[0])
        return {"bounds": [], "moves": bool(moves)}

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        values = load.column(rule.columns[0])
        if not values.filled or not (allowed := _allowed(state, values)):
            return Measure(0, 0)
        present, counts = values.counted
        numbers = values.distinct.numbers[present]
        is_far = (numbers < allowed[0]) | (numbers > allowed[1])
        # Zero is zero in every unit, so it would only water the share down.
        trials = values.filled - int(counts[(numbers == 0) & ~is_far].sum())
        return Measure.of(values.rows_with(present[is_far]), trials, values=int(is_far.sum()))

    def learn(self, rule: Rule, state: State, load: LoadView, accepted: bool) -> State:
        values = load.column(rule.columns[0])
        if not values.filled:
            return state
        present, counts = values.counted
        numbers = values.distinct.numbers[present]
        usable = np.isfinite(numbers) & (numbers != 0)
        ends = [0.0] if (numbers == 0).any() else []
        if usable.any():
            rows = np.cumsum(counts[usable])
            places = np.searchsorted(rows, [_TAIL * rows[-1], (1 - _TAIL) * rows[-1]])
            ends += numbers[usable][places].tolist()
        if not ends:
            return state
        bounds = _rounded(min(ends), max(ends), values.distinct.family == "moment")
        return {**state, "bounds": [*state["bounds"], bounds][-MAX_LOADS:]}

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` is far from its usual range in {share} of this load"


def _allowed(state: State, values: Values) -> tuple[float, float] | None:
    if not (bounds := state["bounds"]):
        return None
    low, high = min(low for low, _ in bounds), max(high for _, high in bounds)
    span, size, is_whole = high - low, max(abs(low), abs(high)), values.distinct.is_whole
    if values.distinct.family == "moment":
        return low - max(2 * span, 10 * _YEAR), high + max(10 * span, 10 * _YEAR)
    if not size:  # Zeros have no scale.
        return None
    moves = state["moves"] or 2 * median(b - a for a, b in bounds) < span
    if moves or (len(set(map(tuple, bounds))) == 1 and 5 * span <= size):
        room = max(10 * span, 5 * size, 12 if is_whole else 0)
        may_restart = is_whole and (low <= _LONGEST_CYCLE or (state["moves"] and 10 * span > size))
        if is_whole and low == 1:  # as a month or a day does, and never at 0
            return 0.5, high + room
        return low / 10 if low > 0 and not may_restart else low - room, high + room
    room = max(span, 2 if is_whole else 0)
    return max(low - room, low / 10) if low > (10 if is_whole else 0) else low - room, high + room


def _rounded(low: float, high: float, is_moment: bool) -> list[float]:
    """Outward and to two digits of the range, so that no row's value is kept."""
    if not (size := (high - low) or abs(high)):
        return [0.0, 0.0]
    if not 1e-300 < size < 1e300:
        return [max(low, -1e300), min(high, 1e300)]
    step = 30 * 86_400 if is_moment else 10.0 ** (math.floor(math.log10(size)) - 1)
    return [float(f"{n * step:.15g}") for n in (math.floor(low / step), math.ceil(high / step))]
