"""One review, from the old rule set to the new one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import pyarrow as pa

from evidc_airflow.core.judge.columns import Groups, follow_columns, follow_kinds, follow_renames
from evidc_airflow.core.judge.coverage import covered, listed, size_findings
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.exact.learning import Learner, implied
from evidc_airflow.core.judge.measuring import NewLoad
from evidc_airflow.core.judge.orders import Orders
from evidc_airflow.core.judge.outcome import Outcome
from evidc_airflow.core.checks.volume import VOLUME
from evidc_airflow.core.judge.profiling import Profiler
from evidc_airflow.core.judge.rule_set import RuleSet
from evidc_airflow.core.judge.strays import watch_strays
from evidc_airflow.core.judge.verdict import Checker, Verdict, excuse_history
from evidc_airflow.core.load import Load, StreamedLoad
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.search.witnesses import Witnesses, recording
from evidc_airflow.core.settings import Settings

_NO_ORDERS = Orders()


def review(
    rule_set: RuleSet,
    load: Load,
    settings: Settings,
    orders: Orders = _NO_ORDERS,
    new_rows: Callable[[], int] | None = None,
) -> Outcome:
    """`settings.columns` are exactly those to learn from.

    `new_rows` counts the load as the user named it, with any rows that were checked before.
    """
    steps = _Review(rule_set, load, settings, orders)
    steps.apply_decisions()
    with recording() as found:
        steps.search()
        steps.check(new_rows or (lambda: load.delta.num_rows))
        steps.learn_exact_rules()
    steps.keep_witnesses(found)
    steps.learn_usual_shares()
    return steps.outcome()


class _Review:
    def __init__(self, rule_set: RuleSet, load: Load, settings: Settings, orders: Orders) -> None:
        self.before = self.rule_set = rule_set
        self.load, self.settings, self.orders = load, settings, orders
        self.groups, self.editor = Groups.of(load.schema, settings), RuleSetEditor(rule_set)
        self.verdict = Verdict("passed")
        self.new: NewLoad | None = None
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

    def check(self, new_rows: Callable[[], int]) -> None:
        editor, load, settings = self.editor, self.load, self.settings
        is_first = not self.before.reviewed
        self.old_findings += excuse_history(editor, load, self.unchecked, is_first, settings)
        if is_first:
            return
        holds = among(self.masks, self.repaired)
        unsure = {
            rule
            for rule, entry in editor.entries.items()
            if rule.predicates and not entry.profile
            and (entry.tier == "declared" if self.orders.rediscover else not entry.learned)
        }  # fmt: skip
        if self.run:
            unsure.difference_update(implied(self.space, self.masks[holds], unsure))
        if not (named := new_rows()) and not load.shrunk:
            self.warnings.append("No new rows have come since the last run.")
        volume = editor.entries.get(VOLUME)
        of_table = [] if self.orders.rediscover else size_findings(load, named, volume, settings)
        self.new = new = NewLoad(load, settings, editor.waivers)
        readings = new.readings(editor.entries.values(), self.before.rows)
        room = settings.max_samples - sum(len(finding.pairs) for finding in self.old_findings)
        checker = Checker(editor, new, replace(settings, max_samples=room), self.orders)
        broken = self.space.rules(self.masks[~holds])
        self.verdict = checker.decide(broken, unsure, readings, of_table)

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

    def learn_usual_shares(self) -> None:
        profiler = Profiler(self.editor, self.load, self.settings)
        if self.new:
            profiler.relax(self.verdict.to_relax, self.new)
        if self.verdict.status == "failed":
            return
        if self.new:
            profiler.learn_from(self.verdict.readings, self.new)
        profiled = None if self.orders.rediscover else self.before.profiled
        rule_set = replace(self.rule_set, profiled=profiled, rows=self.load.rows)
        self.rule_set, wrong_rows = profiler.propose(rule_set)
        self.old_findings += wrong_rows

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
        return Outcome(
            covered=tuple(sorted(after)),
            uncovered=tuple(name for name in self.settings.columns if name not in after),
            warnings=tuple(self.warnings),
            status=self.verdict.status,
            rule_set=self.editor.as_rule_set(self.rule_set),
            events=tuple(self.editor.events),
            findings=(*self.verdict.findings, *self.old_findings),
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


def replay(table: pa.Table, cuts: Sequence[int], settings: Settings) -> Iterator[Outcome]:
    """Review the rows up to each cut as one load. A failed load is then accepted."""
    rule_set, start = RuleSet(), 0
    for cut in cuts:
        history = [table.slice(0, start)]
        load = StreamedLoad(table.schema, table.slice(start, cut - start), history.copy)
        outcome = review(rule_set, load, settings, Orders(accept="repair"))
        yield replace(outcome, status="failed") if outcome.status == "accepted" else outcome
        rule_set, start = outcome.rule_set, cut
