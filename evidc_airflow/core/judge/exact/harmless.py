"""Breaks of a trusted rule that are not the load's fault."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.judge.exact.blame import Guilt, blame, rows_at, value_hashes, without_noise
from evidc_airflow.core.judge.measuring import NewLoad
from evidc_airflow.core.judge.profiles import CHECKS, Reading, check_of
from evidc_airflow.core.checks.pairs import OUTVOTED, parts_of
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.judge.exact.trust import SAMPLE_ROWS, is_unremarkable
from evidc_airflow.core.load import Batches
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tables import fingerprints

_MANY_VALUES = 10


@dataclass
class Excuses:
    new: NewLoad
    history: Batches
    sound: set[Rule] = field(default_factory=set)
    """Rules that are right although they broke: by float noise, or by a wrong old row."""
    outvoted: dict[Rule, pa.Table] = field(default_factory=dict)
    """The old rows that the new ones show to be wrong."""

    def remaining(
        self, guilt: Mapping[Rule, Guilt], entries: Mapping[Rule, Entry]
    ) -> dict[Rule, Guilt]:
        new, left = self.new, {}
        trusted = [rule for rule in guilt if entries[rule].tier == "trusted"]
        by_counts = [
            r for r in trusted if _is_dependency(r) and len(self._against_old(guilt[r])) > 1
        ]
        new.ask(match for rule in by_counts for match in CHECKS["fd"].matches(rule, {}))
        for rule, found in guilt.items():
            if entries[rule].tier == "trusted":
                if is_unremarkable(entries[rule], len(found.rows), new.view.rows, new.load.rows):
                    continue
                found = without_noise(rule, found, new.rows.table, self.history)
                found = (
                    self._by_counts(rule, found)
                    if rule in by_counts
                    else self._by_values(rule, found)
                )
            if len(found.rows):
                left[rule] = found
            else:
                self.sound.add(rule)
        return left

    def _against_old(self, guilt: Guilt) -> np.ndarray:
        return np.flatnonzero(guilt.partners >= self.new.view.rows)

    def _by_counts(self, rule: Rule, guilt: Guilt) -> Guilt:
        offends = CHECKS["fd"].measure(rule, {}, self.new.view).rows
        assert offends is not None
        is_cleared = (guilt.partners >= self.new.view.rows) & ~offends[guilt.rows]
        if is_cleared.any():
            self.outvoted[rule] = self._old_rows(guilt.partners[is_cleared])
        return Guilt(guilt.rows[~is_cleared], guilt.partners[~is_cleared])

    def _by_values(self, rule: Rule, guilt: Guilt) -> Guilt:
        """For an order: many different new rows against a few old ones, and against no others."""
        new, places = self.new, self._against_old(guilt)
        if parts_of(rule) or len(places) < _MANY_VALUES:
            return guilt
        old = self._old_rows(guilt.partners[places])
        hashes = np.unique(value_hashes(rule, old))
        voters = np.unique(value_hashes(rule, new.rows.table.take(guilt.rows[places])))
        if len(hashes) > OUTVOTED or len(voters) < _MANY_VALUES:
            return guilt
        waivers = {rule.id: hashes.tolist()}
        rest = blame([rule], new.rows, new.load.partners({rule: waivers[rule.id]}), waivers)
        if rest:
            return guilt
        sample = new.load.hashed_sample(SAMPLE_ROWS)
        if np.isin(value_hashes(rule, sample), hashes).sum() * new.load.rows > OUTVOTED * len(
            sample
        ):
            return guilt
        self.outvoted[rule] = old
        return Guilt(guilt.rows[:0], guilt.partners[:0])

    def _old_rows(self, positions: np.ndarray) -> pa.Table:
        rows = rows_at(np.unique(positions), self.new.rows.table, self.history)
        return rows.take(np.unique(fingerprints(rows), return_index=True)[1])


def is_usual_dirt(entry: Entry, blamed: int, table_rows: int, readings: Iterable[Reading]) -> bool:
    """Whether the rule broke no more than the errors that its columns usually have would cause.

    Such a rule was exact because it is the repair of one that nearly holds, or else by luck, as
    it had too few pairs to meet an error.
    """
    is_weak = (entry.score or math.inf) < table_rows
    return any(
        implies(near, entry.rule) or (is_weak and _compared(near) & _compared(entry.rule))
        for near in _allowing(blamed, readings)
    )


def without_usual_typos(readings: Sequence[Reading]) -> list[Reading]:
    """A column's first misspellings are no news if a dependency has long shown errors in it."""

    def is_usual(reading: Reading) -> bool:
        if not reading.is_beyond or not check_of(reading.rule).first_surprise:
            return False
        allowing = _allowing(len(reading.offending_rows), readings)
        return any(_compared(near) == set(reading.rule.columns) for near in allowing)

    return [replace(r, is_beyond=False) if is_usual(r) else r for r in readings]


def _allowing(rows: int, readings: Iterable[Reading]) -> Iterator[Rule]:
    """The pair rules that have had exceptions, and for which so many more would be usual."""
    for reading in readings:
        if reading.rule.is_on_one_row or reading.is_beyond:
            continue
        has_errors = any(load.offending for load in reading.profile.loads)
        if has_errors and rows <= reading.limit * reading.found.trials:
            yield reading.rule


def implies(general: Rule, special: Rule) -> bool:
    """For rules that discovery can find."""
    allowed = {p.cells[0].column: p.directions for p in general.predicates}
    for predicates in (special.predicates, [p.mirror for p in special.predicates]):
        own = {p.cells[0].column: p.directions for p in predicates}
        if all(column in own and not own[column] & ~mask for column, mask in allowed.items()):
            return True
    return False


def _compared(rule: Rule) -> set[str]:
    return {p.cells[0].column for p in rule.predicates if p.operator != "="}


def _is_dependency(rule: Rule) -> bool:
    parts = parts_of(rule)
    return bool(parts and parts.same and parts.dependent)
