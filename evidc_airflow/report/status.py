"""Every monitor at a glance, in a number of queries that does not depend on how many there are."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from evidc_airflow.gate.pace import RECENT_RUNS, due_after
from evidc_airflow.gate.records import now
from evidc_airflow.report.reader import Reader, Row
from evidc_airflow.report.view import stored_json


@dataclass(frozen=True)
class MonitorStatus:
    run: Row
    """The latest."""
    recent: Sequence[Row] = ()
    """Oldest first, with only `run_key`, `status` and `started_at`."""
    dag_ids: Sequence[str] = ()
    """The DAGs that have run it, the latest first."""
    reason: str | None = None
    """The gravest finding, if the run failed."""
    incident: Mapping[str, Any] | None = None
    """The open row of `evidc_incidents`."""

    @property
    def failing_since(self) -> datetime:
        since: datetime = self.incident["opened_at"] if self.incident else self.run.finished_at
        return since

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
        run, summary, incident = self.run, self.summary, self.incident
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
            "incident": incident and {**incident, "opened_at": _iso(incident["opened_at"])},
        }


def read_statuses(reader: Reader) -> list[MonitorStatus]:
    recent, dag_ids = defaultdict(list), defaultdict(list)
    for run in reversed(reader.recent_runs(RECENT_RUNS)):
        recent[run.monitor].append(run)
    for row in reader.dags_of_monitors():
        dag_ids[row.monitor].append(row.dag_id)
    incidents = reader.open_incidents()
    statuses = [
        replace(status, recent=recent[name], dag_ids=dag_ids[name], incident=incidents.get(name))
        for status in explained(reader, reader.latest_runs())
        for name in [status.run.monitor]
    ]
    return sorted(
        statuses, key=lambda s: (s.run.status != "failed", not s.is_overdue, s.run.monitor)
    )


def explained(reader: Reader, runs: Sequence[Row]) -> list[MonitorStatus]:
    """The runs, each with why it failed."""
    reasons = reader.reasons([run.run_key for run in runs if run.status == "failed"])
    return [MonitorStatus(run, reason=reasons.get(run.run_key)) for run in runs]


def _iso(time: datetime) -> str:
    return time.replace(tzinfo=UTC).isoformat()
