"""Bringing the measured rules up to date with the table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.checks import CHECKS, Check, Loads, check_of
from evidc_airflow.core.checks.lookups import Lookups
from evidc_airflow.core.checks.pairs import CONFLICTS, parts_of
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import waivable
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.exact.harmless import implies
from evidc_airflow.core.judge.exact.learning import implied
from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.judge.measured.judging import Judged
from evidc_airflow.core.judge.measured.measuring import Subject, measure, rows_behind
from evidc_airflow.core.judge.measured.past import PastLoads
from evidc_airflow.core.judge.measured.table_numbers import VOLUME, volume_cells
from evidc_airflow.core.judge.memory import Memory, Proposed
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.judge.series import Series
from evidc_airflow.core.load import SAMPLE_ROWS, Load
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family
from evidc_airflow.core.tuning import MIN_ROWS, NEARLY_HOLDS, PAST_LOADS

MAX_RELAXED = {"unique": 10, "fd": 60, "od": 10}
"""Each costs a look at the history in every run."""
_PROPOSE_AT_GROWTH = 2


@dataclass
class Proposer:
    editor: RuleSetEditor
    load: Load
    settings: Settings
    lookups: Lookups | None

    def catch_up(self, memory: Memory, rows_before: int) -> Memory:
        """Before a load is judged: learn from the old rows what any rule in force still lacks."""
        waiting = self._waiting()
        is_stale = not self.has_timeline(memory)
        # A first run shows whether some date tells the loads apart where no cursor does.
        has_dates = any(family(field.type) == "moment" for field in self.load.schema)
        may_find_rhythm = has_dates and not (
            memory.runs or (memory.timeline and memory.timeline.rhythm)
        )
        if rows_before < MIN_ROWS or not (is_stale or waiting or may_find_rhythm):
            return memory
        past = PastLoads(self.load, self.settings, self.lookups, with_delta=False)
        if len(past.sample) < MIN_ROWS / 2:
            return memory
        if (is_stale or may_find_rhythm) and ((found := past.timeline(True)).rhythm or is_stale):
            memory = self._with_timeline(memory, found)
            self.editor.lacks_measured = True
        return self._learn(memory, past, None)[0] if self._waiting() else memory

    def learn_from(self, new: RunRows, judged: Sequence[Judged], keeping: Collection[Rule]) -> None:
        """After a load is let in. Rules in `keeping` learn nothing from it."""
        editor, beyond = self.editor, {number.rule for number in judged if number.is_beyond}
        for rule, facts in editor.measured().items():
            if rule not in keeping:
                check = check_of(rule)
                editor.change(rule, facts=check.learn(rule, facts, new.loads, rule in beyond))
                if check.blames_by_old_rows and any(n.rule == rule and n.observed for n in judged):
                    self._waive(Subject(rule, check.metrics[0]), new.loads)

    def drop_wrong_rules(self, series: Series) -> None:
        """A rule on pairs that load after load breaks was never true."""
        for rule, entry in list(self.editor.entries.items()):
            if entry.is_measured and entry.tier != "declared" and rule.predicates:
                shares = series.of([Subject(rule, CONFLICTS).key])[0, 0]
                last = shares[np.isfinite(shares)][-2:]
                if len(last) == 2 and (last > 2 * NEARLY_HOLDS).all() and not entry.muted:
                    self.editor.remove("invalidated", rule)

    def relax(self, broken: Mapping[Entry, Array], new: RunRows, series: Series) -> Series:
        """Put repaired rules back as rules that nearly hold, to still catch a wide break."""
        editor = self.editor
        for entry, offending in broken.items():
            rule, check, parts = entry.rule, check_of(entry.rule), parts_of(entry.rule)
            is_constant = parts and not parts.same
            if entry.role == "no_duplicates" or is_constant or rule in editor.entries:
                continue  # Copies and constants have rules of their own.
            form = next(name for name in MAX_RELAXED if CHECKS[name] is check)
            near = [r for r, e in editor.entries.items() if e.is_measured and not r.is_on_one_row]
            is_full = sum(check_of(other) is check for other in near) >= MAX_RELAXED[form]
            if is_full or any(implies(other, rule) for other in near if other.is_plain):
                continue
            self._add(Entry(rule, "trusted", entry.score, is_measured=True, facts={}))
            cells = np.zeros((2, 1, PAST_LOADS))
            share, rows, _ = measure({rule: {}}, new.loads.pooled, {}).lines[0][:, 0]
            cells[0, 0, -1], cells[1] = share, rows if rows > 0 else new.count
            key = Subject(rule, CONFLICTS).key
            series = replace(series.with_lines([key], cells), unusual=series.unusual | {key})
            if check.blames_by_old_rows:
                editor.waive(rule, waivable(rule, new.table.take(offending)))
        return series

    def propose(self, memory: Memory, space: Space) -> tuple[Memory, dict[Rule, pa.Table]]:
        """Try out the rules that are not in force, at first and whenever the table has changed.

        Also returns the old rows that new rules show to be wrong.
        """
        timeline, has_new_rows = memory.timeline, bool(memory.runs and len(self.load.delta))
        is_stale = not self.has_timeline(memory)
        is_due = is_stale or self._waiting() or self.editor.lacks_measured or self._is_due(memory)
        if self.load.rows < MIN_ROWS or not is_due:
            return memory, {}
        past = PastLoads(self.load, self.settings, self.lookups)
        if is_stale or not (timeline and timeline.rhythm):
            found = past.timeline(after_a_run=has_new_rows)
            if is_stale or found.rhythm:
                memory = self._with_timeline(memory, found)
        memory, wrong = self._learn(memory, past, space)
        empty = past.unused_columns(memory.timeline)
        proposed = Proposed(self.load.rows, self.settings.learn, self._segment_by, tuple(empty))
        return replace(memory, proposed=proposed), {} if memory.proposed else wrong

    @property
    def _segment_by(self) -> tuple[str, ...] | None:
        return None if self.settings.segment_by == "auto" else self.settings.segment_by

    def _waiting(self) -> list[Rule]:
        return [r for r, e in self.editor.entries.items() if e.is_measured and e.facts is None]

    def has_timeline(self, memory: Memory) -> bool:
        timeline = memory.timeline
        if (
            timeline is None
            or timeline.cursor != self.settings.cursor
            or timeline.has_lost_its_rhythm
        ):
            return False
        return timeline.rhythm is None or timeline.rhythm.fits(self.load.schema)

    def _with_timeline(self, memory: Memory, timeline: Timeline) -> Memory:
        """Other loads have other numbers, so every rule starts again."""
        for rule in self.editor.measured():
            self.editor.change(rule, facts=None)
        count = len(numbers := np.array(timeline.numbers[-PAST_LOADS:]))
        volumes = Series.blank(_slots(timeline, numbers.tolist(), count), True)
        cells = volume_cells(np.array(timeline.counts[-PAST_LOADS:]))[:2, None]
        volumes = volumes.with_lines([VOLUME.key], cells)
        return replace(memory, timeline=timeline, of_rows=Series(), of_volumes=volumes)

    def _is_due(self, memory: Memory) -> bool:
        before = memory.proposed
        if not before or (before.kinds, before.segment_by) != (
            self.settings.learn,
            self._segment_by,
        ):
            return True
        delta, growth = self.load.delta, self.load.rows / before.rows
        filled = (len(delta) - delta[c].null_count for c in before.empty if c in delta.schema.names)
        # Only once a sample is sure to hold some, or it would be drawn in vain run after run.
        has_woken = max(filled, default=0) * SAMPLE_ROWS >= 20 * max(self.load.rows, SAMPLE_ROWS)
        return growth >= _PROPOSE_AT_GROWTH or has_woken

    def _learn(
        self, memory: Memory, past: PastLoads, space: Space | None
    ) -> tuple[Memory, dict[Rule, pa.Table]]:
        """Give waiting rules their past. With the exact rules' `space`, propose more as well."""
        assert memory.timeline
        editor, series, wrong = self.editor, memory.of_rows, {}
        recent, numbers = past.loads(memory.timeline)
        if not series.slots:
            count = len(numbers or recent)
            series = Series.blank(_slots(memory.timeline, numbers, count), recent.are_real)

        def loads_for(check: Check) -> Loads:
            """A row's partner may be in any load, so pairs need a sample of the whole table."""
            return past.slices if check.kind == "pairs" and past.scale > 1 else recent

        rules = self._waiting()
        if space is not None:
            checks = [check for check in CHECKS.values() if check.kind in self.settings.learn]
            rules += [r for c in checks for r in self._proposals(c, loads_for(c), space)]
        facts = {rule: check_of(rule).start(rule, loads_for(check_of(rule))) for rule in rules}
        for loads in dict.fromkeys(loads_for(check_of(rule)) for rule in facts):
            own = {rule: facts[rule] for rule in facts if loads_for(check_of(rule)) is loads}
            found = measure(own, loads, editor.measured() | facts)
            cells = _as_past(found.subjects, found.cells(len(loads))[:2], loads)
            has_older_rows = loads is recent and numbers and len(numbers) < len(loads)
            cells = cells[:, :, 1:] if has_older_rows else cells
            series = series.with_lines([subject.key for subject in found.subjects], cells)
            untrue = _untrue(found.subjects, cells).difference(editor.entries)
            for rule in (rule for rule in own if rule not in untrue):
                check = check_of(rule)
                if rule not in editor.entries:
                    self._add(Entry(rule, "trusted", is_measured=True))
                    if rule in found.wrong and check.kind == "pairs":
                        wrong[rule] = loads.table.take(found.wrong[rule])
                editor.change(rule, facts=check.learn(rule, own[rule], loads, False))
                if check.blames_by_old_rows:
                    self._waive(Subject(rule, check.metrics[0]), loads)
        return replace(memory, of_rows=series), wrong

    def _proposals(self, check: Check, past: Loads, space: Space) -> Iterator[Rule]:
        entries = self.editor.entries
        rules = [rule for rule in dict.fromkeys(check.propose(past)) if rule not in entries]
        if check.is_one_for_each_column:
            named = {c for r in self.editor.measured() if check_of(r) is check for c in r.columns}
            rules = [rule for rule in rules if not named.issuperset(rule.columns)]
        if not (on_pairs := [rule for rule in rules if not rule.is_on_one_row]):
            yield from rules
            return
        exact = [r for r, entry in entries.items() if entry.learned]
        held = set(implied(space, space.masks(exact), on_pairs))
        # What an exact rule determines has no errors, so its other dependencies are just not true.
        determined = {
            parts.dependent
            for rule, entry in entries.items()
            if not entry.is_measured and entry.tier != "candidate" and (parts := parts_of(rule))
            and parts.dependent and (len(parts.same) < 2 or (entry.score or 0) > self.load.rows)
        }  # fmt: skip
        for rule in rules:
            parts = parts_of(rule)
            if rule not in held and not (parts and parts.dependent in determined):
                yield rule

    def _waive(self, subject: Subject, loads: Loads) -> None:
        """Rows that were let in although they were blamed must not get later ones blamed."""
        rows = rows_behind(subject, self.editor.measured(), loads)
        self.editor.waive(subject.rule, waivable(subject.rule, loads.table.filter(rows)))

    def _add(self, entry: Entry) -> None:
        self.editor.entries[entry.rule] = entry
        self.editor.note("discovered", entry.rule)


def _slots(timeline: Timeline, numbers: list[int] | None, count: int) -> list[int]:
    if numbers and timeline.pace and timeline.pace.is_regular:
        return list(timeline.pace.slots(np.array(numbers)).tolist())
    return list(range(count))


def _as_past(subjects: Sequence[Subject], cells: Array, loads: Loads) -> Array:
    """A sample's numbers as the whole loads would have had them."""
    for line, subject in enumerate(subjects):
        check = check_of(subject.rule)
        if check.needs_warm_up:
            cells[:, line, 0] = np.nan
        if check.counts_repeats and loads.scale > 1:
            # A sample seldom has both rows of a pair, so it cannot show that there are none.
            rows = max(np.nansum(cells[1, line]), 1)
            repeats = np.nansum(cells[0, line] * cells[1, line]) + 1 - 1 / loads.scale
            cells[0, line] = min(repeats * loads.scale / rows, 1)
    return cells


def _untrue(subjects: Sequence[Subject], cells: Array) -> set[Rule]:
    shares = np.nansum(cells[0] * cells[1], axis=1) / np.maximum(np.nansum(cells[1], axis=1), 1)
    return {
        subject.rule
        for subject, share in zip(subjects, shares, strict=True)
        if subject.rule.predicates and not subject.rule.is_on_one_row and share > NEARLY_HOLDS
    }
