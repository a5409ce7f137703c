"""The columns that rules are learned on, and what happens when they change."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pyarrow as pa

from evidc_airflow.core.review.editor import RuleSetEditor
from evidc_airflow.core.review.outcome import Event
from evidc_airflow.core.review.rule_set import RuleSet
from evidc_airflow.core.search.discovery import bound_for
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family, is_ordered


@dataclass(frozen=True)
class Groups:
    """The predicate groups that the table and the settings call for now."""

    ordered: dict[str, bool]
    families: dict[str, str]
    bound: int | None

    @classmethod
    def of(cls, schema: pa.Schema, settings: Settings) -> Groups:
        kinds = {column: schema.field(column).type for column in settings.columns}
        return cls(
            {c: is_ordered(kind) and c not in settings.categorical for c, kind in kinds.items()},
            {column: str(family(kind)) for column, kind in kinds.items()},
            bound_for(settings.max_predicates, len(kinds)),
        )

    def are_those_of(self, rule_set: RuleSet) -> bool:
        return (self.families, self.bound) == (rule_set.families, rule_set.bound)


def follow_columns(
    rule_set: RuleSet, editor: RuleSetEditor, groups: Groups, cursor: str | None, rediscover: bool
) -> RuleSet:
    """Drop the discovered rules that no longer fit, and keep the other columns."""
    if rule_set.space is None:
        return rule_set
    ordered, families = groups.ordered, groups.families
    before = dict(zip(rule_set.space.columns, rule_set.space.ordered, strict=True))
    same = {
        c for c in before if (rule_set.families[c], before[c]) == (families.get(c), ordered.get(c))
    }
    for column in sorted({*before, *ordered} - same):
        change = "added" if column not in before else "retyped" if column in ordered else "dropped"
        editor.events.append(Event(f"column_{change}", f'The column "{column}" was {change}.'))
    if rediscover:
        editor.events.append(Event("rediscovered", "The rules were discovered from scratch."))

    # A retyped column keeps the rules that still make sense: one stray value can retype it.
    staying = tuple(column for column in before if column in ordered)
    space = Space(staying, tuple(ordered[column] for column in staying))
    for rule, entry in list(editor.entries.items()):
        if entry.role == "cursor_key":
            fits = rule.columns == (cursor,)
        else:
            fits = len(same) == len(before) or space.holds(rule)
        if entry.tier == "declared":
            if not fits:
                editor.change(rule, learned=False, role=None)
        elif not fits or (rediscover and (entry.kept or entry.role)):
            editor.remove("dropped", rule)
    if len(same) == len(before):
        return rule_set
    editor.incomplete = True
    entries, kept_families = tuple(editor.entries.values()), {c: families[c] for c in staying}
    return replace(rule_set, entries=entries, space=space, families=kept_families)
