"""The lines of a list of tables: what the audit says of each, and what only Airflow knows."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from evidc_airflow.report.pages import render
from evidc_airflow.report.status import MonitorStatus

FILTERS = {
    "failed": "Failed",
    "unchecked": "Not checked",
    "overdue": "Overdue",
    "warning": "Warnings",
    "passed": "Passed",
    "waiting": "Not run yet",
}
"""The gravest first."""


@dataclass
class Line:
    table: str
    dag_id: str
    status: MonitorStatus | None = None
    problem: str | None = None
    """Why the gate's last try left no check."""
    tried_at: datetime | None = None

    @property
    def tags(self) -> list[str]:
        """The filters that it falls under."""
        status = self.status
        failed = status is not None and status.run.status == "failed"
        holds = {
            "failed": failed,
            "unchecked": self.problem,
            "overdue": status and status.is_overdue,
            "warning": status and status.summary.get("warnings"),
            "passed": status and not failed and not self.problem,
            "waiting": not status and not self.problem,
        }
        return [tag for tag in FILTERS if holds[tag]]


def render_list(lines: Iterable[Line], notices: list[str], *, is_global: bool) -> str:
    order = list(FILTERS)
    listed = sorted(lines, key=lambda line: (order.index(line.tags[0]), line.table, line.dag_id))
    counts = {tag: sum(tag in line.tags for line in listed) for tag in FILTERS}
    return render(
        "overview.html",
        lines=listed,
        counts=counts,
        filters=FILTERS,
        notices=notices,
        is_global=is_global,
    )
