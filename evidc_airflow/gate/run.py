"""One run: load the state, review, commit."""

import logging
import uuid
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import sqlalchemy as sa

from evidc_airflow.core.review import Orders, Outcome, RuleSet, review
from evidc_airflow.core.settings import RunInfo, Settings
from evidc_airflow.engines import Request, open_scan
from evidc_airflow.errors import one_line
from evidc_airflow.gate.caching import point_to_cache, wants_cache
from evidc_airflow.gate.decisions import WaitingDecisions
from evidc_airflow.gate.monitor_state import MonitorState, load_state
from evidc_airflow.gate.ownership import Identity, check_ownership, identify
from evidc_airflow.gate.records import now, records_of, rule_rows
from evidc_airflow.gate.reporting import Reporter
from evidc_airflow.gate.result import Result, Summary
from evidc_airflow.gate.row_keys import RowKeys
from evidc_airflow.history import Counts
from evidc_airflow.history.cache import CacheMiss, DamagedCache
from evidc_airflow.history.cache.saved import files_of
from evidc_airflow.state.snapshot import checksum
from evidc_airflow.state.stores import PathStore, Store, snapshot_name
from evidc_airflow.warehouse.audit import Audit, Move
from evidc_airflow.warehouse.rehearsal import rehearse_commit

log = logging.getLogger(__name__)

SNAPSHOTS_KEPT = 2
"""The one before the current may still be read by a concurrent run."""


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


@dataclass(frozen=True)
class _Review:
    outcome: Outcome
    before: RuleSet
    after: MonitorState | None
    """None if the gate failed."""
    counts: Counts
    rows_read: int
    row_keys: RowKeys
    identity: Identity


class _Run:
    def __init__(
        self, settings: Settings, warehouse: sa.Engine, store: Store, audit: sa.Engine, run: RunInfo
    ) -> None:
        self.settings, self.warehouse, self.store, self.info = settings, warehouse, store, run
        self.key, self.started = uuid.uuid4().hex, now()
        self.audit_engine = audit
        self.audit = Audit(audit, settings.audit_schema, settings.monitor_name)
        self.monitor = self.audit.monitor()
        rehearse_commit(audit, settings.audit_schema, has_committed=self.monitor is not None)
        self.seen: int = self.monitor["revision"] if self.monitor else 0
        self.cache_folder = (
            store.cache_folder(settings.monitor_name, self.seen + 1)
            if isinstance(store, PathStore)
            else None
        )
        self.wants_cache = False

    def check(self, orders: Orders) -> Result:
        state = load_state(self.monitor, self.store, self.audit, may_forget=orders.rediscover)
        self.wants_cache = wants_cache(self.settings, state, self.store)
        decisions = WaitingDecisions(self.audit, self.seen, state.rule_set)
        if state.checked is None and self.settings.staging_table:
            done = decisions.review(self._review_with_baseline, orders)
        else:
            done = decisions.review(partial(self._review, state, self.settings), orders)

        move = self._prepare(done.after, done.identity) if done.after else None
        in_force = done.after.rule_set if done.after else state.rule_set
        summary = self._summary(done, in_force)
        reporter = Reporter(done.outcome, done.before, done.row_keys)
        records = records_of(reporter, summary, self.info, self.started)
        self.audit.commit(decisions.noted_in(records, done), move, self.seen)
        if done.after:
            self._prune(done.after)
            if self.cache_folder and (error := self.cache_folder.write_error):
                log.warning("The history cache could not be written, and is left out. %s", error)
        elif orders != Orders():
            log.warning("The gate failed, so no order was carried out. Give them with the accept.")
        if not self.wants_cache or self.settings.engine != "local":
            point_to_cache(self.settings, summary, self.store)
        reporter.log(summary)
        return Result(summary, tuple(reporter.reports()), tuple(reporter.assertions(in_force)))

    def _review(self, state: MonitorState, settings: Settings, orders: Orders) -> _Review:
        folder = self.cache_folder if self.wants_cache else None
        request = Request(
            self.warehouse, settings, state.checked, state.listed, folder, orders.rediscover
        )
        try:
            return self._review_scan(state, request, orders)
        except CacheMiss as reason:  # A review changes nothing, so it can start again.
            level = logging.WARNING if isinstance(reason, DamagedCache) else logging.INFO
            log.log(level, "The history cache cannot be used (%s), so it is rebuilt.", reason)
            return self._review_scan(state, replace(request, reads_all=True), orders)

    def _review_scan(self, state: MonitorState, request: Request, orders: Orders) -> _Review:
        settings = request.settings
        with open_scan(self.settings.engine, request) as scan:
            resolved = scan.roles.resolved(settings)
            identity = identify(self.warehouse, self.audit_engine, scan.name, resolved)
            if self.monitor:
                check_ownership(self.monitor, identity, self.info, may_take_over=orders.rediscover)
            types = {name: str(scan.load.schema.field(name).type) for name in scan.roles.names}
            outcome = review(
                state.rule_set_for(types),
                scan.load,
                resolved,
                orders,
                lambda: scan.tracker.counts().delta_rows,
            )
            outcome = state.with_retypes(outcome, types)
            failed = outcome.status == "failed"
            after = (
                None
                if failed
                else MonitorState(
                    outcome.rule_set,
                    scan.remember(outcome.rule_set),
                    settings.listed,
                    types,
                    self.wants_cache,
                )
            )
            row_keys = RowKeys(scan.roles, scan.load.schema, settings.sample_columns)
            counts = scan.tracker.counts()
            return _Review(
                outcome, state.rule_set, after, counts, scan.rows_read, row_keys, identity
            )

    def _review_with_baseline(self, orders: Orders) -> _Review:
        """Staged rows are checked even on the first run, against what the target teaches."""
        if self.wants_cache and self.settings.engine == "local":
            # Wrong settings are to be refused before the baseline writes its cache.
            with Request(self.warehouse, self.settings, None).open_source():
                pass
        target = replace(self.settings.without_staging(), where=None)
        first = self._review(MonitorState(), target, Orders())
        if first.after is None:
            return first
        second = self._review(first.after, self.settings, orders)
        outcome = replace(
            second.outcome,
            status=first.outcome.status
            if second.outcome.status == "passed"
            else second.outcome.status,
            events=first.outcome.events + second.outcome.events,
            findings=first.outcome.findings + second.outcome.findings,
        )
        return replace(second, outcome=outcome, rows_read=first.rows_read + second.rows_read)

    def _prepare(self, state: MonitorState, identity: Identity) -> Move:
        """Write the snapshot. Nothing points at it until the move commits."""
        snapshot, revision = state.to_snapshot(), self.seen + 1
        data = replace(snapshot, private={}).to_bytes()
        checkpoint = replace(snapshot, arrays={}).to_bytes()
        name = snapshot_name(self.settings.monitor_name, revision, self.key)
        watermark = state.checked and state.checked.watermark
        row = {
            "revision": revision,
            "table_name": self.settings.table,
            "source": identity.to_json(),
            "cursor_column": self.settings.cursor,
            "watermark": watermark and watermark.text,
            "snapshot": self.store.write(name, data),
            "snapshot_sha256": checksum(data),
            "checkpoint_sha256": checksum(checkpoint),
            "run_key": self.key,
            "updated_at": now(),
        }
        if self.info.dag_id:  # a run from the command line leaves the monitor with its task
            task = ("dag_id", "task_id", "run_id", "map_index")
            row |= {name: getattr(self.info, name) for name in task}
        return Move(row, rule_rows(state.rule_set), checkpoint)

    def _prune(self, after: MonitorState) -> None:
        oldest_kept = max(self.seen + 2 - SNAPSHOTS_KEPT, 0)
        try:
            self.store.prune(snapshot_name(self.settings.monitor_name, oldest_kept))
            if self.cache_folder:
                self.cache_folder.prune(files_of(after.checked))
        except Exception as error:  # the run has committed, and the next one prunes again
            log.warning("Old state could not be removed (%s).", one_line(error))

    def _summary(self, done: _Review, in_force: RuleSet) -> Summary:
        outcome, tiers = done.outcome, Counter(entry.tier for entry in in_force.entries)
        return Summary(
            status=outcome.status,
            monitor=self.settings.monitor_name,
            table=self.settings.table,
            run_key=self.key,
            revision=self.seen + bool(done.after),
            engine=self.settings.engine,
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
