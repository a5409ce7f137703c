"""The one test: is a share beyond both what past loads showed and what chance allows?"""

import math
from functools import lru_cache
from statistics import median

from evidc_airflow.core.judge.profiles.profile import Observation

BUDGET = 0.01
"""The chance of a false alarm by luck of the draw that all of a table's rules may add up to."""
_RECENT_LOADS, _SPREADS = 10, 1.25


def surprise_for(rules: int) -> float:
    """The log of the odds against a share that is to fail one of so many rules."""
    return math.log(max(rules, 10) / BUDGET)


@lru_cache(maxsize=1024)
def usual(loads: tuple[Observation, ...]) -> float:
    """The highest share of past loads, but for what is only the luck of a small one."""
    trials = sum(load.trials for load in loads)
    pooled = sum(load.offending for load in loads) / max(trials, 1)
    shares = ((load.share, load.trials) for load in loads if load.is_telling)
    lucky = (share - math.sqrt(share * (1 - share) / size) for share, size in shares)
    return max([pooled, *lucky])


@lru_cache(maxsize=1024)
def ceiling(loads: tuple[Observation, ...], margin: float) -> float:
    """The highest rate at which healthy rows may offend.

    It lies above the highest recent share by the spread of the others and a margin, and above
    every older share. These are angles (the arcsine transform), on which a step means as
    much near 0 as near a half.
    """
    if not (trials := sum(load.trials for load in loads)):
        return 1.0
    recent = loads[-_RECENT_LOADS:]
    shares = sorted(load.share for load in recent if load.is_telling) or [0.0]
    spread = _angle(min(shares[-2:][0], usual(recent))) - _angle(median(shares))
    top, ever = (_angle(max(usual(some), 0.5 / trials)) for some in (recent, loads))
    highest = max(top + max(_SPREADS * spread, 0) + margin, ever + margin / 2)
    return math.sin(min(highest, math.pi) / 2) ** 2


def limit(rate: float, trials: float, surprise: float) -> float:
    """The share that so many trials at that rate exceed with those odds, by Chernoff's bound."""
    if rate >= 1 or trials * -math.log(rate) <= surprise:
        return 1.0
    low, high = rate, 1.0
    for _ in range(16):
        share = (low + high) / 2
        gap = share * math.log(share / rate) + (1 - share) * math.log((1 - share) / (1 - rate))
        low, high = (share, high) if trials * gap < surprise else (low, share)
    return low


def percent(share: float) -> str:
    """Two digits, and never rounded to 0% or 100%."""
    if 0.99 < share < 1:
        return f"{math.floor(share * 1000) / 10:g}%"
    return f"{float(f'{100 * share:.2g}'):.10f}".rstrip("0").rstrip(".") + "%"


def rounded_up(share: float) -> float:
    """To one digit below a tenth, and otherwise to a whole percent."""
    step = min(10.0 ** math.floor(math.log10(share)), 0.01)
    return min((math.floor(share / step) + 1) * step, 1.0)


def _angle(share: float) -> float:
    return 2 * math.asin(math.sqrt(min(max(share, 0), 1)))
