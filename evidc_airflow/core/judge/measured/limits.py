"""The one test: a number fails if it is both unlikely and far enough off to matter."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from evidc_airflow.core import tuning
from evidc_airflow.core.checks import Metric
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.measured.forecast import forecast, incidents, quantile, usual_mean
from evidc_airflow.core.judge.series import Series, SeriesKey

_ERRORS_PER_SIGMA = NormalDist().inv_cdf((1 + tuning.ERROR_QUANTILE) / 2)


class Limits(NamedTuple):
    """For each number, in its own unit. A limit that cannot be set is NaN."""

    expected: Array
    lower: Array
    upper: Array
    is_beyond: Array
    is_unusual: Array
    """Beyond, within only because of a precedent, or let in before there were limits."""
    is_notable: Array
    """Unlikely, but too small a change to fail."""
    was_always_zero: Array


@dataclass(frozen=True)
class Occasion:
    """What is known of a load besides its numbers."""

    slot: int
    sensitivity: str
    is_day: bool = False
    """Whether slots are days since 1970."""


def limits(
    series: Series, keys: Sequence[SeriesKey], metrics: Sequence[Metric], now: Array, at: Occasion
) -> Limits:
    """`now` has three lines: the values, the rows behind each, and their sampling errors."""
    blank = np.full((2, len(keys), 1), np.nan)
    raw, past_rows = series.of(keys) if series.slots else blank
    slots, (value, rows, noise) = np.array(series.slots or [0]), now
    is_share = np.array([m.scale == "share" for m in metrics])
    is_make_up = np.array([m.is_make_up for m in metrics])
    past, loads = _spread_evenly(raw, is_share[:, None]), np.isfinite(raw).sum(axis=1)
    expected, errors = forecast(past, slots, at.slot)
    expected = np.where(is_share, expected.clip(0, math.pi / 2), expected)
    usual = _as_measured(expected, is_share)

    tried = Counter((key.metric, key.segment is None) for key in keys)
    z_of = {
        group: -NormalDist().inv_cdf(tuning.ALARM_CHANCE * tuning.MATTERS[group[0]].budgets / count)
        for group, count in tried.items()
    }
    stretch = tuning.SENSITIVITY[at.sensitivity]
    z = np.array([z_of[key.metric, key.segment is None] for key in keys]) * math.sqrt(stretch)
    rows, all_rows = np.maximum(rows, 1), np.nansum(past_rows, axis=1)
    # Small loads stray further, so errors are compared at the usual size.
    usual_rows = quantile(past_rows, 0.5)
    fewer = np.sqrt(np.maximum(usual_rows / rows, 1))
    errors = errors * np.sqrt(np.minimum(past_rows / usual_rows[:, None], 1))
    error = quantile(abs(errors), tuning.ERROR_QUANTILE) / _ERRORS_PER_SIGMA
    # A number that takes turns between two levels has no tails, whatever its quantile suggests.
    squares = np.nansum(errors**2, axis=1) / np.maximum(np.isfinite(errors).sum(axis=1) - 1, 1)
    error = np.minimum(error, np.sqrt(squares))
    by_error = z * tuning.HEAVY_TAILS * error * (1 + tuning.LEAST_LOADS / np.maximum(loads, 1))
    always_zero = is_share & (np.nansum(raw, axis=1) == 0)
    changes = [_change(key) for key in keys]
    by_luck = (np.nansum(raw * past_rows, axis=1) + 1) * rows / np.maximum(all_rows, 1)
    is_exact = by_luck <= np.where(always_zero, 1 / tuning.EXACT_EVIDENCE, tuning.RARE_ROW)
    is_exact &= np.array([change.may_be_exact for change in changes])
    # Two weeks show what weekends do to a load.
    is_young = is_make_up & (np.minimum(loads, series.real_loads) < tuning.YOUNG_LOADS)
    factor = np.log([change.factor for change in changes]) * (1 + is_young)
    points = np.array(
        [max(c.points, (c.rows + 0.5) / n) for c, n in zip(changes, rows, strict=True)]
    )
    is_log = np.array([m.scale == "log" for m in metrics])
    is_level = is_log & ~np.array([m.counts_rows for m in metrics])
    least_loads = np.where(is_log, tuning.FEW_LOADS, tuning.LEAST_LOADS)
    was_unusual = np.array([key in series.unusual for key in keys])
    seen = _spread_evenly(value, is_share)
    slips = _spread_evenly(np.array([change.points for change in changes]), True)

    ends, (beyond, unusual, notable) = [], np.zeros((3, len(keys)), np.bool_)
    for sign, side in ((-1, "down"), (1, "up")):
        rate = usual if sign < 0 else np.maximum(usual, usual_mean(raw))
        by_chance = chance_limit(rate, np.maximum(all_rows, 2), rows, z * z / 2, sign, is_share)
        by_chance = np.where(is_share, abs(_spread_evenly(by_chance, True) - expected), z * noise)
        recurring = tuning.BEYOND_PRECEDENT * math.sqrt(stretch) * _recurring(sign * errors)
        unlikely = np.fmax(np.fmax(by_error, recurring) * fewer, by_chance)
        moved = np.where(is_share, _moved_share(usual, sign * factor, sign * points), 0)
        by_ratio = np.where(is_log, factor, abs(usual) * (1 - np.exp(-factor)))
        matters = np.where(is_share, abs(_spread_evenly(moved, True) - expected), by_ratio)
        matters *= stretch
        room = np.where(is_exact, slips, np.fmax(unlikely, matters))
        room *= [change.rise if sign > 0 else 1 for change in changes]
        is_judged = (loads >= least_loads) & np.array([m.sides in (side, "both") for m in metrics])
        room = np.where(is_judged, room, np.nan)
        # A level may go on from where the last load left it, as growth does.
        shift = sign * (_last(past) - expected)
        shift = np.where(was_unusual | (is_level & (shift < room)), shift, 0)
        # One accepted load is only a rough guide to a new share.
        shift = np.where(is_share & (shift > room), shift + room, shift)
        shift = np.fmax(np.fmax(shift, 0), _same_day_of_month(sign * errors, slots, at))
        off = sign * (seen - expected) - 1e-4 * ~is_exact
        beyond |= off > room + shift
        unusual |= off > room
        notable |= is_judged & (off > np.fmax(unlikely, matters / 2) + shift)
        ends.append(_as_measured(expected + sign * (room + shift), is_share))
    notable &= ~is_share | (abs(value - usual) * rows > [change.rows for change in changes])
    unusual |= (loads < least_loads) & (loads > 0)
    usual = np.where(loads >= least_loads, usual, np.nan)
    return Limits(usual, ends[0], ends[1], beyond, unusual, notable & ~beyond, always_zero)


def _change(key: SeriesKey) -> tuning.Change:
    in_segment = tuning.MATTERS_IN_A_SEGMENT.get(key.metric) if key.segment else None
    return in_segment or tuning.MATTERS[key.metric]


def _spread_evenly(values: Array, is_share: Array | bool) -> Array:
    """The arcsine root, in which a share's noise is the same at every level."""
    return np.where(is_share, np.arcsin(np.sqrt(np.clip(values, 0, 1))), values)


def _as_measured(values: Array, is_share: Array) -> Array:
    return np.where(is_share, np.sin(np.clip(values, 0, math.pi / 2)) ** 2, values)


def _moved_share(share: Array, log_odds: Array, points: Array) -> Array:
    """By both a factor of its odds and some points."""
    share = share.clip(0, 1)
    scaled = share * np.exp(log_odds)
    by_odds = scaled / (1 - share + scaled)
    return np.where(abs(by_odds - share) > abs(points), by_odds, share + points)


def chance_limit(
    rate: Array, known_from: Array, rows: Array, surprise: Array, sign: int, is_share: Array
) -> Array:
    """The share that sampling passes with a chance of at most `exp(-surprise)`, after Chernoff."""
    rate = np.where(is_share, rate, 0.5).clip(1 / known_from, 1 - 1 / known_from)
    near, far = rate, np.full(len(rate), (1 + sign) / 2).clip(1e-12, 1 - 1e-12)
    for _ in range(24):
        share = (near + far) / 2
        apart = share * np.log(share / rate) + (1 - share) * np.log((1 - share) / (1 - rate))
        is_likely = rows * apart < surprise
        near, far = np.where(is_likely, share, near), np.where(is_likely, far, share)
    return np.asarray(far)


def _recurring(errors: Array) -> Array:
    """The worst error but for incidents. Bad loads in a row are one incident."""
    errors_or_low = np.nan_to_num(errors, nan=-np.inf)
    padded = np.pad(errors_or_low, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (errors_or_low > padded[:, :-2]) & (errors_or_low >= padded[:, 2:])
    worst_first = -np.sort(-np.where(is_peak, errors_or_low, 0).clip(0), axis=1)
    place = incidents(errors).clip(max=errors.shape[1] - 1)
    return np.asarray(worst_first[np.arange(len(errors)), place])


def _last(past: Array) -> Array:
    return np.asarray(past[np.arange(len(past)), -1 - np.isfinite(past)[:, ::-1].argmax(axis=1)])


def _same_day_of_month(errors: Array, slots: Array, at: Occasion) -> Array:
    """The error that this day has had in every month. At a month's turn, once is enough."""
    days = np.append(slots, at.slot).astype("M8[D]")
    day = (days - days.astype("M8[M]")).astype(int)
    day[(days + 1).astype("M8[M]") > days.astype("M8[M]")] = -1
    is_alike = (day[:-1] == day[-1]) & (slots != at.slot)
    if not at.is_day or is_alike.sum() < (1 if day[-1] <= 0 else 2):
        return np.zeros(len(errors))
    return quantile(errors[:, is_alike], 0)
