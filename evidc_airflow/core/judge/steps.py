"""One review, from the old rule set to the new one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import pyarrow as pa

from evidc_airflow.core.checks.table import VOLUME
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.columns import (
    Groups,
    follow_columns,
    follow_kinds,
    follow_renames,
    rehash_waivers,
    watch_strays,
)
from evidc_airflow.core.judge.coverage import covered, listed, size_findings
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.exact.learning import Learner, implied
from evidc_airflow.core.judge.findings import earlier_findings
from evidc_airflow.core.judge.loads.cutting import cut, row_hashes
from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.judge.lookup_rules import old_unmatched, stale_findings, unmatched_rows
from evidc_airflow.core.judge.measured.judging import Judge
from evidc_airflow.core.judge.measured.metric_values import metric_values
from evidc_airflow.core.judge.measured.proposing import Proposer
from evidc_airflow.core.judge.measured.row_numbers import judge_rows
from evidc_airflow.core.judge.measured.table_numbers import (
    is_often_rewritten,
    judge_run,
    judge_volumes,
    usual_rows,
    usual_run_rows,
)
from evidc_airflow.core.judge.memory import Memory
from evidc_airflow.core.judge.orders import Orders
from evidc_airflow.core.judge.outcome import Outcome
from evidc_airflow.core.judge.rule_set import RuleSet
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.judge.segment_names import segment_names
from evidc_airflow.core.judge.surroundings import Surroundings
from evidc_airflow.core.judge.verdict import Decider, Evidence, Verdict, report_old_breaks
from evidc_airflow.core.load import Load, StreamedLoad
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.search.witnesses import Witnesses, recording
from evidc_airflow.core.settings import Settings

_NO_ORDERS, _NOTHING = Orders(), Surroundings()


def review(
    rule_set: RuleSet,
    load: Load,
    settings: Settings,
    orders: Orders = _NO_ORDERS,
    around: Surroundings = _NOTHING,
) -> Outcome:
    """`settings.columns` are exactly those to learn from."""
    steps = _Review(rule_set, load, settings, orders, around)
    steps.apply_decisions()
    with recording() as found:
        steps.search()
        steps.check()
        steps.learn_exact_rules()
    steps.keep_witnesses(found)
    steps.learn_measured_rules()
    return steps.outcome()


class _Review:
    def __init__(
        self,
        rule_set: RuleSet,
        load: Load,
        settings: Settings,
        orders: Orders,
        around: Surroundings,
    ) -> None:
        self.before = self.rule_set = rule_set
        self.load, self.settings, self.orders = load, settings, orders
        self.groups, self.editor = Groups.of(load.schema, settings), RuleSetEditor(rule_set)
        self.verdict = Verdict("passed")
        self.around, self.proposer = around, Proposer(self.editor, load, settings, around.lookups)
        self.new: RunRows | None = None
        accepts = orders.accept == "repair"
        self.judge = Judge(self.editor.entries, settings.sensitivity, learns_from_failures=accepts)
        self.warnings: list[str] = []

    def apply_decisions(self) -> None:
        """Declarations, orders, and changes of the settings and of the table's columns."""
        settings, editor = self.settings, self.editor
        schema, anew = self.load.schema, self.orders.rediscover
        self.before = rule_set = follow_renames(self.rule_set, editor, self.load.renamed)
        watch_strays(rule_set, editor, schema, settings)
        self.unchecked = editor.obey(settings.declared, self.orders, schema)
        rule_set = follow_kinds(rule_set, editor, settings, anew)
        self.rule_set, self.old_findings = follow_columns(rule_set, editor, schema, settings, anew)
        self.memory = self.known = self._in_force(self.rule_set.memory)

    def _in_force(self, memory: Memory) -> Memory:
        ids = {rule.id for rule in self.editor.measured()}
        return memory.only(ids | {VOLUME.id}, self.settings.columns)

    def search(self) -> None:
        """Rediscovery starts from scratch, so only declared rules gate its load."""
        self.space = self.rule_set.space or Space((), ())
        self.masks, trie = self.rule_set.compiled
        self.single = self.settings.repair == "single"
        search = Search(self.space, self.masks, trie, self.groups.bound, self.single)
        self.run = self.load.search(
            search if len(self.masks) and not self.orders.rediscover else None
        )
        self.repaired = self.run.rules if self.run else self.masks

    def check(self) -> None:
        editor, load, settings = self.editor, self.load, self.settings
        is_first = not self.before.reviewed
        rehash_waivers(editor, load)
        self.old_findings += report_old_breaks(editor, load, self.unchecked, is_first, settings)
        stale = stale_findings(editor.entries.values(), settings, self.around.lookups)
        if is_first:
            self.old_findings += old_unmatched(editor, load, settings, self.around.lookups)
            if any(finding.severity == "fail" for finding in stale):
                self.verdict = Verdict("accepted" if self.orders.accept else "failed")
            self.old_findings += stale
            return
        holds = among(self.masks, self.repaired)
        unsure = {
            rule
            for rule, entry in editor.entries.items()
            if rule.predicates and not entry.is_measured
            and (entry.tier == "declared" if self.orders.rediscover else not entry.learned)
        }  # fmt: skip
        if self.run:
            unsure.difference_update(implied(self.space, self.masks[holds], unsure))
        named = self.around.named_rows() if self.around.named_rows else len(load.delta)
        if not (named or len(load.delta) or load.shrunk):
            self.warnings.append("No new rows have come since the last run.")
        volume = editor.entries.get(VOLUME)
        of_table = [] if self.orders.rediscover else size_findings(load, named, volume, settings)
        new, wrong = self._judge_numbers()
        room = settings.max_samples - sum(len(finding.pairs) for finding in self.old_findings)
        name = segment_names(new, self.around.name_row)
        timeline = self.known.timeline
        evidence = Evidence(
            broken=self.space.rules(self.masks[~holds]),
            unsure=unsure,
            numbers=self.judge,
            wrong=wrong,
            unmatched=unmatched_rows(editor.entries.values(), new.table, self.around.lookups),
            of_table=[*of_table, *stale],
            loads_known=max(len(timeline.numbers) if timeline else 0, self.known.runs + 1),
        )
        decider = Decider(editor, new, replace(settings, max_samples=room), self.orders, name)
        self.verdict = decider.decide(evidence)

    def _judge_numbers(self) -> tuple[RunRows, dict[Rule, Array]]:
        """Also returns the rows that are most likely errors."""
        load, settings, judge, rows_before = self.load, self.settings, self.judge, self.before.rows
        if len(load.delta) or load.shrunk:
            self.known = self.proposer.catch_up(self.known, rows_before)
        known = self.known
        before = (
            known.timeline if known.timeline and self.proposer.has_timeline(known) else Timeline()
        )
        run_rows = usual_run_rows(known.of_runs)
        parts = cut(load, before, settings, rows_before, self.around.failed_rows, run_rows)
        self.new = new = RunRows(load, parts, settings, self.editor.waivers, self.around.lookups)
        timeline = parts.timeline.recounted(load) if load.shrunk else parts.timeline
        of_rows, wrong = known.of_rows, dict[Rule, Array]()
        if new.count:
            of_rows, wrong = judge_rows(
                judge, of_rows, self.editor.measured(), new, usual_rows(of_rows)
            )
        of_volumes = known.of_volumes
        if not (load.shrunk and load.rows == rows_before):  # Or its rows only replace old ones.
            of_volumes, timeline = judge_volumes(judge, of_volumes, before, timeline, new)
        is_reshaped = self.before.learned and self.groups.families != self.before.families
        of_runs = judge_run(judge, known.of_runs, before, timeline, new, rows_before, is_reshaped)
        runs = known.runs + bool(new.count)
        kept = timeline if before is known.timeline else None
        self.memory = Memory(kept, of_rows, of_volumes, of_runs, known.proposed, runs)
        return new, wrong

    def learn_exact_rules(self) -> None:
        rule_set, load, broken = self.rule_set, self.load, self.verdict.broken
        anew = self.orders.rediscover
        changed = not rule_set.learned or anew or not self.groups.are_those_of(rule_set)
        learner = Learner(self.editor, load, self.settings, {} if changed else rule_set.traits)
        is_whole = not self.editor.incomplete and (rule_set.complete or self.single)
        stale = changed or load.shrunk or not is_whole
        # A table that was emptied keeps its rules and their tiers for when it is filled again.
        needed = _rows_needed(len(self.groups.ordered))
        may_learn = self.verdict.status != "failed" and load.rows >= needed
        if load.shrunk and is_whole and may_learn and not changed:
            found = [self._surviving.evidence, *([self.run.evidence] if self.run else [])]
            rule_set = learner.restore(rule_set, self.repaired, self.space.stacked(found), broken)
        elif stale and may_learn:
            if self.verdict.status == "passed" and (anew or not rule_set.learned):
                self.verdict = replace(self.verdict, status="baseline")
            event = "restored" if load.shrunk and not changed else "discovered"
            rule_set = learner.rediscover(self.groups, broken, event)
        elif anew:
            learner.adopt(self.space, self.masks, self.masks[:0], (), "discovered")
            rule_set = RuleSet()
        elif rule_set.learned:
            if broken or self.old_findings:
                learner.adopt(self.space, self.masks, self.repaired, broken, "repaired")
            complete = rule_set.complete and not (stale or (self.single and broken))
            rule_set = replace(rule_set, complete=complete)
        self.rule_set = learner.update_tiers(rule_set) if may_learn else rule_set

    @cached_property
    def _surviving(self) -> Witnesses:
        before = Witnesses.joined(self.space, filter(None, [self.before.witnesses]))
        return self.load.surviving(before) if self.load.shrunk and len(before) else before

    def keep_witnesses(self, found: Sequence[Witnesses]) -> None:
        if self.verdict.status != "failed" and (space := self.rule_set.space):
            new = self.load.located(Witnesses.joined(space, found))
            self.rule_set = replace(
                self.rule_set, witnesses=Witnesses.joined(space, [self._surviving, new])
            )

    def learn_measured_rules(self) -> None:
        proposer, memory, new = self.proposer, self.memory, self.new
        if new and new.count and self.verdict.to_relax:
            of_rows = proposer.relax(self.verdict.to_relax, new, memory.of_rows)
            memory = replace(memory, of_rows=of_rows)
        if self.verdict.status == "failed":
            return
        if new and new.count:
            proposer.learn_from(
                new, [*self.judge.whole_loads, *self.judge.deviations], self.verdict.keeping
            )
            proposer.drop_wrong_rules(memory.of_rows)
        memory = Memory() if self.orders.rediscover else self._in_force(memory)
        if self._is_rare_rewrite():
            memory = replace(memory, timeline=None)
        memory, wrong = proposer.propose(memory, self.rule_set.space or Space((), ()))
        self.old_findings += earlier_findings(wrong, self.settings.max_samples)
        self.rule_set = replace(self.rule_set, memory=self._in_force(memory), rows=self.load.rows)

    def _is_rare_rewrite(self) -> bool:
        """Then the past loads are no longer as they were measured, and are learned again."""
        is_rewrite = self.load.shrunk and 2 * len(self.load.delta) > self.load.rows
        may_learn = self.orders.accept != "keep"
        return is_rewrite and may_learn and not is_often_rewritten(self.known.of_runs)

    def _unbounded_rows(self) -> Array | None:
        """Only for a fault in the rows that came. Missing ones would be added beside them."""
        new, timeline = self.new, self.memory.timeline
        if new is None or (timeline and timeline.rhythm and not timeline.comes_in_parts):
            return None
        if not all(f.blamed_rows for f in self.verdict.findings if f.severity == "fail"):
            return new.cut.failed
        return row_hashes(new.table, self.settings) if new.cut.failed is None else new.cut.failed

    def outcome(self) -> Outcome:
        before = covered(self.before.entries, self.settings)
        is_failed = self.verdict.status == "failed"
        after = before if is_failed else covered(self.editor.entries.values(), self.settings)
        if lost := sorted(before - after):
            self.warnings.append(f"No gating rule covers {listed(lost)} any more.")
        if 0 < 4 * self.load.rows < self.before.rows:
            self.warnings.append(
                f"The table has shrunk from {self.before.rows:,} rows to {self.load.rows:,}."
            )
        findings = (*self.verdict.findings, *self.old_findings)
        return Outcome(
            metrics=metric_values(self.judge, self.known, findings, self.settings),
            unbounded_rows=self._unbounded_rows() if is_failed else None,
            covered=tuple(sorted(after)),
            uncovered=tuple(name for name in self.settings.columns if name not in after),
            warnings=tuple(self.warnings),
            status=self.verdict.status,
            rule_set=self.editor.as_rule_set(self.rule_set),
            events=tuple(self.editor.events),
            findings=findings,
            invalidated=len(self.verdict.broken),
            repaired=sum(event.event == "repaired" for event in self.editor.events),
            work=_work(self.run),
        )


def _rows_needed(columns: int) -> int:
    """Fewer rows than this obey a flood of rules, which the next load would only break."""
    return min(max(5, columns * columns // 5), 100)


def _work(run: Maintenance | None) -> dict[str, int | float]:
    if run is None:
        return {"pairs": 0, "pairs_compared": 0, "pruned_share": 0.0, "evidence": 0}
    return {
        "pairs": run.work["pairs"],
        "pairs_compared": run.work["pairs_compared"],
        "pruned_share": round(run.pruned_share, 6),
        "evidence": len(run.evidence),
    }


def replay(
    table: pa.Table, cuts: Sequence[int], settings: Settings, around: Surroundings = _NOTHING
) -> Iterator[Outcome]:
    """Review the rows up to each cut as one load. A failed load is then accepted."""
    rule_set, start = RuleSet(), 0
    for end in cuts:
        history = [table.slice(0, start)]
        load = StreamedLoad(table.schema, table.slice(start, end - start), history.copy)
        outcome = review(rule_set, load, settings, Orders(accept="repair"), around)
        yield replace(outcome, status="failed") if outcome.status == "accepted" else outcome
        rule_set, start = outcome.rule_set, end
