"""A monitor's state, a review of the table against it, and the state that follows."""

import logging
from dataclasses import dataclass, replace

import sqlalchemy as sa

from evidc_airflow.core.judge import Orders, Outcome, RuleSet, Surroundings, review
from evidc_airflow.core.settings import RunInfo, Settings
from evidc_airflow.core.tuning import REGULAR
from evidc_airflow.engines import Request, open_scan
from evidc_airflow.errors import one_line
from evidc_airflow.gate.caching import point_to_cache, wants_cache
from evidc_airflow.gate.engine_choice import choose_engine
from evidc_airflow.gate.monitor_state import MonitorState, load_state
from evidc_airflow.gate.ownership import Identity, check_ownership, identify
from evidc_airflow.gate.records import now, rule_rows, unpacked_rows
from evidc_airflow.gate.result import Summary
from evidc_airflow.gate.row_keys import RowKeys
from evidc_airflow.gate.stamps import (
    StampsFound,
    look_for_stamps,
    possible_stamps,
    with_stamps_noted,
    without_stamps,
)
from evidc_airflow.history import Counts
from evidc_airflow.history.cache import CacheMiss, DamagedCache
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.state.snapshot import checksum
from evidc_airflow.state.stores import PathStore, Store, snapshot_name
from evidc_airflow.warehouse.audit import Audit, Move, Row
from evidc_airflow.warehouse.lookups import WarehouseLookups

log = logging.getLogger(__name__)

SNAPSHOTS_KEPT = 2
"""The one before the current may still be read by a concurrent run."""


@dataclass(frozen=True)
class Reviewed:
    outcome: Outcome
    before: RuleSet
    after: MonitorState | None
    """None if the gate failed."""
    counts: Counts
    rows_read: int
    row_keys: RowKeys
    identity: Identity
    engine: str
    """The one that ran."""


class Reviewer:
    def __init__(
        self,
        settings: Settings,
        warehouse: sa.Engine,
        store: Store,
        audit: Audit,
        monitor: Row | None,
        info: RunInfo,
        key: str,
        may_forget: bool,
    ) -> None:
        self.settings, self.warehouse, self.store, self.info = settings, warehouse, store, info
        self.audit_engine, self.monitor, self.key = audit.engine, monitor, key
        self.seen: int = monitor["revision"] if monitor else 0
        self.cache_folder = (
            store.cache_folder(settings.monitor_name, self.seen + 1)
            if isinstance(store, PathStore)
            else None
        )
        self.state = load_state(monitor, store, audit, may_forget)
        self.wants_cache = wants_cache(settings, self.state, store)
        self.engine = choose_engine(settings, self.state, self.wants_cache, warehouse)
        self.failed_rows = unpacked_rows(audit.last_failed_run()) if monitor else None

    def review(self, orders: Orders) -> Reviewed:
        if self.state.checked is None and self.settings.staging_table:
            return self._review_with_baseline(orders)
        state = self.state
        if orders.rediscover:
            state = replace(state, stamps=(), possible_stamps=None)
        return self._review(state, self.settings, orders)

    def _review(self, state: MonitorState, settings: Settings, orders: Orders) -> Reviewed:
        try:
            return self._review_cached(state, settings, orders)
        except StampsFound as found:  # A review changes nothing, so it can start again.
            assert state.checked and state.possible_stamps
            checked = CheckedRows(state.possible_stamps.ledger, state.checked.watermark)
            stamps = (*state.stamps, *found.names)
            state = replace(state, stamps=stamps, checked=checked, possible_stamps=None)
            done = self._review_cached(state, settings, orders)
            outcome = with_stamps_noted(done.outcome, found.names)
            return replace(done, outcome=outcome, rows_read=found.rows_read + done.rows_read)

    def _review_cached(self, state: MonitorState, settings: Settings, orders: Orders) -> Reviewed:
        request = self._request(state, settings, reads_all=orders.rediscover)
        if orders.rediscover:  # Nested fields are chosen anew too.
            request = replace(request, known_types={})
        try:
            return self._review_scan(state, request, orders)
        except CacheMiss as reason:
            level = logging.WARNING if isinstance(reason, DamagedCache) else logging.INFO
            log.log(level, "The history cache cannot be used (%s), so it is rebuilt.", reason)
            return self._review_scan(state, replace(request, reads_all=True), orders)

    def _request(self, state: MonitorState, settings: Settings, reads_all: bool) -> Request:
        folder = self.cache_folder if self.wants_cache else None
        settings, once_found = without_stamps(settings, state.stamps), state.listed
        return Request(
            self.warehouse, settings, state.checked, once_found, folder, reads_all, state.types
        )

    def _review_scan(self, state: MonitorState, request: Request, orders: Orders) -> Reviewed:
        settings, possible = request.settings, state.possible_stamps
        with open_scan(self.engine, request) as scan:
            resolved = scan.roles.resolved(settings)
            identity = identify(self.warehouse, self.audit_engine, scan.name, resolved)
            if self.monitor:
                check_ownership(self.monitor, identity, self.info, may_take_over=orders.rediscover)
            if possible:
                look_for_stamps(possible, scan, request)
            load = scan.load
            types = {name: str(load.schema.field(name).type) for name in scan.roles.names}
            row_keys = RowKeys(scan.roles, load.schema, settings.sample_columns)
            moment = self.info.data_interval_end or now()
            around = Surroundings(
                named_rows=lambda: _named_rows(scan.counts(), settings),
                lookups=WarehouseLookups(self.warehouse, resolved, moment, scan.session),
                name_row=row_keys.key,
                failed_rows=self.failed_rows,
            )
            outcome = review(state.rule_set_for(types), load, resolved, orders, around)
            outcome = replace(outcome, uncovered=(*outcome.uncovered, *scan.roles.unread))
            outcome, counts = state.with_retypes(outcome, types), scan.counts()
            after = None
            if outcome.status != "failed":
                if counts.delta_rows >= REGULAR * counts.table_rows > 0:
                    possible = possible_stamps(scan, resolved, outcome)
                elif counts.delta_rows or load.shrunk:
                    possible = None
                rules = outcome.rule_set
                known = tuple(name for name in state.stamps if name in scan.roles.stored)
                after = MonitorState(
                    rules,
                    scan.remember(rules),
                    settings.listed,
                    types,
                    self.wants_cache,
                    self.engine,
                    known,
                    possible,
                )
            return Reviewed(
                outcome,
                state.rule_set,
                after,
                counts,
                scan.rows_read,
                row_keys,
                identity,
                self.engine,
            )

    def _review_with_baseline(self, orders: Orders) -> Reviewed:
        """Staged rows are checked even on the first run, against what the target teaches."""
        if self.wants_cache and self.engine == "local":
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

    def prepare(self, state: MonitorState, identity: Identity) -> Move:
        """Write the snapshot. Nothing points at it until the move commits."""
        data, checkpoint = (snapshot.to_bytes() for snapshot in state.to_snapshots())
        revision = self.seen + 1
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
        return Move(row, rule_rows(state.rule_set, self.settings.sensitivity), checkpoint)

    def prune(self, after: MonitorState) -> None:
        oldest_kept = max(self.seen + 2 - SNAPSHOTS_KEPT, 0)
        try:
            self.store.prune(snapshot_name(self.settings.monitor_name, oldest_kept))
            if self.cache_folder:
                cache = after.checked and after.checked.cache
                self.cache_folder.prune(cache.files if cache else {})
        except Exception as error:  # the run has committed, and the next one prunes again
            log.warning("Old state could not be removed (%s).", one_line(error))

        if self.cache_folder and (cause := self.cache_folder.write_error):
            log.warning("The history cache could not be written, and is left out. %s", cause)

    def advise(self, summary: Summary) -> None:
        if not self.wants_cache and self.engine == "local":
            point_to_cache(self.settings, summary, self.store)


def _named_rows(counts: Counts, settings: Settings) -> int:
    """Unchecked rows of other partitions do not fill the one that `where` names."""
    return counts.delta_rows - (counts.late_rows if settings.where else 0)
