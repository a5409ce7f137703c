"""Chooses what a tab shows: one check, a list of tables, or why there is neither."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

from evidc_airflow.errors import EviDCError
from evidc_airflow.plugin import metastore
from evidc_airflow.plugin.listing import Line, render_list
from evidc_airflow.plugin.metastore import Attempt, AuditDatabase, GateTask, Scope
from evidc_airflow.plugin.sources import ELSEWHERE, connected, reading
from evidc_airflow.report.pages import render
from evidc_airflow.report.reader import Reader, Row, read_audit
from evidc_airflow.report.status import MonitorStatus, explained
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
    latest: list[tuple[AuditDatabase, MonitorStatus]] = field(default_factory=list)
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
    notices = survey.errors or _unrecorded_notices(survey.unrecorded)
    if not (survey.asked_for if run_key else survey.latest):
        raise _why_nothing(scope, survey, run_key)

    has_overview = len(survey.latest) > 1
    if has_overview and not run_key:
        lines = (Line(status.run.table_name, scope.dag_id, status) for _, status in survey.latest)
        return render_list(lines, notices, is_global=False)
    source, run = survey.asked_for or (survey.latest[0][0], survey.latest[0][1].run)
    is_ours = run.dag_id == scope.dag_id
    # Before the audit tables, or a rerun could fall between.
    task = metastore.find_task(run) if may_decide and is_ours else None
    with connected(source) as engine:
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
    gates = metastore.find_gates(scope)
    if gates is None:
        raise NothingToShow(404, "Not found", "Airflow has no such DAG or run.")
    if not gates:
        whose = "This task is not" if scope.task_id else "No task of this DAG is"
        advice = "Put one after a load to check the new rows against the table's rules."
        raise NothingToShow(200, "No data rules here", f"{whose} an EviDCOperator.", advice)
    attempts = metastore.last_attempts(gates, scope)
    survey = _Survey([attempt for attempt in attempts if attempt.has_verdict or attempt.error])
    for source in sorted(set().union(*metastore.find_sources(gates, scope).values()), key=str):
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
    known = {status.run.run_key for _, status in survey.latest}
    runs = [run for run in reader.latest_runs(**scope.columns) if run.run_key not in known]
    survey.latest += [(source, status) for status in explained(reader, runs)]
    for run in reader.runs(run_key=run_key) if run_key else ():
        # Audit tables are shared. A DAG may see only the monitors that its own tasks have run.
        if reader.monitors(dag_id=scope.dag_id, monitor=run.monitor):
            survey.asked_for = (source, run)
    for run_id in {attempt.run_id for attempt in survey.unrecorded}:
        recorded = reader.runs(dag_id=scope.dag_id, run_id=run_id)
        survey.unrecorded = [
            attempt
            for attempt in survey.unrecorded
            if not any(_is_record_of(attempt, run) for run in recorded)
        ]


def _is_record_of(attempt: Attempt, run: Row) -> bool:
    is_same_try = (run.map_index, run.try_number) == (attempt.map_index, attempt.try_number)
    is_same_task = (run.run_id, run.task_id) == (attempt.run_id, attempt.gate.task_id)
    return is_same_task and (is_same_try or attempt.has_verdict)


def _unrecorded_notices(attempts: list[Attempt]) -> list[str]:
    """Without them, an earlier verdict would pass for that of the gate's last try."""
    notices = []
    for has_verdict in (False, True):
        if alike := [attempt for attempt in attempts if attempt.has_verdict == has_verdict]:
            first, others = alike[0], f" and {len(alike) - 1:,} more" if alike[1:] else ""
            ending = (
                f"reached a verdict. {ELSEWHERE}"
                if has_verdict
                else f"stopped with an error, so that load is unchecked. {first.error}"
            )
            notices.append(f"In {first.run_id}, task {first.task}{others} {ending}")
    return notices


def _why_nothing(scope: Scope, survey: _Survey, run_key: str | None) -> NothingToShow:
    if survey.errors:
        return unreadable(*survey.errors)
    if run_key:
        return NothingToShow(404, "Not found", "This DAG has no such check, or it was pruned.")
    if survey.unrecorded:
        has_error = any(attempt.error for attempt in survey.unrecorded)
        title = "The gate could not check" if has_error else "The check was not found"
        return NothingToShow(200, title, *_unrecorded_notices(survey.unrecorded))
    when = "in this run" if scope.run_id else "for this DAG"
    return NothingToShow(
        200,
        "No check yet",
        f"The audit tables hold no check {when}. One appears here as soon as a gate finishes.",
    )


def unreadable(*causes: str) -> NothingToShow:
    advice = "The API server reads them itself, so it needs the gate's connection and its driver."
    return NothingToShow(502, "The audit tables could not be read", *causes, advice)
