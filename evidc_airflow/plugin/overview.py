"""The page in Airflow's navigation: every monitor that the user may see."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any

from evidc_airflow.errors import EviDCError
from evidc_airflow.plugin import metastore
from evidc_airflow.plugin.access import may_read
from evidc_airflow.plugin.listing import Line, render_list
from evidc_airflow.plugin.metastore import Attempt, AuditDatabase, Gate
from evidc_airflow.plugin.sources import ELSEWHERE, reading
from evidc_airflow.plugin.tab import NothingToShow
from evidc_airflow.report.status import MonitorStatus, read_statuses

log = logging.getLogger(__name__)

WAIT_SECONDS = 4.0
_LATE_ANSWER_SECONDS = 60
"""For how long an answer that missed its page may serve the next one."""
_NAMED = 5


@dataclass
class _Read:
    """One database being read in a thread of its own, which may outlast the request."""

    future: Future[list[MonitorStatus]] = field(default_factory=Future)
    finished: float = float("inf")

    def run(self, source: AuditDatabase) -> None:
        try:
            with reading(source) as reader:
                self.future.set_result(read_statuses(reader))
        except Exception as error:
            log.warning("Could not read the audit tables of %s: %s", source.conn_id, error)
            if not self.future.done():
                self.future.set_exception(error)
        self.finished = time.monotonic()


_reads: dict[AuditDatabase, _Read] = {}
"""Shared by requests, so that a database that hangs holds one thread, not one for each."""
_lock = threading.Lock()


def render_overview(user: Any) -> str:
    everyones = metastore.all_gates()
    teams = {gate.dag_id: gate.team for gate in everyones}
    readable = {dag_id for dag_id, team in teams.items() if may_read(user, dag_id, team)}
    gates = [gate for gate in everyones if gate.dag_id in readable]
    if not gates:
        advice = (
            "Put an EviDCOperator after a load to check the new rows against the table's rules."
        )
        raise NothingToShow(
            200, "No data rules yet", "No DAG that you may read has a gate.", advice
        )

    # Before the audit tables, which then hold the check of every try that has ended.
    attempts, dags_of = defaultdict(list), defaultdict(set)
    for attempt in metastore.last_attempts(gates):
        attempts[attempt.gate].append(attempt)
    for gate, sources in metastore.find_sources(gates).items():
        for source in sources:
            dags_of[source].add(gate.dag_id)

    lines: dict[str, Line] = {}  # by run key, since two connections can lead to the same tables
    of_dag, notices, unread = defaultdict(list), [], set()
    for source, future in _read_all(dags_of).items():
        if problem := _problem(future):
            notices.append(f"The monitors of {_some(dags_of[source])} are missing here. {problem}")
            unread |= dags_of[source]
            continue
        for status in future.result():
            # Audit tables are shared. A user sees only the monitors that their DAGs have run.
            for dag_id in (dag_id for dag_id in status.dag_ids if dag_id in dags_of[source]):
                line = Line(status.run.table_name, dag_id, status)
                of_dag[dag_id].append(lines.setdefault(status.run.run_key, line))
    others = {
        (line.table, line.dag_id, line.problem): line  # Several gates may share a monitor.
        for gate in gates
        for line in _unrecorded(gate, attempts[gate], of_dag[gate.dag_id], gate.dag_id in unread)
    }
    return render_list([*lines.values(), *others.values()], notices, is_global=True)


def _unrecorded(
    gate: Gate, attempts: list[Attempt], lines: list[Line], is_unread: bool
) -> Iterator[Line]:
    """Marks the lines whose gate has since stopped with an error. Yields those that are missing."""
    if not (attempts or is_unread or _line_of(gate, None, lines)):
        yield Line(gate.monitor or f"Tables of task {gate.task_id}", gate.dag_id)
    for attempt in attempts:
        line = _line_of(gate, attempt, lines)
        if line and line.status:
            if attempt.error and attempt.started_at > line.status.run.finished_at:
                line.problem, line.tried_at = attempt.error, attempt.started_at
        elif attempt.error or (attempt.has_verdict and not is_unread):
            name, problem = attempt.monitor or attempt.task, attempt.error or ELSEWHERE
            yield Line(name, gate.dag_id, None, problem, attempt.started_at)


def _line_of(gate: Gate, attempt: Attempt | None, lines: list[Line]) -> Line | None:
    """By its monitor's name. Where that was never rendered, by the task that last ran it."""
    name = attempt.monitor if attempt else gate.monitor

    def is_its(run: Any) -> bool:
        if name:
            return bool(run.monitor == name)
        is_same_task = (run.dag_id, run.task_id) == (gate.dag_id, gate.task_id)
        return is_same_task and (attempt is None or run.map_index == attempt.map_index)

    return next((line for line in lines if line.status and is_its(line.status.run)), None)


def _read_all(sources: Collection[AuditDatabase]) -> dict[AuditDatabase, Future[Any]]:
    with _lock:
        for source in sources:
            read = _reads.get(source)
            if read is None or time.monotonic() - read.finished > _LATE_ANSWER_SECONDS:
                read = _reads[source] = _Read()
                threading.Thread(target=read.run, args=(source,), daemon=True).start()
        reads = {source: _reads[source] for source in sources}
    wait([read.future for read in reads.values()], WAIT_SECONDS)
    with _lock:
        for source, read in reads.items():
            if read.future.done() and _reads.get(source) is read:
                del _reads[source]
    return {source: read.future for source, read in reads.items()}


def _problem(future: Future[Any]) -> str | None:
    if not future.done():
        return (
            f"Their database did not answer within {WAIT_SECONDS:g} seconds; reload to try again."
        )
    if (error := future.exception()) is None:
        return None
    return str(error) if isinstance(error, EviDCError) else "The API server's log has the cause."


def _some(dag_ids: Collection[str]) -> str:
    more = f" and {len(dag_ids) - _NAMED:,} more" if len(dag_ids) > _NAMED else ""
    return f"DAG{'s' if len(dag_ids) > 1 else ''} {', '.join(sorted(dag_ids)[:_NAMED])}{more}"
