"""A learned rule's shares of offending rows against its limit: in words, and as a small chart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH, HEIGHT = 220, 36
_GAP = 8
"""Between the past loads and the load in question."""

Past = Sequence[Sequence[float | None]]
"""`[share, limit]` for each load. For `volume`, `[rows, upper limit, lower limit]`."""


@dataclass(frozen=True)
class Mark:
    """One load, in pixels from the top left."""

    left: float
    width: float
    top: float
    limits: list[float]
    is_judged: bool
    """False for a load that only taught the rule. Today's limit is drawn over it."""
    is_beyond: bool
    title: str


def amount(value: float, kind: str | None) -> str:
    if kind == "volume":
        return f"{value:,.0f}"
    percent = 100 * value
    if 0 < percent < 0.01:
        return "<0.01%"
    return f"{percent:.3g}%" if percent >= 1 else f"{percent:.2g}%"


def usual_and_limit(kind: str | None, usual: float | None, limit: float | None, past: Past) -> str:
    """Empty for an exact rule."""
    if usual is None:
        return ""
    if kind == "volume":
        return _told(f"usually {amount(usual, kind)}", kind, past[-1][1:] if past else [limit])
    return _told(f"usually {'up to ' if usual else ''}{amount(usual, kind)}", kind, [limit])


def marks(
    kind: str | None, past: Past, limit: float | None, load: Sequence[float | None] | None = None
) -> list[Mark]:
    """A bar for each past load and, set apart, one for `load`."""
    loads = [*past, load] if load else list(past)
    # Shares are drawn by their square root, or one failed load would flatten all the others.
    scale = float if kind == "volume" else math.sqrt
    most = scale(max(value or 0 for values in (*loads, [limit]) for value in values)) or 1
    width = min((WIDTH - _GAP) / max(len(loads), 1), 16)

    def down(value: float) -> float:
        return round(HEIGHT - 1 - scale(max(value, 0)) / most * (HEIGHT - 2), 1)

    drawn, today = [], [] if limit is None else [limit]
    for place, (share, *limits) in enumerate(loads):
        value, is_past = share or 0, place < len(past)
        upper, lower, *_ = *limits, None, None
        own = [end for end in limits if end is not None]
        drawn.append(
            Mark(
                left=round(place * width + (0 if is_past else _GAP), 1),
                width=round(width, 1),
                top=down(value),
                limits=[down(end) for end in own or today],
                is_judged=bool(own),
                is_beyond=(upper is not None and value > upper) or value < (lower or 0),
                title=_told(amount(value, kind), kind, limits),
            )
        )
    return drawn


def _told(value: str, kind: str | None, limits: Sequence[float | None]) -> str:
    known = sorted(limit for limit in limits if limit is not None)
    text = f"{value} rows" if kind == "volume" else value
    if len(known) == 1 and limits[0] is None:
        return f"{text}, lower limit {amount(known[0], kind)}"
    return f"{text}, limit {' to '.join(amount(n, kind) for n in known)}" if known else text
