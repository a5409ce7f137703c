"""Tables in which the same keys come in every load, such as regions or sensors.

Each key has a level of its own, which its next figure stays near. A running total never falls.
"""

import base64
from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import packed, places_in, unpacked
from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tuning import FEW_LOADS, LIKE_SIZE, REGULAR

MAX_KEYS, MAX_COLUMNS = 5000, 30

FALLEN = Metric("fallen", "{0} has fallen for {seen} of the values of {1}")
OFF_LEVEL = Metric("off level", "{0} is far from its last level for {seen} of the values of {1}")
UNCHANGED = Metric("unchanged", "{0} is as in the last load for {seen} of the values of {1}")


class ByKey(Check):
    kind, metrics = "levels", (FALLEN, OFF_LEVEL, UNCHANGED)

    def propose(self, past: Loads) -> Iterator[Rule]:
        if not past.are_real or past.scale > 1 or (key := _key(past)) is None:
            return
        names = [name for name in past.names("number") if name != key]
        for name in names[:MAX_COLUMNS]:
            last, now = _steps(past, name, key, {})
            if len(known := np.flatnonzero(~np.isnan(last + now))) and (last != now)[known].any():
                by_chance = np.median(abs(_level(now[known]) - _level(np.median(now[known]))))
                if _large_step(last, now) < by_chance / 2:
                    yield LearnedRule("by_key", name, key)

    def start(self, rule: Rule, past: Loads) -> Facts:
        last, now = _steps(past, rule.columns[0], rule.columns[1], {})
        is_total = np.count_nonzero(now < last) <= (1 - REGULAR) * np.count_nonzero(now > last)
        return {"step": _large_step(last, now), "is_total": bool(is_total)}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        last, now = _steps(loads, rule.columns[0], rule.columns[1], facts)
        counted = ~np.isnan(last + now)
        if facts["is_total"]:
            yield Measure(FALLEN, now < last, counted)
        reach = max(LIKE_SIZE * facts["step"], 1 - REGULAR)
        yield Measure(OFF_LEVEL, abs(_level(now) - _level(last)) > reach, counted)
        yield Measure(UNCHANGED, now == last, counted)

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        hashes, numbers, filled = _figures(loads, rule.columns[0], rule.columns[1])
        keys, levels = _known(facts)
        latest_first = (
            np.append(hashes[filled][::-1], keys),
            np.append(numbers[filled][::-1], levels),
        )
        kept = np.sort(np.unique(latest_first[0], return_index=True)[1])[:MAX_KEYS]
        kept = kept[np.argsort(latest_first[0][kept])]
        stored = base64.b64encode(latest_first[1][kept].astype("<f4").tobytes()).decode()
        return {**facts, "keys": packed(latest_first[0][kept]), "levels": stored}


def _key(past: Loads) -> str | None:
    """A column of which nearly every load has nearly every value, once."""
    for name in past.names("text", "code", "bytes") + past.names("number"):
        count, usual = len(past.column(name).distinct), float(np.median(past.sizes))
        is_alike = REGULAR**2 * count <= past.values_per_load(name) >= REGULAR * usual
        if FEW_LOADS <= count <= MAX_KEYS and is_alike:
            return name
    return None


def _known(facts: Facts) -> tuple[Array, Array]:
    levels = np.frombuffer(base64.b64decode(facts.get("levels", "")), "<f4")
    return unpacked(facts.get("keys", "")), levels


def _figures(loads: Loads, name: str, key: str) -> tuple[Array, Array, Array]:
    """For each row its key's hash, its number as it would be stored, and whether it has both."""
    keys, values = loads.column(key), loads.column(name)
    hashes = np.append(keys.distinct.hashes if keys.filled else [], 0).astype(np.uint32)
    is_number = values.distinct.family == "number"
    numbers = values.numbers if is_number else np.full(loads.rows, np.nan)
    numbers = np.where(abs(numbers) < 1e38, numbers, np.nan).astype(np.float32)
    return hashes[keys.codes], numbers, (keys.codes >= 0) & ~np.isnan(numbers)


def _steps(loads: Loads, name: str, key: str, facts: Facts) -> tuple[Array, Array]:
    """For each row its key's figure in the last load that had it, and its own. NaN for none."""
    hashes, numbers, filled = _figures(loads, name, key)
    keys, places = np.unique(hashes, return_inverse=True)
    known, stored = _known(facts)
    levels, last = np.append(stored, np.nan)[places_in(known, keys)], np.full(loads.rows, np.nan)
    for part in loads.slices:
        rows = part.start + np.flatnonzero(filled[part])
        last[rows] = levels[places[rows]]
        levels[places[rows]] = numbers[rows]
    return last, numbers.astype(np.float64)


def _level(numbers: Array) -> Array:
    """Like a logarithm, for numbers of either sign."""
    return np.asarray(np.arcsinh(numbers))


def _large_step(last: Array, now: Array) -> float:
    steps = abs(_level(now) - _level(last))
    steps = steps[~np.isnan(steps)]
    return round(float(np.quantile(steps, REGULAR)), 4) if len(steps) else 0.0
