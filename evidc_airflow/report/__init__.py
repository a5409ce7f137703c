"""One check of one table as a web page, read from the audit tables."""

from sqlalchemy import Engine

from evidc_airflow.core.rules import nearest
from evidc_airflow.errors import UsageError
from evidc_airflow.report.pages import render
from evidc_airflow.report.reader import read_audit
from evidc_airflow.report.view import build_view

__all__ = ["render_report"]


def render_report(
    audit: Engine, monitor: str, *, audit_schema: str | None = None, run_key: str | None = None
) -> str:
    """A self-contained HTML page on one run of the monitor, by default its latest."""
    with read_audit(audit, audit_schema) as reader:
        monitors = reader.monitors()
        if monitor not in monitors:
            raise UsageError(
                f'The audit tables have no run of "{monitor}".{nearest(monitor, monitors)} '
                "Check the table first, or correct its name."
            )
        wanted = {"run_key": run_key} if run_key else {}
        runs = reader.latest_runs(monitor=monitor, **wanted)
        if not runs:
            raise UsageError(f'"{monitor}" has no run "{run_key}". Take a key from evidc_runs.')
        return render("check.html", view=build_view(reader, runs[0], query=None))
