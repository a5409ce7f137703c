"""One run: load the state, review, commit."""

import logging
import uuid
from collections import Counter
from dataclasses import replace

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.judge import Orders, RuleSet
from evidc_airflow.core.settings import RunInfo, Settings
from evidc_airflow.gate.blamed import blamed_table
from evidc_airflow.gate.decisions import WaitingDecisions, failure_hashes
from evidc_airflow.gate.pace import overdue_load
from evidc_airflow.gate.records import now, records_of
from evidc_airflow.gate.reporting import Reporter
from evidc_airflow.gate.result import Result, Summary
from evidc_airflow.gate.reviewing import Reviewed, Reviewer
from evidc_airflow.gate.turns import in_turn
from evidc_airflow.state.stores import Store
from evidc_airflow.warehouse.audit import Audit, Move, Records
from evidc_airflow.warehouse.quarantine import Quarantine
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
    settings, audit, info = settings.with_rules_read(), audit or warehouse, run or RunInfo()
    return in_turn(
        lambda: _Run(settings, warehouse, store, audit, info).check(orders or Orders()),
        [warehouse, audit],
    )


def blamed_rows(
    settings: Settings, *, warehouse: sa.Engine, store: Store, audit: sa.Engine | None = None
) -> pa.Table:
    """Every row that a check would blame as the table stands. Nothing is committed."""
    settings, audit = settings.with_rules_read(), audit or warehouse
    return in_turn(
        lambda: _Run(settings, warehouse, store, audit, RunInfo()).blamed_rows(), [warehouse, audit]
    )


class _Run:
    def __init__(
        self, settings: Settings, warehouse: sa.Engine, store: Store, audit: sa.Engine, run: RunInfo
    ) -> None:
        self.settings, self.warehouse, self.store, self.info = settings, warehouse, store, run
        self.key, self.started = uuid.uuid4().hex, now()
        self.audit = Audit(audit, settings.audit_schema, settings.monitor_name)
        self.monitor = self.audit.monitor()
        self.seen: int = self.monitor["revision"] if self.monitor else 0

    def check(self, orders: Orders) -> Result:
        schema, has_committed = self.settings.audit_schema, self.monitor is not None
        rehearse_commit(self.audit.engine, schema, has_committed=has_committed)
        quarantine = Quarantine.open(self.warehouse, self.settings)
        reviewer, decisions = self._open(orders)
        done = self._with_pace(decisions.review(reviewer.review, orders))

        move = reviewer.prepare(done.after, done.identity) if done.after else None
        in_force = done.after.rule_set if done.after else reviewer.state.rule_set
        summary = self._summary(done, in_force)
        reporter = Reporter(done.outcome, done.before, done.row_keys)
        records = decisions.noted_in(records_of(reporter, summary, self.info, self.started), done)
        records = replace(records, settings=self.settings, decided_by=self._person)
        self._commit(records, move, quarantine, reporter)
        if done.after:
            reviewer.prune(done.after)
        else:
            decisions.postpone(orders, done.outcome, self.key, self._person, now())
            if orders.rediscover:
                log.warning(
                    "The gate failed, so nothing was rediscovered. Try again once it passes."
                )
        reviewer.advise(summary)
        reporter.log(summary)
        return Result(summary, tuple(reporter.reports()), tuple(reporter.assertions(in_force)))

    def blamed_rows(self) -> pa.Table:
        reviewer, decisions = self._open(Orders())
        done = reviewer.review(decisions.with_rule_decisions(Orders()))
        reporter = Reporter(done.outcome, done.before, done.row_keys)
        for number, report in enumerate(reporter.reports(), 1):
            log.warning("Finding %s: %s", number, report["message"])
        failed = self.audit.last_failed_run()
        if failed and failed["failure_hashes"] not in (None, failure_hashes(done)):
            log.warning(
                "The table or the settings have changed since the failed run, so these are the "
                "rows that a check would blame now."
            )
        return blamed_table(reporter, self.warehouse, self.settings)

    def _open(self, orders: Orders) -> tuple[Reviewer, WaitingDecisions]:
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
        rule_set, declared = reviewer.state.rule_set, self.settings.declared
        return reviewer, WaitingDecisions(self.audit, self.seen, rule_set, declared)

    def _with_pace(self, done: Reviewed) -> Reviewed:
        if done.counts.delta_rows or not self.monitor:
            return done
        if not (warning := overdue_load(self.audit, self.started, self.info.logical_date)):
            return done
        warnings = (warning, *done.outcome.warnings)
        return replace(done, outcome=replace(done.outcome, warnings=warnings))

    @property
    def _person(self) -> str:
        info = self.info
        return info.user or (f"DAG {info.dag_id}" if info.dag_id else "command line")

    def _commit(
        self, records: Records, move: Move | None, quarantine: Quarantine | None, reporter: Reporter
    ) -> None:
        if quarantine is None:
            self.audit.commit(records, move, self.seen)
            return
        rows = blamed_table(reporter, self.warehouse, self.settings)
        with quarantine.adding(
            rows, reporter.row_keys.roles.key, self.key, self.audit.engine
        ) as add:
            self.audit.commit(records, move, self.seen, also=add)
        if len(rows):
            log.warning("The blamed rows are in %s.", self.settings.quarantine_table)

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
