"""Numbers and times far from their usual range."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import Values
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.rules.names import quoted
from evidc_airflow.core.tables import family
from evidc_airflow.core.tuning import ABSURD_SPANS, FEW, LIKE_SIZE, MOVES, PAST_LOADS, SLIPS

_DAY = 86_400
_LONGEST_CYCLE = 31
_YEARS = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")

FAR = Metric("far", "{0} is far from its usual range in {seen} of the rows")
ABSURD = Metric("absurd", "{0} has a value of an absurd size", names_first=True)

Bounds = Sequence[Sequence[float]]


class InRange(Check):
    kind, metrics, needs_warm_up = "ranges", (FAR, ABSURD), True
    families = ("number", "moment", "time", "interval")

    def propose(self, past: Loads) -> Iterator[Rule]:
        names = past.names("number", "moment", "interval")
        return (LearnedRule("in_range", name) for name in names)

    def start(self, rule: Rule, past: Loads) -> Facts:
        values = past.column(rule.columns[0])
        is_counter = values.distinct.is_whole and len(values.distinct) > (1 - SLIPS) * values.filled
        moves = is_counter or len(values.distinct) < 2 or past.follows_time(rule.columns[0])
        return {"bounds": [], "moves": bool(moves), "rows": float(past.sizes.mean()) * past.scale}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        column, bounds = loads.column(rule.columns[0]), list(facts["bounds"])
        far, absurd, counted = np.zeros((3, loads.rows), np.bool_)
        for rows in loads.slices:
            if not (values := column[rows]).filled:
                continue
            if bounds:
                kind = values.distinct.family, values.distinct.is_whole
                low, high, room = _usual(bounds[-PAST_LOADS:], facts["moves"], *kind)
                if facts["moves"]:  # A counter goes further in a larger load.
                    room *= max(len(values.codes) * loads.scale / facts["rows"] / LIKE_SIZE, 1)
                numbers = values.numbers
                far[rows] = (numbers < low - room) | (numbers > high + room)
                absurd[rows] = abs(numbers) > ABSURD_SPANS * (max(abs(low), abs(high)) + room)
                counted[rows] = (values.codes >= 0) & (room < math.inf)
            if len(loads) > 1:
                bounds += _bounds(values)
        yield Measure(FAR, far, counted)
        yield Measure(ABSURD, absurd, counted)

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        column = loads.column(rule.columns[0])
        added = [ends for rows in loads.slices for ends in _bounds(column[rows])]
        return {**facts, "bounds": [*facts["bounds"], *added][-PAST_LOADS:]}


def as_declared(column: str, type_: pa.DataType, facts: Facts) -> Rule | None:
    """The rule that a row breaks if it is far from the usual range. None if there is no range."""
    if not facts["bounds"] or (kind := family(type_)) not in ("number", "moment", "interval"):
        return None
    is_whole = pa.types.is_integer(type_) or getattr(type_, "scale", 1) == 0
    low, high, room = _usual(facts["bounds"], facts["moves"], kind, is_whole)
    if not math.isfinite(high - low + 2 * room):
        return None
    ends = low - room, high + room
    if kind == "moment":
        days = np.array(ends).astype("datetime64[s]").astype("datetime64[D]").clip(*_YEARS)
        first, last = (f"'{day}'" for day in days)
    else:
        first, last = (
            f"'{end:.0f} seconds'" if kind == "interval" else f"{end:.15g}" for end in ends
        )
    return Rule.parse(f"between({quoted(column)}, {first}, {last})")


def _usual(
    bounds: Bounds, moves: bool, kind: str | None, is_whole: bool
) -> tuple[float, float, float]:
    """The range, and the room beyond it. Of the loads before the last, no single one widens it."""
    lows, highs = sorted(low for low, _ in bounds), sorted(high for _, high in bounds)
    low, high = min(lows[:2][-1], bounds[-1][0]), max(highs[-2:][0], bounds[-1][1])
    span, size = high - low, max(abs(low), abs(high))
    if kind == "moment":
        return low, high, MOVES * max(span / 2, 366 * _DAY)
    if not size:  # Zeros have no scale.
        return low, high, math.inf
    if moves:
        cycle = _LONGEST_CYCLE if is_whole else 0
        return low, high, max(MOVES * span, MOVES * size / 2, cycle)
    return low, high, max(span, size / 2, 2 if is_whole else 0)


def _bounds(values: Values) -> list[list[float]]:
    """Outward and to two digits of the range, so that no row's value is kept."""
    present, counts = values.counted
    numbers = values.distinct.numbers[present] if len(present) else np.empty(0)
    usable = np.isfinite(numbers) & (numbers != 0)
    ends = [0.0] if (numbers == 0).any() else []
    if usable.any():
        rows = np.cumsum(counts[usable])
        places = np.searchsorted(rows, [FEW * rows[-1], (1 - FEW) * rows[-1]])
        ends += numbers[usable][places].tolist()
    if not ends:
        return []
    low, high = max(min(ends), -1e300), min(max(ends), 1e300)
    if not 1e-300 < (size := (high - low) or abs(high)) < 1e300:
        return [[low, high]]
    is_moment = values.distinct.family == "moment"
    step = 30 * _DAY if is_moment else 10.0 ** (math.floor(math.log10(size)) - 1)
    return [[float(f"{n * step:.15g}") for n in (math.floor(low / step), math.ceil(high / step))]]
