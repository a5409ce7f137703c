"""The next value of many series at once, and how wrong such a forecast has been."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tuning import CLEARLY_BETTER, LOADS_PER_INCIDENT, RECENT_LOADS, YOUNG_LOADS

_PERIODS = (7, 24)


class Forecast(NamedTuple):
    expected: Array
    errors: Array
    """For each series and past load, its value less a forecast that did not know it."""


def forecast(past: Array, slots: Array, slot: int) -> Forecast:
    """The simplest of several medians that is not clearly worse than another. NaN is no value."""
    middle = quantile(past, 0.5)
    best = Forecast(middle, past - middle[:, None])
    if len(lines := np.flatnonzero(_loss(best.errors) > 0)):
        past, level = past[lines], Forecast(middle[lines], best.errors[lines])
        bases = [level, *filter(None, (_by_season(past, slots, slot, p) for p in _PERIODS))]
        least = _loss(level.errors)
        for other in [*bases[1:], *map(_with_recent, bases)]:
            loss = _loss(other.errors)
            is_tried = 2 * np.isfinite(other.errors).sum(axis=1) >= np.isfinite(past).sum(axis=1)
            wins = is_tried & np.isfinite(other.expected) & (loss < CLEARLY_BETTER * least)
            least = np.where(wins, loss, least)
            best.expected[lines[wins]], best.errors[lines[wins]] = (part[wins] for part in other)
    return best


def quantile(values: Array, share: float) -> Array:
    """Along the last axis, without NaN."""
    ordered = np.sort(values, axis=-1)
    place = np.maximum(np.count_nonzero(ordered == ordered, axis=-1) - 1, 0)[..., None] * share
    low, high = (np.take_along_axis(ordered, f(place).astype(int), -1) for f in (np.floor, np.ceil))
    return np.asarray((low + (high - low) * (place % 1))[..., 0])


def incidents(values: Array) -> Array:
    """For each series, how many of its loads may have been bad."""
    return np.asarray(1 + np.isfinite(values).sum(axis=1) // LOADS_PER_INCIDENT)


def usual_mean(values: Array) -> Array:
    """Without the highest values, as many as may be incidents."""
    kept = np.isfinite(values).sum(axis=1) - incidents(values)
    is_kept = np.arange(values.shape[1]) < kept[:, None]
    return np.asarray(np.where(is_kept, np.sort(values, axis=1), 0).sum(1) / np.maximum(kept, 1))


def _loss(errors: Array) -> Array:
    return usual_mean(abs(errors))


def _by_season(past: Array, slots: Array, slot: int, period: int) -> Forecast | None:
    phases = slots % period
    if len(slots) < YOUNG_LOADS or (phases == slot % period).sum() < 2:
        return None
    if np.bincount(phases).max() > 2 * YOUNG_LOADS:  # Several loads share a slot.
        return None
    errors = np.empty_like(past)
    for phase in np.unique(phases):
        alike = past[:, phases == phase]
        others = np.where(np.eye(alike.shape[1], dtype=np.bool_), np.nan, alike[:, None, :])
        errors[:, phases == phase] = alike - quantile(others, 0.5)
    alike = past[:, phases == slot % period]
    expected = np.where(np.isfinite(alike).sum(axis=1) > 1, quantile(alike, 0.5), np.nan)
    return Forecast(expected, errors)


def _with_recent(base: Forecast) -> Forecast:
    """Corrected by the median of its last errors, which follows growth and lasting changes."""
    blank = np.full((len(base.errors), RECENT_LOADS), np.nan)
    windows = sliding_window_view(np.hstack([blank, base.errors]), RECENT_LOADS, axis=1)
    shifts = quantile(windows, 0.5)
    shifts[:, : RECENT_LOADS // 2 + 1] = np.nan
    return Forecast(base.expected + shifts[:, -1], base.errors - shifts[:, :-1])
