"""Which broken rules matter, whether they fail the load, and what becomes of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.exact.blame import Guilt, blame, waivable
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.excuses import Excuses, is_usual_dirt, without_usual_typos
from evidc_airflow.core.judge.faults import faults_of
from evidc_airflow.core.judge.findings import earlier_findings, findings
from evidc_airflow.core.judge.measuring import NewLoad, load_order
from evidc_airflow.core.judge.orders import Orders
from evidc_airflow.core.judge.outcome import Finding, Status
from evidc_airflow.core.judge.profiles import Reading
from evidc_airflow.core.judge.rule_set import GATING, Entry
from evidc_airflow.core.load import Load
from evidc_airflow.core.rules import TIERS, Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings


@dataclass(frozen=True)
class Verdict:
    status: Status
    findings: list[Finding] = field(default_factory=list)
    broken: list[Rule] = field(default_factory=list)
    """The exact rules that no longer hold."""
    readings: list[Reading] = field(default_factory=list)
    """Those that their rules are to learn from."""
    to_relax: dict[Entry, Array] = field(default_factory=dict)
    """Trusted rules that have been repaired and still nearly hold, with their offending rows."""


class Checker:
    def __init__(
        self, editor: RuleSetEditor, new: NewLoad, settings: Settings, orders: Orders
    ) -> None:
        self.editor, self.new, self.settings, self.orders = editor, new, settings, orders
        self.entries = editor.entries

    def decide(
        self,
        broken: Collection[Rule],
        unsure: Collection[Rule],
        readings: Sequence[Reading],
        of_table: Sequence[Finding],
    ) -> Verdict:
        """`broken` are the rules that the search found broken, `unsure` those it could not check.

        `of_table` are findings that no rows explain, and that no tolerance covers.
        """
        new = self.new
        rules = sorted({*filter(self._is_heard, broken), *unsure}, key=self._weight)
        readings = [self._with_own_tolerance(reading) for reading in without_usual_typos(readings)]
        heard = [reading for reading in readings if self._is_heard(reading.rule)]
        beyond = {reading.rule: reading for reading in heard if reading.is_beyond}
        history = new.partners([*rules, *beyond])
        guilt, excuses = new.blame(rules, history), Excuses(new, history)
        told = self._told(guilt, excuses)

        dirt = {rule for rule in told if self._is_dirt(rule, told[rule], heard)}
        offending = {
            rule: told[rule].rows for rule in told if not self._is_tolerated(rule, told[rule])
        }
        offending |= {rule: reading.offending_rows for rule, reading in beyond.items()}
        failing = {rule for rule in offending.keys() - dirt if self._gates(rule)}
        passes = self._within_tolerance([offending[rule] for rule in failing])
        passes &= all(finding.severity == "warn" for finding in of_table)
        status: Status = "passed" if passes else "accepted" if self.orders.accept else "failed"

        keeping = {*told, *beyond} if self.orders.accept == "keep" else failing if passes else set()
        all_broken = sorted({*broken, *guilt}, key=self._weight)
        before = {rule: self.entries[rule] for rule in all_broken}
        for rule in all_broken:
            self._settle(rule, status, rule in keeping, told.get(rule), guilt.get(rule))
        for rule, reading in beyond.items():
            self.editor.note("exceeded", rule, blamed_rows=len(reading.offending_rows))

        named = told | new.named(heard, history)
        declared = {r for r in named if (before.get(r) or self.entries[r]).tier == "declared"}
        room = self.settings.max_samples
        faults = faults_of(beyond.values(), failing)
        found = findings(named, failing, new.rows.table, history, room, faults, declared)
        found += earlier_findings(excuses.outvoted, room - sum(len(f.pairs) for f in found))
        if passes:
            found = [replace(finding, severity="warn") for finding in found]

        sound = excuses.sound | told.keys()
        to_relax = {
            entry: told[rule].rows if rule in told else np.empty(0, np.int64)
            for rule, entry in before.items()
            if rule in sound and entry.tier == "trusted" and rule not in self.entries
        }
        for rule, old in excuses.outvoted.items():
            self.editor.waive(rule, waivable(rule, old))
        learning = [reading for reading in readings if reading.rule not in keeping]
        return Verdict(status, [*of_table, *found], all_broken, learning, to_relax)

    def _told(self, guilt: Mapping[Rule, Guilt], excuses: Excuses) -> dict[Rule, Guilt]:
        """The guilt that is reported. A silent rule must not take the blame off another row."""
        told = {rule: found for rule, found in guilt.items() if self._is_heard(rule)}
        if self.settings.fail_on == "any":
            return told if len(told) == len(guilt) else self.new.blame(list(told), excuses.history)
        told = excuses.remaining(told, self.entries)
        if len(told) == len(guilt):
            return told
        return excuses.remaining(self.new.blame(list(told), excuses.history), self.entries)

    def _settle(
        self, rule: Rule, status: Status, keep: bool, told: Guilt | None, guilt: Guilt | None
    ) -> None:
        editor, entry = self.editor, self.entries[rule]
        count = len(told.rows) if told else None
        if status == "failed" and entry.tier == "declared":
            editor.note("invalidated", rule, blamed_rows=count)
            editor.keep(rule, ())
        elif entry.tier == "declared" or keep or (entry.kept and entry.muted):
            found = told or guilt
            editor.keep(rule, waivable(rule, self.new.rows.table.take(found.rows)) if found else ())
            editor.note("kept", rule, blamed_rows=count)
        else:
            editor.refuted.update([entry.role] if entry.role else [])
            editor.remove("invalidated", rule, blamed_rows=count)

    def _is_heard(self, rule: Rule) -> bool:
        entry = self.entries[rule]
        return not entry.muted and (entry.tier != "candidate" or self.settings.fail_on == "any")

    def _gates(self, rule: Rule) -> bool:
        return self.entries[rule].gates(GATING[self.settings.fail_on])

    def _is_dirt(self, rule: Rule, guilt: Guilt, readings: Sequence[Reading]) -> bool:
        entry = self.entries[rule]
        may_be = entry.tier == "trusted" and not entry.kept and self.settings.fail_on != "any"
        return may_be and is_usual_dirt(entry, len(guilt.rows), self.new.load.rows, readings)

    def _allowed(self, tolerance: float) -> float:
        return tolerance * (self.new.view.rows if tolerance < 1 else 1) + 1e-9

    def _is_tolerated(self, rule: Rule, guilt: Guilt) -> bool:
        tolerance = self.entries[rule].tolerance
        return tolerance is not None and len(guilt.rows) <= self._allowed(tolerance)

    def _with_own_tolerance(self, reading: Reading) -> Reading:
        tolerance = self.entries[reading.rule].tolerance
        if tolerance is None or reading.found.rows is None:
            return reading
        allowed = self._allowed(tolerance)
        limit = allowed / max(reading.found.trials, 1)
        return replace(reading, limit=limit, is_beyond=len(reading.offending_rows) > allowed)

    def _within_tolerance(self, offending: Sequence[Array]) -> bool:
        rows = len(np.unique(np.concatenate([[], *offending])))
        return all(map(len, offending)) and rows <= self._allowed(self.settings.tolerance)

    def _weight(self, rule: Rule) -> tuple[int, bool, int, float, str]:
        """The most telling rule sorts first."""
        entry = self.entries[rule]
        tier, length = TIERS.index(entry.tier), len(rule.predicates)
        return tier, entry.role != "no_duplicates", length, -(entry.score or 0), rule.id


def excuse_history(
    editor: RuleSetEditor, load: Load, rules: Sequence[Rule], with_delta: bool, settings: Settings
) -> list[Finding]:
    """Report newly declared rules that old rows break. From now on they gate new rows only."""
    reported: list[Finding] = []
    room = settings.max_samples // max(len(rules), 1) // (1 if with_delta else 2)
    for rule in rules:
        offenders = load.offenders(rule, with_delta)
        offenders = offenders.take(load_order(offenders, settings))
        if guilt := blame([rule], EncodedRows(offenders), list, {}):
            editor.keep(rule, waivable(rule, offenders.take(guilt[rule].rows)))
            editor.note("preexisting", rule, blamed_rows=(rows := len(guilt[rule].rows)))
            tolerance = editor.entries[rule].tolerance or 0
            if rows <= tolerance * (load.rows if tolerance < 1 else 1):
                continue
            reported += findings(guilt, (), offenders, list, room)
    return reported
