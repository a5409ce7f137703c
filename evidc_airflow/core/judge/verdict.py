"""Which broken rules matter, whether they fail the load, and what becomes of them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from evidc_airflow.core.checks import Segment
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import NOBODY, Guilt, blame, waivable
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.exact import harmless
from evidc_airflow.core.judge.explaining import causes_of
from evidc_airflow.core.judge.findings import earlier_findings, findings
from evidc_airflow.core.judge.loads.cutting import load_order
from evidc_airflow.core.judge.measured.judging import Judge, Judged
from evidc_airflow.core.judge.orders import Orders
from evidc_airflow.core.judge.outcome import Finding, Status
from evidc_airflow.core.judge.rule_set import GATING, Entry
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.load import Batches, Load
from evidc_airflow.core.rules import TIERS, Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings


@dataclass(frozen=True)
class Verdict:
    status: Status
    findings: list[Finding] = field(default_factory=list)
    broken: list[Rule] = field(default_factory=list)
    """The exact rules that no longer hold."""
    keeping: set[Rule] = field(default_factory=set)
    """The rules that stay as they are, and learn nothing from this load."""
    to_relax: dict[Entry, Array] = field(default_factory=dict)
    """Trusted rules that have been repaired and still nearly hold, with their offending rows."""


@dataclass(frozen=True)
class Evidence:
    """All that a run has found against its new rows."""

    broken: Collection[Rule]
    """The exact rules that the search found broken."""
    unsure: Collection[Rule]
    """Those that it could not check."""
    numbers: Judge
    wrong: Mapping[Rule, Array]
    """For measured rules, the rows that are most likely errors."""
    unmatched: Mapping[Rule, Array]
    """For declared references, the rows that break them."""
    of_table: Sequence[Finding]
    """Findings that no rows explain, and that no tolerance covers."""
    loads_known: int


@dataclass
class Decider:
    editor: RuleSetEditor
    new: RunRows
    settings: Settings
    orders: Orders
    name: Callable[[Segment], str]

    def decide(self, found: Evidence) -> Verdict:
        new, entries, usual_errors = self.new, self.editor.entries, found.numbers.usual_errors
        rules = sorted({*filter(self._is_reported, found.broken), *found.unsure}, key=self._weight)
        numbers = [n for n in found.numbers.deviations if self._is_reported(n.rule)]
        beyond = _rows_by_rule([number for number in numbers if number.is_beyond])
        history = new.partners([*rules, *beyond])
        guilt = new.blame(rules, history)
        breaks = harmless.HarmlessBreaks(new, history, found.loads_known)
        reported = self._reported(guilt, breaks)
        learned = {rule: reported[rule] for rule in reported if self._may_be_excused(rule)}
        untried = {
            rule
            for rule, its in learned.items()
            if not entries[rule].kept and breaks.was_untried(rule, its)
        }
        lookups = {r: old for r, old in breaks.new_lookups(learned).items() if r not in untried}
        minor = untried | {
            rule
            for rule, its in learned.items()
            if self._is_minor(rule, len(its.rows), usual_errors)
            or breaks.is_slight(entries[rule], its)
        }
        reported |= {
            r: Guilt.alone(rows) for r, rows in found.unmatched.items() if self._is_reported(r)
        }

        offending = {r: g.rows for r, g in reported.items() if not self._is_tolerated(r, g.rows)}
        offending |= beyond
        failing = {rule for rule in offending.keys() - minor - lookups.keys() if self._gates(rule)}
        passes = self._within_tolerance([offending[rule] for rule in failing])
        passes &= all(finding.severity == "warn" for finding in found.of_table)
        status: Status = "passed" if passes else "accepted" if self.orders.accept else "failed"

        keeping = (
            {*reported, *beyond} if self.orders.accept == "keep" else failing if passes else set()
        )
        all_broken = sorted({*found.broken, *guilt}, key=self._weight)
        before = {rule: entries[rule] for rule in all_broken}
        for rule in all_broken:
            if rule in lookups:  # From now on it is the old value that is out of date.
                self.editor.keep(rule, waivable(rule, lookups[rule]))
                self.editor.note("kept", rule, blamed_rows=len(reported[rule].rows))
            else:
                self._settle(rule, status, rule in keeping, reported.get(rule), guilt.get(rule))

        faults = causes_of(numbers, failing)
        wrong = {rule: rows for rule, rows in found.wrong.items() if self._is_reported(rule)}
        of_faults = _rows_by_rule([number for fault in faults for number in fault.main])
        for rule, rows in beyond.items():
            self.editor.note("exceeded", rule, blamed_rows=len(of_faults.get(rule, rows)))
        named = reported | self._with_partners(wrong | of_faults, beyond, history)
        declared = {r for r in named if (before.get(r) or entries[r]).tier == "declared"}
        room = self.settings.max_samples
        listed = findings(named, failing, new.table, history, room, faults, declared, self.name)
        listed = [self._with_label(finding) for finding in listed]
        listed += earlier_findings(breaks.outvoted, room - sum(len(f.pairs) for f in listed))
        if passes:
            listed = [replace(finding, severity="warn") for finding in listed]

        sound = (breaks.sound | reported.keys()) - untried
        to_relax = {
            entry: reported[rule].rows if rule in reported else np.empty(0, np.int64)
            for rule, entry in before.items()
            if rule in sound and entry.tier == "trusted" and rule not in entries
        }
        for rule, old in breaks.outvoted.items():
            self.editor.waive(rule, waivable(rule, old))
        return Verdict(status, [*found.of_table, *listed], all_broken, keeping, to_relax)

    def _reported(
        self, guilt: Mapping[Rule, Guilt], breaks: harmless.HarmlessBreaks
    ) -> dict[Rule, Guilt]:
        """The guilt that is reported. A silent rule must not take the blame off another row."""
        reported = {rule: found for rule, found in guilt.items() if self._is_reported(rule)}
        if self.settings.fail_on == "any":
            return (
                reported
                if len(reported) == len(guilt)
                else self.new.blame(list(reported), breaks.history)
            )
        reported = breaks.remaining(reported, self.editor.entries)
        if len(reported) == len(guilt):
            return reported
        return breaks.remaining(self.new.blame(list(reported), breaks.history), self.editor.entries)

    def _with_partners(
        self, rows_of: Mapping[Rule, Array], beyond: Collection[Rule], history: Batches
    ) -> dict[Rule, Guilt]:
        """Only for a rule beyond its limit are they worth finding."""
        named = {}
        for rule, rows in rows_of.items():
            partners = np.full(self.new.count, NOBODY)
            if rule in beyond and not rule.is_on_one_row:
                for guilt in self.new.blame([rule], history).values():
                    partners[guilt.rows] = guilt.partners
            if len(rows):
                named[rule] = Guilt(rows, partners[rows])
        return named

    def _with_label(self, finding: Finding) -> Finding:
        """The load that has most of the rows."""
        if finding.figures or finding.places is None:
            return finding
        part = np.bincount(self.new.loads.load_of[finding.places]).argmax()
        return replace(finding, load_label=self.new.cut.parts[part].label)

    def _settle(
        self, rule: Rule, status: Status, keep: bool, reported: Guilt | None, guilt: Guilt | None
    ) -> None:
        editor, entry = self.editor, self.editor.entries[rule]
        count = len(reported.rows) if reported else None
        if status == "failed" and entry.tier == "declared":
            editor.note("invalidated", rule, blamed_rows=count)
            editor.keep(rule, ())
        elif entry.tier == "declared" or keep or entry.muted:
            found = reported or guilt
            editor.keep(rule, waivable(rule, self.new.table.take(found.rows)) if found else ())
            editor.note("kept", rule, blamed_rows=count)
        else:
            editor.refuted.update([entry.role] if entry.role else [])
            editor.remove("invalidated", rule, blamed_rows=count)

    def _is_reported(self, rule: Rule) -> bool:
        entry = self.editor.entries[rule]
        return not entry.muted and (entry.tier != "candidate" or self.settings.fail_on == "any")

    def _gates(self, rule: Rule) -> bool:
        return self.editor.entries[rule].gates(GATING[self.settings.fail_on])

    def _may_be_excused(self, rule: Rule) -> bool:
        return self.editor.entries[rule].tier == "trusted" and self.settings.fail_on != "any"

    def _is_minor(self, rule: Rule, blamed: int, usual_errors: Mapping[Rule, float]) -> bool:
        entry, rows = self.editor.entries[rule], self.new.load.rows
        is_usual = harmless.are_usual_errors(entry, blamed, rows, usual_errors)
        return not entry.kept and (is_usual or harmless.is_accident(entry, blamed, rows))

    def _is_tolerated(self, rule: Rule, rows: Array) -> bool:
        tolerance = self.editor.entries[rule].tolerance
        return tolerance is not None and self._are_within(rows, tolerance)

    def _within_tolerance(self, offending: Sequence[Array]) -> bool:
        rows = np.unique(np.concatenate([np.empty(0, np.int64), *offending]))
        return all(map(len, offending)) and self._are_within(rows, self.settings.tolerance)

    def _are_within(self, rows: Array, tolerance: float) -> bool:
        """A share is one of each load, or good loads would make room for a bad one."""
        if tolerance >= 1 or not len(rows):
            return len(rows) <= tolerance
        loads, parts = self.new.loads, self.new.cut.parts
        sizes = np.where([part.is_late for part in parts], loads.rows, loads.sizes)
        return bool(
            (np.bincount(loads.load_of[rows], None, len(loads)) <= tolerance * sizes + 1e-9).all()
        )

    def _weight(self, rule: Rule) -> tuple[int, bool, int, float, str]:
        """The most telling rule sorts first."""
        entry = self.editor.entries[rule]
        tier, length = TIERS.index(entry.tier), len(rule.predicates)
        return tier, entry.role != "no_duplicates", length, -(entry.score or 0), rule.id


def _rows_by_rule(numbers: Sequence[Judged]) -> dict[Rule, Array]:
    rows: dict[Rule, list[Array]] = {}
    for number in numbers:
        rows.setdefault(number.rule, []).append(number.rows)
    return {rule: np.unique(np.concatenate(parts)) for rule, parts in rows.items()}


def report_old_breaks(
    editor: RuleSetEditor, load: Load, rules: Sequence[Rule], with_delta: bool, settings: Settings
) -> list[Finding]:
    """Report newly declared rules that old rows break. From now on they gate new rows only."""
    reported: list[Finding] = []
    room = settings.max_samples // max(len(rules), 1) // (1 if with_delta else 2)
    for rule in rules:
        offenders = load.offenders(rule, with_delta)
        offenders = offenders.take(load_order(offenders, [settings.cursor, *settings.key]))
        if guilt := blame([rule], EncodedRows(offenders), list, {}):
            editor.keep(rule, waivable(rule, offenders.take(guilt[rule].rows)))
            editor.note("preexisting", rule, blamed_rows=(rows := len(guilt[rule].rows)))
            tolerance = editor.entries[rule].tolerance or 0
            if rows <= tolerance * (load.rows if tolerance < 1 else 1):
                continue
            reported += findings(guilt, (), offenders, list, room)
    return reported
