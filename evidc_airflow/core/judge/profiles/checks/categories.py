"""Values that were never seen, forms that were never seen, and one value in place of many."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import FEW_TRIALS, Profile, State
from evidc_airflow.core.judge.profiles.values import Distinct, packed, places_in, unpacked
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import LearnedRule, Rule

MAX_VALUES = 2000
"""The most hashes that one rule keeps."""
_MIN_BATCHES, _FEW_VALUES = 8, 3


def has_few_values(past: Past, name: str) -> bool:
    values = past.column(name)
    return len(values.distinct) <= min(MAX_VALUES // 2, values.filled // 3)


class Known(Check):
    kind, margin, needs_warm_up = "values", 1.0, True
    families: ClassVar[tuple[str, ...]] = ("text", "bytes", "number", "boolean")

    def propose(self, past: Past) -> Iterator[Rule]:
        for name in past.names("text", "bytes", "code"):
            # A constant may be the label of a batch, until many batches have had it.
            is_label = len(past.column(name).distinct) < 2 and len(past.batch_starts) < _MIN_BATCHES
            if has_few_values(past, name) and not is_label:
                yield LearnedRule("known", name)

    def start(self, rule: Rule, past: Past) -> State:
        return {"hashes": "", "burst": past.burst(rule.columns[0])}

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        values = load.column(rule.columns[0])
        present, _ = values.counted
        if not len(present) or not state["hashes"]:
            return Measure(0, 0)
        is_new = places_in(unpacked(state["hashes"]), self._hashes(values.distinct)[present]) < 0
        return Measure.of(
            values.rows_with(present[is_new]), values.filled, values=int(is_new.sum())
        )

    def learn(self, rule: Rule, state: State, load: LoadView, accepted: bool) -> State:
        values, known = load.column(rule.columns[0]), unpacked(state["hashes"])
        present, counts = values.counted
        if not len(present):
            return state
        hashes = self._hashes(values.distinct)[present[np.argsort(-counts, kind="stable")]]
        if not len(new := hashes[places_in(known, hashes) < 0]):
            return state
        if len(known) + len(new) > MAX_VALUES:  # What this load has is what is most likely next.
            new = hashes[np.sort(np.unique(hashes, return_index=True)[1])][:MAX_VALUES]
            known = np.setdiff1d(known, new)[: MAX_VALUES - len(new)]
        return {**state, "hashes": packed(np.union1d(known, new))}

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` has values never seen before in {share} of this load"

    def _hashes(self, distinct: Distinct) -> Array:
        return distinct.hashes


class KnownForm(Known):
    """The same for patterns of letters, digits and signs, which even unique values repeat."""

    margin, families, first_surprise = 0.0, ("text",), 4.0

    def start(self, rule: Rule, past: Past) -> State:
        return {"hashes": "", "is_fixed": len(past.column(rule.columns[0]).distinct) > MAX_VALUES}

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        """New categories may look different, unless thousands of values have fixed the form."""
        few = 0 if profile.state["is_fixed"] else _FEW_VALUES / max(found.trials, _FEW_VALUES)
        return max(super().limit(profile, found, rows, surprise), few)

    def propose(self, past: Past) -> Iterator[Rule]:
        for name in past.names("text"):
            values = past.column(name)
            forms = len(np.unique(values.distinct.forms))
            if len(values.distinct) > 30 and forms < min(MAX_VALUES, len(values.distinct) / 4):
                yield LearnedRule("form", name)

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        found, values = super().measure(rule, state, load), load.column(rule.columns[0])
        if found.rows is None:
            return found
        # One new value that many rows share is a single event.
        offending = len(np.unique(values.codes[found.rows]))
        return Measure(offending, len(values.counted[0]), found.rows)

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` has a form never seen before in {share} of this load's values"

    def _hashes(self, distinct: Distinct) -> Array:
        return distinct.forms


class Varied(Check):
    """A stuck default."""

    kind, margin = "values", 0.25

    def propose(self, past: Past) -> Iterator[Rule]:
        for name in past.names():
            few_a_load = np.median([len(load.column(name).counted[0]) for load in past.loads]) < 30
            # A load may well fall within one day or year. Ranges see a date that is stuck.
            if past.family(name) != "moment" and not (few_a_load and past.follows_time(name)):
                yield LearnedRule("varied", name)

    def start(self, rule: Rule, past: Past) -> State:
        return {"burst": past.burst(rule.columns[0])}

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        values = load.column(rule.columns[0])
        present, counts = values.counted
        if values.filled < FEW_TRIALS:
            return Measure(0, 0)
        return Measure.of(values.codes == present[counts.argmax()], values.filled)

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        # A busy customer or a campaign can take half a load. A default takes nearly all.
        return max(super().limit(profile, found, rows, surprise), 0.9)

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` has one and the same value in {share} of this load"
