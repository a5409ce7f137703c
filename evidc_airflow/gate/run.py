"""One run: load the state, review, commit."""

import logging
import uuid
from collections import Counter

import sqlalchemy as sa

from evidc_airflow.core.judge import Orders, RuleSet
from evidc_airflow.core.settings import RunInfo, Settings
from evidc_airflow.gate.decisions import WaitingDecisions
from evidc_airflow.gate.records import now, records_of
from evidc_airflow.gate.reporting import Reporter
from evidc_airflow.gate.result import Result, Summary
from evidc_airflow.gate.reviewing import Reviewed, Reviewer
from evidc_airflow.state.stores import Store
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.rehearsal import rehearse_commit

log = logging.getLogger(__name__)


def check(
    settings: Settings,
    *,
    warehouse: sa.Engine,
    store: Store,
    audit: sa.Engine | None = None,
    orders: Orders | None = None,
    run: RunInfo | None = None,
) -> Result:
    """Check what is new in the table. A failed gate is a result; an error changes nothing."""
    started = _Run(
        settings.with_rules_read(), warehouse, store, audit or warehouse, run or RunInfo()
    )
    return started.check(orders or Orders())


class _Run:
    def __init__(
        self, settings: Settings, warehouse: sa.Engine, store: Store, audit: sa.Engine, run: RunInfo
    ) -> None:
        self.settings, self.warehouse, self.store, self.info = settings, warehouse, store, run
        self.key, self.started = uuid.uuid4().hex, now()
        self.audit = Audit(audit, settings.audit_schema, settings.monitor_name)
        self.monitor = self.audit.monitor()
        rehearse_commit(audit, settings.audit_schema, has_committed=self.monitor is not None)
        self.seen: int = self.monitor["revision"] if self.monitor else 0

    def check(self, orders: Orders) -> Result:
        reviewer = Reviewer(
            self.settings,
            self.warehouse,
            self.store,
            self.audit,
            self.monitor,
            self.info,
            self.key,
            orders.rediscover,
        )
        state = reviewer.state
        decisions = WaitingDecisions(self.audit, self.seen, state.rule_set)
        done = decisions.review(reviewer.review, orders)

        move = reviewer.prepare(done.after, done.identity) if done.after else None
        in_force = done.after.rule_set if done.after else state.rule_set
        summary = self._summary(done, in_force)
        reporter = Reporter(done.outcome, done.before, done.row_keys)
        records = records_of(reporter, summary, self.info, self.started)
        self.audit.commit(decisions.noted_in(records, done), move, self.seen)
        if done.after:
            reviewer.prune(done.after)
        elif orders != Orders():
            log.warning("The gate failed, so no order was carried out. Give them with the accept.")
        reviewer.advise(summary)
        reporter.log(summary)
        return Result(summary, tuple(reporter.reports()), tuple(reporter.assertions(in_force)))

    def _summary(self, done: Reviewed, in_force: RuleSet) -> Summary:
        outcome, tiers = done.outcome, Counter(entry.tier for entry in in_force.entries)
        return Summary(
            status=outcome.status,
            monitor=self.settings.monitor_name,
            table=self.settings.table,
            run_key=self.key,
            revision=self.seen + bool(done.after),
            engine=done.engine,
            delta_rows=done.counts.delta_rows,
            late_rows=done.counts.late_rows,
            table_rows=done.counts.table_rows,
            rows_read=done.rows_read,
            learned=outcome.rule_set.learned,
            rules=len(in_force.entries),
            trusted_rules=tiers["trusted"],
            declared_rules=tiers["declared"],
            invalidated=outcome.invalidated,
            repaired=outcome.repaired,
            blamed_rows=outcome.blamed_rows,
            findings=len(outcome.findings),
            covered_columns=len(outcome.covered),
            uncovered_columns=list(outcome.uncovered),
            warnings=list(outcome.warnings),
            pruned_share=round(float(outcome.work.get("pruned_share", 0)), 6),
            seconds=round((now() - self.started).total_seconds(), 3),
        )
