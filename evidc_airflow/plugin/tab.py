"""Chooses what a tab shows: one check, a list of tables, or why there is neither."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from airflow.utils.session import create_session

from evidc_airflow.connections import open_engine
from evidc_airflow.errors import EviDCError
from evidc_airflow.plugin import gates
from evidc_airflow.plugin.clearing import GateTask, find_task
from evidc_airflow.plugin.gates import Attempt, AuditDatabase, Scope
from evidc_airflow.report.pages import render
from evidc_airflow.report.reader import Reader, Row, read_audit
from evidc_airflow.report.status import MonitorStatus, gravest_first
from evidc_airflow.report.view import build_view
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.decisions import DecisionLog

log = logging.getLogger(__name__)


class NothingToShow(Exception):
    def __init__(self, status: int, title: str, *lines: str) -> None:
        self.status, self.title, self.lines = status, title, lines


@dataclass
class _Survey:
    """What the audit tables of a scope's gates hold."""

    unrecorded: list[Attempt]
    latest: list[tuple[AuditDatabase, Row]] = field(default_factory=list)
    asked_for: tuple[AuditDatabase, Row] | None = None
    errors: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Controls:
    """What the page needs for its buttons, which only a user who may clear the gate gets."""

    can_write: bool
    task: GateTask | None


def render_tab(scope: Scope, query: Mapping[str, str], may_decide: bool = False) -> str:
    run_key = query.get("check")
    survey = _survey(scope, run_key)
    chosen = survey.asked_for if run_key else next(iter(survey.latest), None)
    notices = survey.errors or _unrecorded_notice(survey.unrecorded)
    if chosen is None:
        raise _why_nothing(scope, survey, run_key)

    has_overview = len(survey.latest) > 1
    if has_overview and not run_key:
        statuses = gravest_first(MonitorStatus(run) for _, run in survey.latest)
        return render("overview.html", statuses=statuses, notices=notices, is_global=False)
    source, run = chosen
    is_ours = run.dag_id == scope.dag_id
    with create_session() as session:  # before the audit tables, or a rerun could fall between
        task = find_task(session, run) if may_decide and is_ours else None
    with open_engine(source.conn_id) as engine:
        with read_audit(engine, source.schema) as reader:
            if "follow" in query and is_ours:  # after a click, the gate's next try
                same = {name: getattr(run, name) for name in ("monitor", "dag_id", "run_id")}
                run = reader.latest_runs(**same)[0]
            view = build_view(reader, run, query)
        decisions = DecisionLog(Audit(engine, source.schema, run.monitor))
        controls = Controls(decisions.is_writable(), task) if may_decide and is_ours else None
    return render(
        "check.html",
        view=view,
        dag_id=scope.dag_id,
        has_overview=has_overview,
        notices=notices,
        controls=controls,
        is_following="follow" in query,
    )


def find_check(scope: Scope, run_key: str) -> tuple[AuditDatabase, Row]:
    survey = _survey(scope, run_key)
    if survey.asked_for is None:
        raise _why_nothing(scope, survey, run_key)
    return survey.asked_for


def _survey(scope: Scope, run_key: str | None) -> _Survey:
    with create_session() as session:
        tasks = gates.find_gates(session, scope)
        if tasks is None:
            raise NothingToShow(404, "Not found", "Airflow has no such DAG or run.")
        if not tasks:
            whose = "This task is not" if scope.task_id else "No task of this DAG is"
            advice = "Put one after a load to check the new rows against the table's rules."
            raise NothingToShow(200, "No data rules here", f"{whose} an EviDCOperator.", advice)
        sources = gates.find_sources(session, scope, tasks)
        survey = _Survey(unrecorded=gates.failed_attempts(session, scope, tasks))
    for source in sources:
        try:
            with reading(source) as reader:
                _search(reader, source, scope, run_key, survey)
        except EviDCError as error:
            log.warning("Could not read the audit tables of %s: %s", scope.dag_id, error)
            survey.errors.append(str(error))
    return survey


def _search(
    reader: Reader, source: AuditDatabase, scope: Scope, run_key: str | None, survey: _Survey
) -> None:
    # Two connections can lead to the same tables.
    known = {run.run_key for _, run in survey.latest}
    survey.latest += [
        (source, run) for run in reader.latest_runs(**scope.columns) if run.run_key not in known
    ]
    for run in reader.runs(run_key=run_key) if run_key else ():
        # Audit tables are shared. A DAG may see only the monitors that its own tasks have run.
        if reader.monitors(dag_id=scope.dag_id, monitor=run.monitor):
            survey.asked_for = (source, run)
    if survey.unrecorded:
        runs = reader.runs(dag_id=scope.dag_id, run_id=survey.unrecorded[0].run_id)
        recorded = {(run.run_id, run.task_id, run.map_index, run.try_number) for run in runs}
        survey.unrecorded = [attempt for attempt in survey.unrecorded if attempt not in recorded]


@contextmanager
def reading(source: AuditDatabase) -> Iterator[Reader]:
    with open_engine(source.conn_id) as engine, read_audit(engine, source.schema) as reader:
        yield reader


def _unrecorded_notice(attempts: list[Attempt]) -> list[str]:
    """Without it, an earlier verdict would pass for that of a gate that could not check."""
    if not attempts:
        return []
    first = attempts[0]
    task = first.task_id + (f" [{first.map_index}]" if first.map_index >= 0 else "")
    others = f" and {len(attempts) - 1:,} more" if attempts[1:] else ""
    return [
        f"In {first.run_id}, task {task}{others} stopped with an error before reaching a verdict, "
        "so that load is unchecked. The task's log has the cause."
    ]


def _why_nothing(scope: Scope, survey: _Survey, run_key: str | None) -> NothingToShow:
    if survey.errors:
        return unreadable(*survey.errors)
    if run_key:
        return NothingToShow(404, "Not found", "This DAG has no such check, or it was trimmed.")
    if survey.unrecorded:
        return NothingToShow(
            200, "The gate could not check", *_unrecorded_notice(survey.unrecorded)
        )
    when = "in this run" if scope.run_id else "for this DAG"
    return NothingToShow(
        200,
        "No check yet",
        f"The audit tables hold no check {when}. One appears here as soon as a gate finishes.",
    )


def unreadable(*causes: str) -> NothingToShow:
    advice = "The API server reads them itself, so it needs the gate's connection and its driver."
    return NothingToShow(502, "The audit tables could not be read", *causes, advice)
