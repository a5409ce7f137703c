"""The columns that split a table, such as a country, and each value's share of a load."""

from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import places_in
from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tuning import LIKE_SIZE, LOAD_ROWS, SEGMENT_LOADS, SEGMENT_SHARE

MAX_COLUMNS, MAX_VALUES = 12, 24

SHARE = Metric("segment", "{seen} of the rows are ones", sides="down", is_make_up=True)


class Segments(Check):
    kind, metrics = "values", (SHARE,)

    def propose(self, past: Loads) -> Iterator[Rule]:
        names = past.settings.segment_by
        if names == "auto":
            names = tuple(name for *_, name in sorted(_rated(past))[:MAX_COLUMNS])
        return (LearnedRule("segments", name) for name in names if name in past.settings.columns)

    def start(self, rule: Rule, past: Loads) -> Facts:
        return {"hashes": _sizeable(past, rule.columns[0])}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        (name,) = rule.columns
        places, filled = segment_of(name, facts, loads), loads.filled([name])
        for place, value in enumerate(facts["hashes"]):
            yield Measure(SHARE, places == place, filled, segment=(name, value))


def segment_of(name: str, facts: Facts, loads: Loads) -> Array:
    """For each row the place of its value among the watched ones, or -1."""
    values = loads.column(name)
    if not values.filled:
        return np.full(loads.rows, -1)
    places = places_in(np.array(facts["hashes"], np.uint32), values.distinct.hashes)
    return np.asarray(np.append(places, -1)[values.codes])


def _sizeable(loads: Loads, name: str) -> list[int]:
    """The hashes of the values that are sizeable in most loads."""
    values = loads.column(name)
    present, counts = values.counted
    order = np.argsort(-counts, kind="stable")[:MAX_VALUES]
    is_sizeable = LIKE_SIZE * loads.sizes >= np.median(loads.sizes)
    needed = np.maximum(SEGMENT_SHARE / 2 * loads.sizes, 1)
    return sorted(
        int(values.distinct.hashes[code])
        for code in present[order[counts[order] >= SEGMENT_SHARE * loads.rows]]
        if (np.bincount(loads.load_of[values.codes == code], None, len(loads)) >= needed)[
            is_sizeable
        ].mean()
        >= SEGMENT_LOADS
    )


def _rated(past: Loads) -> Iterator[tuple[bool, int, str]]:
    """Text before numbers, and then the more segments the better."""
    for name in past.names("text", "boolean", "code", "number"):
        values, is_number = past.column(name), past.family(name) == "number"
        is_measure = is_number and not (
            values.distinct.is_whole and len(values.distinct) <= MAX_VALUES / 2
        )
        if not is_measure and 1 < len(values.distinct) < values.filled / LOAD_ROWS:
            count = len(_sizeable(past, name))
            # A number is a code only if each of its values keeps coming.
            if count >= (len(values.distinct) if is_number else 1) and not past.follows_time(name):
                yield is_number, -count, name
