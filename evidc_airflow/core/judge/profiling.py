"""Bringing the rules that have a usual share up to date with the table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import waivable
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.excuses import implies
from evidc_airflow.core.judge.findings import earlier_findings
from evidc_airflow.core.judge.learning import implied
from evidc_airflow.core.judge.measuring import NewLoad, blamed_within
from evidc_airflow.core.judge.outcome import Finding
from evidc_airflow.core.judge.profiles import CHECKS, Observation, Past, Profile, Reading, check_of
from evidc_airflow.core.judge.profiles.checks.pairs import parts_of
from evidc_airflow.core.judge.rule_set import Entry, Profiled, RuleSet
from evidc_airflow.core.judge.trust import MIN_ROWS, SAMPLE_ROWS
from evidc_airflow.core.load import Load
from evidc_airflow.core.rules import LearnedRule, Rule, Tier
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.settings import Settings

MAX_RELAXED = {"unique": 10, "fd": 60, "od": 10}
"""Each costs a look at the history in every run."""
_PROPOSE_AT_GROWTH = 2


@dataclass
class Profiler:
    editor: RuleSetEditor
    load: Load
    settings: Settings

    def learn_from(self, readings: Iterable[Reading], new: NewLoad) -> None:
        editor = self.editor
        for reading in readings:
            rule, check = reading.rule, check_of(reading.rule)
            if not (entry := editor.entries.get(rule)) or not entry.profile:
                continue
            editor.change(rule, profile=(profile := reading.next_profile(new.view)))
            if check is CHECKS["od"]:
                editor.waive(rule, waivable(rule, new.rows.table.take(reading.offending_rows)))
            if entry.tier == "declared":
                continue
            tier = _tier(rule, profile)
            if tier == "candidate" and not rule.is_on_one_row and not profile.before_accept:
                editor.remove("invalidated", rule)  # Load after load breaks it, so it was wrong.
            elif tier != entry.tier:
                editor.change(rule, tier=tier)
                editor.note("promoted" if tier == "trusted" else "demoted", rule)

    def relax(self, broken: Mapping[Entry, Array], new: NewLoad) -> None:
        """Put repaired rules back as rules that nearly hold, to still catch a wide break."""
        editor, rows = self.editor, new.view.rows
        clean = Observation(0, max(self.load.rows - rows, 1), rows)
        for entry, offending in broken.items():
            rule, check, parts = entry.rule, check_of(entry.rule), parts_of(entry.rule)
            if (
                entry.role == "no_duplicates"
                or (parts and not parts.same)
                or rule in editor.entries
            ):
                continue  # Copies and constants have rules of their own.
            form = next(name for name in MAX_RELAXED if CHECKS[name] is check)
            near = [r for r, e in editor.entries.items() if e.profile and not r.is_on_one_row]
            is_full = sum(check_of(other) is check for other in near) >= MAX_RELAXED[form]
            if is_full or any(implies(other, rule) for other in near):
                continue
            before = Profile({"with_history": True}, (clean,))
            # A few exceptions weigh little against all the rows that never had one.
            is_wide = len(offending) > max(5, rows / 20)
            seen = Observation(
                len(offending), rows if is_wide else max(rows, clean.trials // 4), rows
            )
            profile = replace(
                before, loads=(clean, seen), before_accept=before if is_wide else None
            )
            self._add(rule, profile, score=entry.score)
            if form == "od":
                editor.waive(rule, waivable(rule, new.rows.table.take(offending)))

    def propose(self, rule_set: RuleSet) -> tuple[RuleSet, list[Finding]]:
        """Try out the rules that are not in force, at first and whenever the table has changed."""
        settings, editor, before = self.settings, self.editor, rule_set.profiled
        waiting: list[Rule] = [
            r for r, e in editor.entries.items() if isinstance(r, LearnedRule) and not e.profile
        ]
        if self.load.rows < MIN_ROWS or not (waiting or editor.unprofiled or self._is_due(before)):
            return rule_set, []
        past = Past(self.load.sample(SAMPLE_ROWS), self.load.rows, settings, blamed_within)
        empty = tuple(sorted(set(settings.columns).difference(past.names())))
        for rule in waiting:
            editor.change(rule, profile=check_of(rule).replay(rule, past))
        wrong = {}
        for rule in self._proposals(past, rule_set.space or Space((), ())):
            check = check_of(rule)
            if not check.is_worth_keeping(profile := check.replay(rule, past)):
                continue
            self._add(rule, profile)
            if check.names_old_rows and any(load.offending for load in profile.loads):
                found = check.measure(rule, profile.state, past.whole)
                if found.wrong is not None and found.wrong.any():
                    wrong[rule] = past.table.filter(found.wrong)
                if check is CHECKS["od"]:
                    editor.waive(rule, waivable(rule, past.table.filter(found.rows)))
        reported = [] if before else earlier_findings(wrong, settings.max_samples)
        return replace(rule_set, profiled=Profiled(self.load.rows, settings.learn, empty)), reported

    def _is_due(self, before: Profiled | None) -> bool:
        if not before or before.kinds != self.settings.learn:
            return True
        delta, growth = self.load.delta, self.load.rows / before.rows
        filled = (len(delta) - delta[c].null_count for c in before.empty if c in delta.schema.names)
        # Only once a sample is sure to hold some, or it would be drawn in vain run after run.
        has_woken = max(filled, default=0) * SAMPLE_ROWS >= 20 * max(self.load.rows, SAMPLE_ROWS)
        return growth >= _PROPOSE_AT_GROWTH or has_woken

    def _proposals(self, past: Past, space: Space) -> Iterator[Rule]:
        entries = self.editor.entries
        exact = space.masks([rule for rule, entry in entries.items() if entry.learned])
        # What an exact rule determines has no errors, so its other dependencies are just not true.
        determined = {
            parts.dependent
            for rule, entry in entries.items()
            if not entry.profile and entry.tier != "candidate" and (parts := parts_of(rule))
            and parts.dependent and (len(parts.same) < 2 or (entry.score or 0) > past.table_rows)
        }  # fmt: skip
        for check in CHECKS.values():
            if check.kind in self.settings.learn:
                rules = [rule for rule in dict.fromkeys(check.propose(past)) if rule not in entries]
                held = set(implied(space, exact, [r for r in rules if not r.is_on_one_row]))
                for rule in rules:
                    parts = parts_of(rule)
                    if rule not in held and not (parts and parts.dependent in determined):
                        yield rule

    def _add(self, rule: Rule, profile: Profile, score: float | None = None) -> None:
        self.editor.entries[rule] = Entry(rule, _tier(rule, profile), score, profile=profile)
        self.editor.note("discovered", rule)


def _tier(rule: Rule, profile: Profile) -> Tier:
    return "trusted" if check_of(rule).can_fail(profile) else "candidate"
