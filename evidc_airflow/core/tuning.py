"""The numbers that were tuned on data, each with its reason. docs/how-it-decides.md has the method.

Bounds on time and memory are not here. They stand beside the code that they bound.
"""

from typing import NamedTuple

# Loads

LOAD_ROWS = 10
"""A cursor tells loads apart if its usual value or day has so many rows."""
REGULAR = 0.9
"""The share of a cursor's steps, or of a weekday's loads, that must agree to make a rhythm."""
STRAY_STEPS = 366
"""A cursor value so many steps from every load is a mistake. No outage lasts a year."""
WHOLE_LOAD = 0.8
"""A load that had less of its rows when a run first saw it came in parts."""
CORRECTION_ROWS, CORRECTION_SHARE = 5, 0.05
"""So few rows, if so little of a usual load, are a correction or the first of the next load."""

# Forecasts

PAST_LOADS = 70
"""Ten weeks of days, in which the first of the month comes twice."""
LEAST_LOADS, FEW_LOADS, YOUNG_LOADS = 3, 5, 14
"""So many show a usual share, a usual level, and a weekend."""
RECENT_LOADS = 5
"""The short median. Two bad loads do not move it."""
ERROR_QUANTILE = 0.8
"""A forecast is rated by this error, which a fifth of bad loads does not move."""
CLEARLY_BETTER = 0.8
"""How much of a simpler forecast's error a nimbler one may have. The simple one resists creep."""
LOADS_PER_INCIDENT = 40
"""The past may hold one incident, and one more in so many loads. What comes oftener is usual."""

# The test

ALARM_CHANCE = 0.001
"""The chance of a false alarm by luck that all numbers of one metric share, in one load."""
HEAVY_TAILS = 1.2
"""Real loads stray further than a normal distribution does."""
BEYOND_PRECEDENT = 1.3
"""How far a number must pass the extremes that recur."""
EXACT_EVIDENCE = 3
"""A number that was zero in so many loads' worth of rows fails on one row, if its metric may."""
RARE_ROW = 0.02
"""So does one that has seldom counted a row, in a load so small that this is the chance of any."""
LIKE_SIZE = 3
"""A load so many times smaller than usual, such as a night's hour, has another make-up."""
UNLIKE_NOISE = 0.6
"""How much the levels of such a load may differ by chance, as the logarithm of a ratio."""
SENSITIVITY = {"low": 1.5, "normal": 1.0, "high": 0.7}
"""Stretches the least change that matters. The limits of chance move by its root, as the odds of
a false alarm change fast with them."""


class Change(NamedTuple):
    """The least change that matters. For a share, the factor is of its odds."""

    factor: float
    points: float = 0.0
    rows: int = 2
    """So many offending rows are never enough, unless the number is exact."""
    may_be_exact: bool = False
    budgets: float = 1
    """Its share of false alarms, in `ALARM_CHANCE`."""
    rise: float = 1
    """How many times further it may rise than fall."""


_ERRORS, _SOME, _MANY = Change(2, 0.01), Change(2, 0.04), Change(3, 0.15, rows=5)
_MUCH, _HALF = _MANY._replace(points=0.3), _MANY._replace(points=0.5)
_FIRST = _ERRORS._replace(points=0, rows=0, may_be_exact=True)
MATTERS = {
    # Evidence of a fault in itself.
    "wrong type": _FIRST,
    "misspelt": _FIRST,
    "respelt": _FIRST,
    # Every format has its rare exceptions, so among 500 values one is no news.
    "new form": _FIRST._replace(points=0.002),
    "unmatched": _FIRST,
    "twice": _FIRST,
    "overlap": _FIRST,
    "variant": _ERRORS,
    "conflicts": _ERRORS,
    "copies": _ERRORS,
    # Healthy data has a few of these.
    "nulls": _SOME,
    "out of order": _SOME,
    "stray": _SOME,
    "lost": _SOME,
    "far": _SOME,
    "absurd": _SOME,
    # A launch or a campaign moves these.
    "new values": _MUCH,
    "placeholders": _MANY,
    "negative": _MANY,
    "whole": _MANY,
    "off level": _MANY,
    "fallen": _MANY,
    "changed": _MANY,
    "lost in a load": _MUCH,
    "changed in a load": _HALF,
    "unchanged": _HALF,
    "commonest": Change(30, 0.1),
    "segment": Change(4, 0.01),
    # The nearest change of unit that is common is miles to kilometres, 1.6.
    "size": Change(1.4),
    "length": Change(1.1),
    "relation": Change(4),
    # Missing rows are the commonest fault, and only this one number shows them.
    "rows": Change(1.5, budgets=5, rise=1.6),
    # With no cursor to say so, a run may cover a quiet night or a weekend.
    "rows in a run": Change(2.5),
}
MATTERS_IN_A_SEGMENT = {"size": Change(4), "nulls": Change(10, 0.5)}
"""One segment moves further than the whole table."""

# Proposing rules

MIN_ROWS = 100
"""Fewer rows show nothing that will last."""
ESTABLISHED = 3
"""What came so often, such as a value in rows or a constant in loads, is no slip."""
MANY_VALUES = 10
"""A column with more values is a measure or a name, and no short list of states."""
SLIPS = 0.01
"""The exceptions that any rule may have."""
ERRORS = 0.03
"""The exceptions that a rule may have where they can be told from its natural scatter."""
FEW = 0.05
"""The share of a column that is its tail, or of an identifier's rows that repeat one."""
MOST = 0.75
"""The share of the rows or of the votes that speaks for all."""
STRONG = 0.8
"""A correlation, an agreement of pairs or an overlap of rows that shows a common cause."""
MIN_GAIN = 0.6
"""How much of what chance leaves open a column must settle to determine another. For time, half."""
VALUES_PER_FORM = 30
"""With fewer values of each pattern, a new pattern is no surprise."""
LETTERS_PER_SLIP = 9
"""A long text may have a wrong letter in so many, and still be a misspelling."""
MOVES, ABSURD_SPANS = 10, 10_000
"""In spans of the usual range: the room for a column that moves with time, and for any value."""
SEGMENT_SHARE = 0.03
"""A value with less of a load is too small to miss."""
SEGMENT_LOADS = 0.85
"""The share of the loads that a segment must come in."""
MIN_RELATION = 4.0
"""Two columns go together if one load shows it by so many times its noise."""
NEARLY_HOLDS = 0.15
"""A pair rule with more exceptions is not a rule."""
OUTVOTED = 3
"""The most old rows that one load can outvote. A stale lookup could outnumber any more."""

# Exact rules

PROMOTE_AT, DEMOTE_BELOW = 30.0, 15.0
"""The conflicts that chance would have caused. The gap keeps a rule from flapping."""
MAX_PREDICATES = 3
"""Longer rules that hold exactly nearly always do so by accident."""
PROSE_KEY_ROWS = 5000
"""Text with spaces, such as a name, is often unique by luck in fewer rows."""
UNIQUE_BY_DESIGN = 7.0
"""Where chance would have caused so many repeats, it does not explain their absence."""
ACCIDENT_ROWS = 2
"""So few rows only warn under a rule that may have held by accident, or by their spelling."""
CHANGED_KEYS = 0.1
"""Beyond one key, the share of a load's keys whose lookup may change at once."""
