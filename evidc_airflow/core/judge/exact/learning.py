"""Bringing the discovered rules up to date with the table."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.columns import Groups
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.exact.restoring import restored
from evidc_airflow.core.judge.exact.trust import Assessor
from evidc_airflow.core.judge.rule_set import Entry, Role, RuleSet
from evidc_airflow.core.load import Load
from evidc_airflow.core.rules import Predicate, Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.search.trie import Trie, match
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables.values import nulls, plain
from evidc_airflow.core.tuning import MAX_PREDICATES

_RESCORE_AT_GROWTH = 1.1


@dataclass
class Learner:
    editor: RuleSetEditor
    load: Load
    settings: Settings
    traits: Mapping[str, Any]

    @cached_property
    def assessor(self) -> Assessor:
        return Assessor(self.load, self.settings, self.traits)

    def rediscover(self, groups: Groups, parents: Collection[Rule], event: str) -> RuleSet:
        codes = {column: self.assessor.counts.codes(column) for column in groups.ordered}
        space = Space.arranged(groups.ordered, codes)
        before = space.masks([rule for rule, entry in self.editor.entries.items() if entry.learned])
        masks = space.blank() if groups.bound == 0 else self.load.discover(space, groups.bound)
        self.adopt(space, before, masks, parents, event)
        self.editor.refuted.clear()
        return RuleSet(space=space, families=groups.families, bound=groups.bound)

    def restore(
        self, rule_set: RuleSet, holding: Array, evidence: Array, parents: Collection[Rule]
    ) -> RuleSet:
        """Like `rediscover`, where nothing has changed but that rows have gone."""
        space, entries = rule_set.space or Space((), ()), self.editor.entries
        before = space.masks([rule for rule, entry in entries.items() if entry.learned])
        kept = space.masks([rule for rule, entry in entries.items() if entry.kept])
        masks = space.blank()
        if rule_set.bound != 0 and len(space):
            masks = restored(self.load, space, rule_set.bound, evidence, holding, kept)
        self.adopt(space, before, masks, parents, "restored")
        self.editor.refuted.clear()
        return replace(rule_set, complete=True)

    def update_tiers(self, rule_set: RuleSet) -> RuleSet:
        fewer, more = sorted((self.load.rows, rule_set.scored_rows))
        grown = more >= _RESCORE_AT_GROWTH * fewer
        self._rescore(list(self.editor.entries) if grown else sorted(self.editor.unscored, key=str))
        if "pairs" in self.settings.learn:
            self._try_extra_rules(rule_set.space or Space((), ()))
        if "assessor" in vars(self):
            rule_set = replace(rule_set, traits=self.assessor.text.known)
        return replace(rule_set, scored_rows=self.load.rows) if grown else rule_set

    def adopt(
        self, space: Space, before: Array, masks: Array, parents: Collection[Rule], otherwise: str
    ) -> None:
        """Make `masks` the learned rules in place of `before`.

        A new rule that one of `parents` implies is its repair; others get the event `otherwise`.
        """
        editor = self.editor
        kept = [rule for rule, entry in editor.entries.items() if entry.kept and space.holds(rule)]
        for rule in implied(space, masks, kept):  # The rows that broke it have gone.
            editor.change(rule, kept=False, learned=editor.entries[rule].role is None)
            editor.waivers.pop(rule.id, None)
            before = np.concatenate([before, space.masks([rule])])
        kept = [rule for rule in kept if editor.entries[rule].kept]
        masks = masks[match(Trie.of(space.masks(kept)), masks).first < 0]

        for rule in space.rules(before[~among(before, masks)]):
            if entry := editor.entries.get(rule):
                if entry.tier == "declared" or entry.role or entry.kept:
                    editor.change(rule, learned=False)
                else:
                    editor.remove("dropped", rule)

        plain_parents, parent_masks = space.select(parents)
        added = masks[~among(masks, before)]
        parent_of = match(Trie.of(parent_masks), added).first.tolist()
        for rule, parent in zip(space.rules(added), parent_of, strict=True):
            if (
                entry := editor.entries.get(rule)
            ) and entry.is_measured:  # Its exceptions have gone.
                editor.change(rule, learned=True, is_measured=False, facts=None)
                editor.waivers.pop(rule.id, None)
                if entry.tier != "declared":
                    self._assess(rule)
                editor.note("restored", rule)
            elif entry:
                editor.change(rule, learned=True)
            elif parent >= 0:
                self._add("repaired", Entry(rule, learned=True), plain_parents[parent])
            else:
                self._add(otherwise, Entry(rule, learned=True))

    def _add(self, event: str, entry: Entry, parent: Rule | None = None) -> None:
        self.editor.entries[entry.rule] = entry
        self._assess(entry.rule)
        self.editor.note(event, entry.rule, parent=parent)

    def _assess(self, rule: Rule) -> None:
        entry = self.editor.entries[rule]
        # Most repairs are too long to be trusted, which spares reading the assessor's sample.
        is_long = len(rule.predicates) > MAX_PREDICATES and entry.role != "no_duplicates"
        trusted, score = (False, None) if is_long else self.assessor.assess(entry)
        if (tier := "trusted" if trusted else "candidate") != entry.tier or score != entry.score:
            self.editor.change(rule, tier=tier, score=score)

    def _rescore(self, rules: Iterable[Rule]) -> None:
        for rule in rules:
            before = self.editor.entries.get(rule)
            if before and before.tier != "declared" and not (before.kept or before.is_measured):
                self._assess(rule)
                if self.editor.entries[rule].tier != before.tier:
                    self.editor.note("demoted" if before.tier == "trusted" else "promoted", rule)

    def _try_extra_rules(self, space: Space) -> None:
        """The cursor as a key, and no duplicate rows: two rules that discovery cannot find."""
        editor = self.editor
        present = {entry.role: rule for rule, entry in editor.entries.items() if entry.role}
        if self.settings.cursor and "cursor_key" not in {*present, *editor.refuted}:
            self._try("cursor_key", [self.settings.cursor])
        has_key = any(
            entry.tier != "candidate" and entry.severity == "fail" and not entry.muted
            and entry.role is None and not entry.is_measured and space.holds(rule)
            and all(p.operator == "=" for p in rule.predicates)
            for rule, entry in editor.entries.items()
        )  # fmt: skip
        if not has_key and len(space) and "no_duplicates" not in {*present, *editor.refuted}:
            self._try("no_duplicates", _mostly_filled(self.assessor.sample, space.columns))

    def _try(self, role: Role, columns: list[str]) -> None:
        rule = Rule(Predicate.on(column, "=") for column in columns)
        if (
            not columns
            or EncodedRows(self.load.delta).offending(rule).any()
            or self.assessor.counts.rows.offending(rule).any()
            or EncodedRows(self.load.offenders(rule, with_delta=True)).offending(rule).any()
        ):
            self.editor.refuted.add(role)
        elif rule in self.editor.entries:
            self.editor.change(rule, role=role, is_measured=False, facts=None)
            self._rescore([rule])
        else:
            self._add("discovered", Entry(rule, role=role))


def implied(space: Space, masks: Array, rules: Collection[Rule]) -> list[Rule]:
    """Those of the rules that follow from one of `masks`."""
    plain_rules, queries = space.select(rules)
    if not plain_rules:
        return []
    found = match(Trie.of(masks), queries).first >= 0
    return [rule for rule, follows in zip(plain_rules, found, strict=True) if follows]


def _mostly_filled(sample: pa.Table, columns: Iterable[str]) -> list[str]:
    """As many columns as leave half the rows free of NULL, since a NULL equals nothing."""
    filled = {column: ~nulls(plain(sample.column(column))) for column in sorted(columns)}
    chosen, whole = [], np.ones(sample.num_rows, np.bool_)
    for column in sorted(filled, key=lambda column: -filled[column].sum()):
        whole &= filled[column]
        if whole.mean() >= 0.5:
            chosen.append(column)
    return chosen
