"""Values that were never seen, forms that were never seen, and one value in place of many."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import Distinct, firsts, packed, places_in, unpacked
from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tuning import ESTABLISHED, FEW_LOADS, LOAD_ROWS, VALUES_PER_FORM

MAX_VALUES = 2000
"""The most hashes that one rule keeps."""

NEW_VALUES = Metric("new values", "{0} has values never seen before in {seen} of the rows")
NEW_FORM = Metric(
    "new form", "{0} has a form never seen before in {seen} of its values", names_first=True
)
PLACEHOLDERS = Metric(
    "placeholders", "{0} is a placeholder such as 0, -1 or '' in {seen} of the rows"
)
COMMONEST = Metric(
    "commonest", "{0} has one and the same value in {seen} of the rows", is_make_up=True
)


def has_few_values(past: Loads, name: str) -> bool:
    values = past.column(name)
    return len(values.distinct) <= min(MAX_VALUES // 2, values.filled // ESTABLISHED)


class Known(Check):
    kind, needs_warm_up = "values", True
    metrics: ClassVar[tuple[Metric, ...]] = (NEW_VALUES,)
    families: ClassVar[tuple[str, ...]] = ("text", "bytes", "number", "boolean")

    def propose(self, past: Loads) -> Iterator[Rule]:
        for name in past.names("text", "bytes", "code"):
            # A constant may be the label of a batch, until several batches have had it.
            is_label = len(past.column(name).distinct) < 2 and not past.are_real
            if has_few_values(past, name) and not is_label:
                yield LearnedRule("known", name)

    def start(self, rule: Rule, past: Loads) -> Facts:
        return {"hashes": ""}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        yield Measure(NEW_VALUES, self._new_rows(rule, facts, loads), loads.filled(rule.columns))

    def _new_rows(self, rule: Rule, facts: Facts, loads: Loads) -> Array:
        values = loads.column(rule.columns[0])
        if not values.filled:
            return np.zeros(loads.rows, np.bool_)
        hashes, kinds = np.unique(self._hashes(values.distinct), return_inverse=True)
        is_unknown = np.append(places_in(unpacked(facts["hashes"]), hashes) < 0, False)
        kind_of = np.append(kinds, len(hashes))[values.codes]
        return np.asarray(is_unknown[kind_of] & (loads.load_of[firsts(kind_of)] == loads.load_of))

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        values, known = loads.column(rule.columns[0]), unpacked(facts["hashes"])
        present, counts = values.counted
        if not len(present):
            return facts
        hashes = self._hashes(values.distinct)[present[np.argsort(-counts, kind="stable")]]
        if not len(new := hashes[places_in(known, hashes) < 0]):
            return facts
        if len(known) + len(new) > MAX_VALUES:  # What these loads have is most likely next.
            new = hashes[np.sort(np.unique(hashes, return_index=True)[1])][:MAX_VALUES]
            known = np.setdiff1d(known, new)[: MAX_VALUES - len(new)]
        return {"hashes": packed(np.union1d(known, new))}

    def _hashes(self, distinct: Distinct) -> Array:
        return distinct.hashes


class KnownForm(Known):
    """The same for patterns of letters, digits and signs, which even unique values repeat."""

    metrics, families = (NEW_FORM,), ("text",)

    def propose(self, past: Loads) -> Iterator[Rule]:
        for name in past.names("text"):
            distinct = past.column(name).distinct
            forms = len(np.unique(distinct.forms))
            if forms < min(MAX_VALUES, len(distinct) / VALUES_PER_FORM):
                yield LearnedRule("form", name)

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        # One new value that many rows share is a single event.
        is_first = firsts(loads.groups(rule.columns)) == np.arange(loads.rows)
        rows = self._new_rows(rule, facts, loads)
        yield Measure(NEW_FORM, rows, is_first & loads.filled(rule.columns), blamed=rows)

    def _hashes(self, distinct: Distinct) -> Array:
        return distinct.forms


class Varied(Check):
    """A default that takes over a column, or a part of it."""

    kind, metrics = "values", (PLACEHOLDERS, COMMONEST)

    def propose(self, past: Loads) -> Iterator[Rule]:
        return (LearnedRule("varied", name) for name in past.names())

    def start(self, rule: Rule, past: Loads) -> Facts:
        name = rule.columns[0]
        # A load may well fall within one day or year.
        is_period = past.family(name) == "moment" or (
            past.follows_time(name) and past.values_per_load(name) < FEW_LOADS * LOAD_ROWS
        )
        starts_at_zero = (
            past.family(name) == "number" and past.column(name).distinct.placeholders.any()
        )
        return {"is_period": bool(is_period), "may_be_zero": bool(is_period and starts_at_zero)}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        values = loads.column(rule.columns[0])
        if not values.filled or facts["may_be_zero"]:
            return
        filled = values.codes >= 0
        yield Measure(PLACEHOLDERS, values.rows_with(values.distinct.placeholders), filled)
        if not facts["is_period"]:
            rows = np.zeros(loads.rows, np.bool_)
            for part in loads.slices:
                present, counts = values[part].counted
                if len(present):
                    rows[part] = values.codes[part] == present[counts.argmax()]
            yield Measure(COMMONEST, rows, filled)
