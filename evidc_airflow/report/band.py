"""The geometry of a metric's chart: its value in each load, inside the band of its limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from evidc_airflow.report.shares import Point

_MARGIN = 6
_LABEL_HEIGHT = 12


@dataclass(frozen=True)
class Mark:
    """One load, in pixels from the top left."""

    point: Point
    x: float
    y: float
    band: tuple[float, float] | None
    """Top and bottom. None for a load that only taught the rule."""


@dataclass(frozen=True)
class BandChart:
    marks: list[Mark]
    step: float
    ticks: list[tuple[float, float]]
    """The heights and values to label."""


def draw_band(points: Sequence[Point], width: int, height: int, chosen: int = -1) -> BandChart:
    """The ticks are the `chosen` load's value and limits."""
    values = [v for p in points for v in (p.observed, p.lower, p.upper) if v is not None]
    middle = median(point.observed for point in points)
    limits = [abs(end - middle) for p in points for end in (p.lower, p.upper) if end is not None]
    unit = median(limits or [0]) or max(abs(value - middle) for value in values) or 1

    # Linear within the band and logarithmic beyond it, or one wild load would flatten the rest.
    def scaled(value: float) -> float:
        return math.asinh((value - middle) / unit)

    low, high = scaled(min(values)), scaled(max(values))

    def down(value: float) -> float:
        share = (scaled(value) - low) / (high - low) if high > low else 0
        return round(height - _MARGIN - share * (height - 2 * _MARGIN), 1)

    def band(point: Point) -> tuple[float, float] | None:
        top = 0 if point.upper is None else down(point.upper)
        bottom = height if point.lower is None else down(point.lower)
        return None if point.upper is point.lower is None else (top, bottom)

    step = width / len(points)
    marks = [
        Mark(point, round((place + 0.5) * step, 1), down(point.observed), band(point))
        for place, point in enumerate(points)
    ]
    ticks: list[tuple[float, float]] = []
    for value in (points[chosen].observed, points[chosen].upper, points[chosen].lower, middle):
        if value is not None and all(abs(down(value) - y) >= _LABEL_HEIGHT for y, _ in ticks):
            ticks.append((down(value), value))
    return BandChart(marks, step, ticks)
