"""What a learned rule measures, in words: a share of the rows, or a number of another unit."""

from collections.abc import Sequence
from dataclasses import dataclass

StoredShares = Sequence[Sequence[float | None]]
"""`evidc_rules.shares`: `[value, upper limit]` for each load, with a lower limit if it has one."""


@dataclass(frozen=True)
class Point:
    """One load's number, and the band that it was held to."""

    observed: float
    upper: float | None = None
    lower: float | None = None
    expected: float | None = None
    label: str | None = None

    @property
    def is_beyond(self) -> bool:
        is_above = self.upper is not None and self.observed > self.upper
        return is_above or (self.lower is not None and self.observed < self.lower)


def points_of(past: StoredShares) -> list[Point]:
    return [Point(value or 0, upper, next(iter(lower), None)) for value, upper, *lower in past]


def amount(value: float, kind: str | None) -> str:
    if kind == "volume":
        return f"{value:,.0f}"
    if kind == "number":
        return f"{float(f'{value:.3g}'):,g}"
    percent = 100 * value
    if 0 < percent < 0.01:
        return "<0.01%"
    return f"{percent:.3g}%" if percent >= 1 else f"{percent:.2g}%"


def in_words(point: Point, kind: str | None) -> str:
    """Such as "30 rows, expected 200, limit 150 to 260"."""
    words = [amount(point.observed, kind) + " rows" * (kind == "volume")]
    if point.expected is not None:
        words.append(f"expected {amount(point.expected, kind)}")
    if ends := [amount(end, kind) for end in (point.lower, point.upper) if end is not None]:
        words.append(f"{'lower ' * (point.upper is None)}limit {' to '.join(ends)}")
    return ", ".join(words)


def usual_and_limit(
    kind: str | None, usual: float | None, limit: float | None, past: StoredShares
) -> str:
    """Empty for an exact rule."""
    if usual is None:
        return ""
    if past and len(past[-1]) > 2:
        return f"usually {in_words(Point(usual, past[-1][1], past[-1][2]), kind)}"
    return f"usually {in_words(Point(usual, limit), kind)}"
