"""Every monitor at a glance, in a number of queries that does not depend on how many there are."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

from evidc_airflow.gate.records import now
from evidc_airflow.report.reader import Reader, Row
from evidc_airflow.report.view import stored_json

RECENT_RUNS = 20
_RERUN = timedelta(minutes=1)
_LEAST_PATIENCE = timedelta(hours=1)


@dataclass(frozen=True)
class MonitorStatus:
    run: Row
    """The latest."""
    recent: Sequence[Row] = ()
    """Oldest first, with only `run_key`, `status` and `started_at`."""
    dag_ids: Sequence[str] = ()
    """The DAGs that have run it, the latest first."""
    is_unchecked: bool = False
    """Its gate has since stopped with an error, which only Airflow knows."""

    @property
    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = stored_json(self.run.summary, {})
        return summary

    @property
    def due(self) -> datetime | None:
        return due_after([run.started_at for run in self.recent])

    @property
    def is_overdue(self) -> bool:
        return (due := self.due) is not None and due < now()

    @property
    def cover(self) -> str:
        """Empty for a run of a release that did not count it."""
        if (covered := self.summary.get("covered_columns")) is None:
            return ""
        return f"{covered:,} of {covered + len(self.summary.get('uncovered_columns', ())):,}"

    def to_json(self) -> dict[str, Any]:
        run, summary = self.run, self.summary
        return {
            "monitor": run.monitor,
            "table": run.table_name,
            "status": run.status,
            "overdue": self.is_overdue,
            "checked_at": _iso(run.started_at),
            "due_at": self.due and _iso(self.due),
            "recent": [earlier.status for earlier in self.recent],
            **{name: getattr(run, name) for name in ("run_key", "dag_id", "task_id")},
            **{name: getattr(run, name) for name in ("delta_rows", "blamed_rows", "rules")},
            **{name: summary.get(name) for name in ("covered_columns", "uncovered_columns")},
            "warnings": summary.get("warnings", []),
        }


def read_statuses(reader: Reader) -> list[MonitorStatus]:
    recent, dag_ids = defaultdict(list), defaultdict(list)
    for run in reversed(reader.recent_runs(RECENT_RUNS)):
        recent[run.monitor].append(run)
    for row in reader.dags_of_monitors():
        dag_ids[row.monitor].append(row.dag_id)
    return gravest_first(
        MonitorStatus(run, recent[run.monitor], dag_ids[run.monitor])
        for run in reader.latest_runs()
    )


def gravest_first(statuses: Iterable[MonitorStatus]) -> list[MonitorStatus]:
    return sorted(
        statuses,
        key=lambda s: (
            s.run.status != "failed",
            not s.is_unchecked,
            not s.is_overdue,
            s.run.monitor,
        ),
    )


def due_after(starts: Sequence[datetime]) -> datetime | None:
    """When a monitor with these runs becomes overdue. None until it has shown a rhythm.

    The longest pause sets the pace, so that nights and weekends raise no alarm. Of ten or more the
    second longest does, or one outage would hide the next.
    """
    pauses = sorted(b - a for a, b in pairwise(starts) if b - a >= _RERUN)
    if len(pauses) < 2:
        return None
    return starts[-1] + max(1.5 * pauses[-2 if len(pauses) >= 10 else -1], _LEAST_PATIENCE)


def _iso(time: datetime) -> str:
    return time.replace(tzinfo=UTC).isoformat()
