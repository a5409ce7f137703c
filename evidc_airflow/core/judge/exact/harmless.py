"""Breaks of a trusted rule that are not the load's fault."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core.checks.pairs import Dependency, changed_lookups, parts_of
from evidc_airflow.core.checks.values import Distinct
from evidc_airflow.core.judge.blame import Guilt, blame, rows_at, value_hashes, without_noise
from evidc_airflow.core.judge.exact.trust import SAMPLE_ROWS, Assessor, is_unremarkable
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.load import Batches
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tables.values import plain
from evidc_airflow.core.tuning import ACCIDENT_ROWS, MANY_VALUES, NEARLY_HOLDS, OUTVOTED


@dataclass
class HarmlessBreaks:
    new: RunRows
    history: Batches
    loads_known: int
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
        new.loads.ask(match for rule in by_counts for match in Dependency().matches(rule, {}))
        for rule, found in guilt.items():
            if entries[rule].tier == "trusted":
                if is_unremarkable(
                    entries[rule], len(found.rows), new.count, new.load.rows, self.loads_known
                ):
                    continue
                found = without_noise(rule, found, new.table, self.history)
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

    def new_lookups(self, guilt: Mapping[Rule, Guilt]) -> dict[Rule, pa.Table]:
        """The rules that only a lookup's new value breaks, such as a price, with the old rows."""
        excused: dict[str, np.ndarray] = {}
        for rule, found in guilt.items():
            if _is_dependency(rule):
                (column,) = _compared(rule)
                rows = changed_lookups(rule, self.new.loads, self._flagged(found))
                excused[column] = rows | excused.get(column, False)
        return {
            rule: self._old_rows(found.partners[self._against_old(found)])
            for rule, found in guilt.items()
            if any(excused[name][found.rows].all() for name in rule.columns if name in excused)
        }

    def was_untried(self, rule: Rule, guilt: Guilt) -> bool:
        """Whether a dependency's keys come again for the first time, each with a new value."""
        if not _is_dependency(rule):
            return False
        changed = changed_lookups(rule, self.new.loads, self._flagged(guilt), most_keys=1)
        return bool(changed[guilt.rows].all()) and self._assessor.is_of_one_time(rule)

    def is_slight(self, entry: Entry, guilt: Guilt) -> bool:
        """For a dependency, by the values that break it."""
        if not _is_dependency(entry.rule):
            return False
        (name,) = _compared(entry.rule)
        is_weak = not entry.kept and (entry.score or math.inf) < self.new.load.rows
        return self._are_variants(name, guilt) or (is_weak and self._are_flips(name, guilt))

    def _are_flips(self, name: str, guilt: Guilt) -> bool:
        """Whether a few rows of each load have the other value of a yes or no."""
        loads = self.new.loads
        rows = np.bincount(loads.load_of[guilt.rows], None, len(loads))
        if (rows > NEARLY_HOLDS * loads.sizes).any() or len(loads.column(name).distinct) > 2:
            return False
        return len(self._assessor.counts.rows.dictionary(name).distinct) == 2

    def _are_variants(self, name: str, guilt: Guilt) -> bool:
        """Whether a row or two differ only by letter case, spaces or punctuation."""
        new = self.new.table
        if len(guilt.rows) > ACCIDENT_ROWS or family(new[name].type) != "text":
            return False
        positions, places = np.unique(guilt.partners, return_inverse=True)
        sides = new.take(guilt.rows), rows_at(positions, new, self.history).take(places)
        own, theirs = (Distinct(plain(rows[name]), "text").folded for rows in sides)
        return bool((own == theirs).all())

    @cached_property
    def _assessor(self) -> Assessor:
        return Assessor(self.new.load, self.new.settings, {})

    def _flagged(self, guilt: Guilt) -> np.ndarray:
        """For each new row, whether it conflicts with an old one."""
        return np.isin(np.arange(self.new.count), guilt.rows[self._against_old(guilt)])

    def _against_old(self, guilt: Guilt) -> np.ndarray:
        return np.flatnonzero(guilt.partners >= self.new.count)

    def _by_counts(self, rule: Rule, guilt: Guilt) -> Guilt:
        offends = Dependency().minority(rule, self.new.loads.pooled)[0]
        is_cleared = (guilt.partners >= self.new.count) & ~offends[guilt.rows]
        if is_cleared.any():
            self.outvoted[rule] = self._old_rows(guilt.partners[is_cleared])
        return Guilt(guilt.rows[~is_cleared], guilt.partners[~is_cleared])

    def _by_values(self, rule: Rule, guilt: Guilt) -> Guilt:
        """For an order: many different new rows against a few old ones, and against no others."""
        new, places = self.new, self._against_old(guilt)
        if parts_of(rule) or len(places) < MANY_VALUES:
            return guilt
        old = self._old_rows(guilt.partners[places])
        hashes = np.unique(value_hashes(rule, old))
        voters = np.unique(value_hashes(rule, new.table.take(guilt.rows[places])))
        if len(hashes) > OUTVOTED or len(voters) < MANY_VALUES:
            return guilt
        waivers = {rule.id: hashes.tolist()}
        rest = blame([rule], new.encoded, new.load.partners({rule: waivers[rule.id]}), waivers)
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
        rows = rows_at(np.unique(positions), self.new.table, self.history)
        return rows.take(np.unique(fingerprints(rows), return_index=True)[1])


def are_usual_errors(
    entry: Entry, blamed: int, table_rows: int, usual_errors: Mapping[Rule, float]
) -> bool:
    """Whether the rule broke no more than the errors that its columns usually have would cause.

    Such a rule was exact because it is the repair of one that nearly holds, or else by luck, as
    it had too few pairs to meet an error. `usual_errors` has the rows that may break each rule
    that nearly holds.
    """
    is_weak = (entry.score or math.inf) < table_rows
    return any(
        implies(near, entry.rule) or (is_weak and _compared(near) & _compared(entry.rule))
        for near, allowed in usual_errors.items()
        if blamed <= allowed
    )


def is_accident(entry: Entry, blamed: int, table_rows: int) -> bool:
    """Whether a row or two break a rule of weak evidence that is no key or plain dependency."""
    parts = parts_of(entry.rule)
    is_plain = parts is not None and (parts.dependent is None or len(parts.same) < 2)
    is_weak = (entry.score or math.inf) < table_rows
    return blamed <= ACCIDENT_ROWS and is_weak and not is_plain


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
