"""A rule set being edited, with the events that explain each edit."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from evidc_airflow.core.checks import Facts, check_of
from evidc_airflow.core.judge.orders import Orders
from evidc_airflow.core.judge.outcome import Event
from evidc_airflow.core.judge.rule_set import Entry, RuleSet
from evidc_airflow.core.rules import Declared, Freshness, LearnedRule, Rule, nearest
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.operands import check_fit
from evidc_airflow.errors import RuleError, UsageError

MAX_WAIVERS = 40_000
log = logging.getLogger(__name__)


class RuleSetEditor:
    def __init__(self, rule_set: RuleSet) -> None:
        self.entries = {entry.rule: entry for entry in rule_set.entries}
        self.waivers = dict(rule_set.waivers)
        self.refuted = set(rule_set.refuted)
        self.events: list[Event] = []
        self.unscored: set[Rule] = set()
        """Rules that have no tier of their own yet."""
        self.hashed_in: dict[Rule, tuple[str, ...]] = {}
        """For renamed rules, the order of the columns in their waivers, if it is another now."""
        self.incomplete = False
        """Whether learned rules are missing that only rediscovery can find."""
        self.lacks_measured = False
        """Whether measured rules may be missing."""

    def as_rule_set(self, rule_set: RuleSet) -> RuleSet:
        entries, refuted = tuple(self.entries.values()), tuple(sorted(self.refuted))
        waivers = {
            rule.id: self.waivers[rule.id]
            for rule in self.entries
            if self.waivers and rule.id in self.waivers
        }
        return replace(rule_set, entries=entries, reviewed=True, refuted=refuted, waivers=waivers)

    def measured(self) -> dict[Rule, Facts]:
        """The measured rules that have learned from the table."""
        return {rule: e.facts for rule, e in self.entries.items() if e.facts is not None}

    def note(self, event: str, rule: Rule, **details: Any) -> None:
        entry = self.entries[rule]
        self.events.append(
            Event(event, entry.description, entry.rule, entry.tier, score=entry.score, **details)
        )

    def change(self, rule: Rule, **values: Any) -> None:
        self.entries[rule] = replace(self.entries[rule], **values)

    def remove(self, event: str, rule: Rule, **details: Any) -> None:
        self.note(event, rule, **details)
        # The repairs of a kept rule were never made.
        self.incomplete |= self.entries.pop(rule).kept and rule.is_plain
        self.waivers.pop(rule.id, None)

    def rename(self, rule: Rule, names: Mapping[str, str]) -> Rule:
        renamed = rule.renamed(names)
        self.note("dropped", rule)
        self.entries[renamed] = replace(self.entries.pop(rule), rule=renamed)
        if rule.id in self.waivers:
            self.waivers[renamed.id] = self.waivers.pop(rule.id)
            if (order := tuple(names.get(c, c) for c in rule.columns)) != renamed.columns:
                self.hashed_in[renamed] = order
        self.note("declared" if self.entries[renamed].tier == "declared" else "discovered", renamed)
        return renamed

    def keep(self, rule: Rule, waived: Iterable[int]) -> None:
        """Leave a rule in force although rows break it."""
        self.change(rule, kept=True, learned=False)
        self.waive(rule, waived)

    def waive(self, rule: Rule, waived: Iterable[int]) -> None:
        hashes = tuple(dict.fromkeys((*self.waivers.pop(rule.id, ()), *waived)))
        room = MAX_WAIVERS - sum(map(len, self.waivers.values()))
        if len(hashes) > room:
            log.warning(
                "Over %s accepted values: new rows that conflict with the rest under %s will be "
                "blamed. Correct the old rows, or mute the rule.",
                f"{MAX_WAIVERS:,}",
                rule,
            )
        if hashes[:room]:
            self.waivers[rule.id] = hashes[:room]

    def obey(self, declared: Sequence[Declared], orders: Orders, schema: pa.Schema) -> list[Rule]:
        """Apply declarations and orders. Returns the rules that history was never checked for."""
        wanted = {item.rule: item for item in declared}
        for rule in wanted:
            _check_fit(rule, schema)
        # A rule that is written out is exact, whatever share of rows was learned for it.
        exact = [rule for rule in wanted if rule.predicates]
        unchecked = [r for r in exact if r not in self.entries or self.entries[r].is_measured]
        for rule, item in wanted.items():
            before = self.entries.setdefault(rule, Entry(rule))
            self.change(rule, tier="declared", name=item.name, severity=item.severity)
            is_measured = isinstance(rule, LearnedRule)
            facts = before.facts if is_measured else None
            self.change(rule, tolerance=item.tolerance, is_measured=is_measured, facts=facts)
            if before.tier != "declared":
                self.note("declared", rule)

        for event, names, flag, value in (
            ("unpinned", orders.unpin, "pinned", False),
            ("pinned", orders.pin, "pinned", True),
            ("unmuted", orders.unmute, "muted", False),
            ("muted", orders.mute, "muted", True),
        ):
            for rule in map(self._named, names):
                if getattr(self.entries[rule], flag) != value:
                    self.change(
                        rule, **{flag: value}, **({"tier": "declared"} if event == "pinned" else {})
                    )
                    self.note(event, rule)

        for rule, entry in list(self.entries.items()):
            if entry.tier != "declared" or rule in wanted:
                continue
            if entry.pinned:
                _check_pinned(rule, schema)
            elif (entry.learned or entry.role or entry.is_measured) and not entry.kept:
                self.change(rule, tier="trusted" if entry.is_measured else "candidate")
                self.change(rule, name=None, severity="fail", tolerance=None)
                self.note("demoted", rule)
                self.unscored.add(rule)
            else:
                self.remove("dropped", rule)
                self.lacks_measured = True
        return unchecked

    def _named(self, name: str) -> Rule:
        if "(" in name and (rule := Rule.parse(name)) in self.entries:
            return rule
        by_id = {rule.id: rule for rule in self.entries}
        by_id |= {entry.name: rule for rule, entry in self.entries.items() if entry.name}
        if name.strip() not in by_id:
            raise UsageError(
                f"{name!r} is not a rule in force.{nearest(name, by_id)} "
                "Give an id or a rule that `evidc rules` lists."
            )
        return by_id[name.strip()]


def _check_fit(rule: Rule, schema: pa.Schema) -> None:
    if isinstance(rule, Freshness):  # Its column need not be read, and its lookup checks it.
        return
    check_fit(rule, schema)
    families = check_of(rule).families if isinstance(rule, LearnedRule) else ()
    for column in rule.columns if families else ():
        if family(type_ := schema.field(column).type) not in (*families, "null"):
            raise RuleError(
                f'The rule {rule} cannot check "{column}", which is {type_}. Remove the rule.'
            )


def _check_pinned(rule: Rule, schema: pa.Schema) -> None:
    try:
        _check_fit(rule, schema)
    except RuleError as error:
        raise RuleError(f"{error} It is pinned: unpin {rule.id} to remove it.") from None
