"""The columns that rules are learned on, and what happens when they change."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.checks import CHECKS, check_of, kind_of
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.outcome import Event, Finding
from evidc_airflow.core.judge.rule_set import GATING, Entry, RuleSet
from evidc_airflow.core.load import Load
from evidc_airflow.core.load.partners import value_hashes
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.search.discovery import bound_for
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family, fingerprints, is_ordered
from evidc_airflow.core.tables.strays import columns_with_strays

_MAX_LISTED = 5


@dataclass(frozen=True)
class Groups:
    """The predicate groups that the table and the settings call for now."""

    ordered: dict[str, bool]
    families: dict[str, str]
    bound: int | None
    """0 if no pair rules are learned."""

    @classmethod
    def of(cls, schema: pa.Schema, settings: Settings) -> Groups:
        kinds = {column: schema.field(column).type for column in settings.columns}
        bound = bound_for(settings.max_predicates, len(kinds))
        return cls(
            {c: is_ordered(kind) and c not in settings.categorical for c, kind in kinds.items()},
            {column: str(family(kind)) for column, kind in kinds.items()},
            bound if "pairs" in settings.learn else 0,
        )

    def are_those_of(self, rule_set: RuleSet) -> bool:
        return (self.families, self.bound) == (rule_set.families, rule_set.bound)


def follow_renames(rule_set: RuleSet, editor: RuleSetEditor, names: Mapping[str, str]) -> RuleSet:
    """A rule's id follows its text, so to the audit a renamed rule is dropped and discovered."""
    if not names:
        return rule_set
    ids = {}
    for old, new in sorted(names.items()):
        editor.events.append(Event("column_renamed", f'The column "{old}" was renamed to "{new}".'))
    for rule, entry in list(editor.entries.items()):
        if entry.facts and "columns" in entry.facts:
            columns = [names.get(column, column) for column in entry.facts["columns"]]
            editor.change(rule, facts={**entry.facts, "columns": columns})
        if not names.keys().isdisjoint(rule.columns):
            ids[rule.id] = editor.rename(rule, names).id
    space = rule_set.space
    return replace(
        rule_set,
        entries=tuple(editor.entries.values()),
        memory=rule_set.memory.renamed(ids, names),
        space=space and replace(space, columns=tuple(names.get(c, c) for c in space.columns)),
        families={names.get(column, column): kind for column, kind in rule_set.families.items()},
    )


def rehash_waivers(editor: RuleSetEditor, load: Load) -> None:
    """A waiver hashes a rule's columns in the order of their names, which a rename changes."""
    for rule, order in editor.hashed_in.items():
        if waived := editor.waivers.pop(rule.id, None):
            rows = load.offenders(rule, with_delta=True)
            is_waived = np.isin(fingerprints(rows.select(order)), np.array(waived, np.uint64))
            editor.waive(rule, np.unique(value_hashes(rule, rows.filter(is_waived))).tolist())


def watch_strays(
    before: RuleSet, editor: RuleSetEditor, schema: pa.Schema, settings: Settings
) -> None:
    """A column gets the rule `typed(c)` in the very run that first finds a stray value in it."""
    for column in columns_with_strays(schema) if before.rows and "values" in settings.learn else ():
        rule, now = LearnedRule("typed", column), family(schema.field(column).type)
        if rule not in editor.entries and before.families.get(column, now) == now:
            editor.entries[rule] = Entry(rule, "trusted", is_measured=True)
            editor.note("discovered", rule)


def follow_kinds(
    rule_set: RuleSet, editor: RuleSetEditor, settings: Settings, anew: bool
) -> RuleSet:
    """Drop the kinds that are no longer learned, and before a rediscovery all measured rules."""
    dropped = [
        rule
        for rule, entry in editor.entries.items()
        if entry.tier != "declared"
        and (
            kind_of(rule) not in settings.learn
            or _is_unwatched(rule, settings)
            or (anew and not entry.muted)
            if entry.is_measured
            else "pairs" not in settings.learn
        )
    ]
    for rule in dropped:
        editor.remove("dropped", rule)
    return replace(rule_set, entries=tuple(editor.entries.values())) if dropped else rule_set


def _is_unwatched(rule: Rule, settings: Settings) -> bool:
    is_segments = isinstance(rule, LearnedRule) and rule.name == "segments"
    return (
        is_segments and settings.segment_by != "auto" and rule.columns[0] not in settings.segment_by
    )


def follow_columns(
    rule_set: RuleSet, editor: RuleSetEditor, schema: pa.Schema, settings: Settings, anew: bool
) -> tuple[RuleSet, list[Finding]]:
    """Drop the discovered rules that no longer fit, and report those that gated."""
    if rule_set.space is None:
        return rule_set, []
    groups = Groups.of(schema, settings)
    ordered, families = groups.ordered, groups.families
    before = dict(zip(rule_set.space.columns, rule_set.space.ordered, strict=True))
    same = {
        c for c in before if (rule_set.families[c], before[c]) == (families.get(c), ordered.get(c))
    }
    changes = {
        column: "added" if column not in before else "retyped" if column in ordered else "dropped"
        for column in sorted({*before, *ordered} - same)
    }
    for column, change in changes.items():
        editor.events.append(Event(f"column_{change}", f'The column "{column}" was {change}.'))
    if anew:
        editor.events.append(Event("rediscovered", "The rules were discovered from scratch."))
    editor.lacks_measured |= bool(changes)

    # A retyped column keeps the rules that still make sense.
    staying = tuple(column for column in before if column in ordered)
    space, retyped = (
        Space(staying, tuple(ordered[column] for column in staying)),
        before.keys() - same,
    )
    lost = []
    for rule, entry in list(editor.entries.items()):
        if entry.is_measured:
            fits = _still_fits(entry, schema, settings, retyped)
        elif entry.role == "cursor_key":
            fits = rule.columns == (settings.cursor,)
        else:
            fits = len(same) == len(before) or space.holds(rule)
        if entry.tier == "declared":
            if not fits:
                editor.change(rule, learned=False, role=None, facts=None)
        elif not fits or (anew and (entry.kept or entry.role) and not entry.muted):
            lost.append(entry)
            editor.remove("dropped", rule)
    found = [_lost(c, change, lost, settings) for c, change in changes.items() if change != "added"]
    if len(same) < len(before):
        editor.incomplete = True
        entries, kept = tuple(editor.entries.values()), {c: families[c] for c in staying}
        rule_set = replace(rule_set, entries=entries, space=space, families=kept)
    return rule_set, list(filter(None, found))


def _still_fits(
    entry: Entry, schema: pa.Schema, settings: Settings, changed: Collection[str]
) -> bool:
    check = check_of(entry.rule)
    for column in (entry.facts or {}).get("columns", entry.rule.columns):
        if column not in schema.names:
            return False
        if column in changed and (column not in settings.columns or check.families):
            return False
    return check is not CHECKS["timely"] or entry.rule.columns == (settings.cursor,)


def _lost(column: str, change: str, entries: list[Entry], settings: Settings) -> Finding | None:
    tiers = GATING[settings.fail_on] or GATING["trusted"]
    gating = (e for e in entries if column in e.rule.columns and e.gates(tiers) and not e.role)
    if not (rules := sorted((e.rule for e in gating), key=lambda r: (len(r.predicates), str(r)))):
        return None
    more = f"; and {len(rules) - _MAX_LISTED:,} more" if len(rules) > _MAX_LISTED else ""
    figures = (
        f"{column} was {change}, which takes away {len(rules):,} gating "
        f"rule{'s' * (len(rules) > 1)}: {'; '.join(map(str, rules[:_MAX_LISTED]))}{more}."
    )
    return Finding(tuple(rules), column, 0, "warn", (), figures=figures)
