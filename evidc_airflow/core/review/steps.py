"""One review, from the old rule set to the new one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from evidc_airflow.core.review.columns import Groups, follow_columns
from evidc_airflow.core.review.editor import RuleSetEditor
from evidc_airflow.core.review.learning import Learner, implied
from evidc_airflow.core.review.load import Load, StreamedLoad
from evidc_airflow.core.review.orders import Orders
from evidc_airflow.core.review.outcome import Outcome
from evidc_airflow.core.review.rule_set import RuleSet
from evidc_airflow.core.review.verdict import Verdict, decide, excuse_history
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.settings import Settings

_NO_ORDERS = Orders()


def review(
    rule_set: RuleSet, load: Load, settings: Settings, orders: Orders = _NO_ORDERS
) -> Outcome:
    """`settings.columns` are exactly those to learn from."""
    steps = _Review(rule_set, load, settings, orders)
    steps.apply_decisions()
    steps.search()
    steps.check()
    steps.learn()
    return steps.outcome()


class _Review:
    def __init__(self, rule_set: RuleSet, load: Load, settings: Settings, orders: Orders) -> None:
        self.rule_set, self.load, self.settings, self.orders = rule_set, load, settings, orders
        self.groups, self.editor = Groups.of(load.schema, settings), RuleSetEditor(rule_set)

    def apply_decisions(self) -> None:
        """Declarations, orders, and changes of the table's columns."""
        settings, editor = self.settings, self.editor
        self.unchecked = editor.obey(settings.declared, self.orders, self.load.schema)
        self.rule_set = follow_columns(
            self.rule_set, editor, self.groups, settings.cursor, self.orders.rediscover
        )

    def search(self) -> None:
        """Rediscovery starts from scratch, so only declared rules gate its load."""
        self.space, (self.masks, trie) = (
            self.rule_set.space or Space((), ()),
            self.rule_set.compiled,
        )
        self.single = self.settings.repair == "single"
        search = Search(self.space, self.masks, trie, self.groups.bound, self.single)
        self.run = self.load.search(
            search if len(self.masks) and not self.orders.rediscover else None
        )
        self.repaired = self.run.rules if self.run else self.masks

    def check(self) -> None:
        editor, load, settings, is_first = (
            self.editor,
            self.load,
            self.settings,
            not self.rule_set.reviewed,
        )
        self.old_findings = excuse_history(editor, load, self.unchecked, is_first, settings)
        self.verdict = Verdict("passed", [], [])
        if is_first:
            return
        holds = among(self.masks, self.repaired)
        unsure = {
            rule
            for rule, entry in editor.entries.items()
            if (entry.tier == "declared" if self.orders.rediscover else not entry.learned)
        }
        if self.run:
            unsure.difference_update(implied(self.space, self.masks[holds], unsure))
        room = settings.max_samples - sum(len(finding.pairs) for finding in self.old_findings)
        broken, settings = self.space.rules(self.masks[~holds]), replace(settings, max_samples=room)
        self.verdict = decide(editor, load, broken, unsure, settings, self.orders)

    def learn(self) -> None:
        rule_set, load, broken = self.rule_set, self.load, self.verdict.broken
        learner, anew = Learner(self.editor, load, self.settings), self.orders.rediscover
        changed = not rule_set.learned or anew or not self.groups.are_those_of(rule_set)
        is_whole = not self.editor.incomplete and (rule_set.complete or self.single)
        stale = changed or load.shrunk or not is_whole
        # A table that was emptied keeps its rules and their tiers for when it is filled again.
        needed = _rows_needed(len(self.groups.ordered))
        may_learn = self.verdict.status != "failed" and load.rows >= needed
        if stale and may_learn:
            if self.verdict.status == "passed" and (anew or not rule_set.learned):
                self.verdict = replace(self.verdict, status="baseline")
            event = "restored" if load.shrunk and not changed else "discovered"
            rule_set = learner.rediscover(rule_set, self.groups, broken, event)
        elif anew:
            learner.adopt(self.space, self.masks, self.masks[:0], (), "discovered")
            rule_set = RuleSet()
        elif rule_set.learned:
            if broken or self.old_findings:
                learner.adopt(self.space, self.masks, self.repaired, broken, "repaired")
            complete = rule_set.complete and not (stale or (self.single and broken))
            rule_set = replace(rule_set, complete=complete)
        self.rule_set = learner.update_tiers(rule_set) if may_learn else rule_set

    def outcome(self) -> Outcome:
        return Outcome(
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
