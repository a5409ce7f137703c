"""The page in Airflow's navigation: every monitor that the user may see."""

import logging
import threading
import time
from collections.abc import Collection
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from typing import Any

from airflow.utils.session import create_session

from evidc_airflow.errors import EviDCError
from evidc_airflow.plugin import all_gates
from evidc_airflow.plugin.gates import AuditDatabase
from evidc_airflow.plugin.tab import NothingToShow, reading
from evidc_airflow.report.pages import render
from evidc_airflow.report.status import MonitorStatus, gravest_first, read_statuses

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
    with create_session() as session:
        gates = all_gates.readable_gates(session, user)
        sources = all_gates.dags_by_source(session, gates)
        failures = all_gates.last_failures(session, gates)
    if not gates:
        advice = (
            "Put an EviDCOperator after a load to check the new rows against the table's rules."
        )
        raise NothingToShow(
            200, "No data rules yet", "No DAG that you may read has a gate.", advice
        )

    statuses, notices, unread = {}, [], set()
    for source, future in _read_all(sources).items():
        if problem := _problem(future):
            notices.append(f"The monitors of {_some(sources[source])} are missing here. {problem}")
            unread |= sources[source]
            continue
        for status in future.result():
            # Audit tables are shared. A user sees only the monitors that their DAGs have run.
            if dag_ids := [dag_id for dag_id in status.dag_ids if dag_id in sources[source]]:
                failed = failures.get(_task(status), status.run.finished_at)
                statuses[status.run.run_key] = replace(
                    status, dag_ids=dag_ids, is_unchecked=failed > status.run.finished_at
                )
    checked = {dag_id for status in statuses.values() for dag_id in status.dag_ids}
    if stopped := {dag_id for dag_id, *_ in failures} - checked - unread:
        notices.append(
            f"In {_some(stopped)}, a gate stopped with an error before its first verdict."
        )
    return render(
        "overview.html", statuses=gravest_first(statuses.values()), notices=notices, is_global=True
    )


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


def _task(status: MonitorStatus) -> tuple[Any, ...]:
    return status.run.dag_id, status.run.task_id, status.run.map_index


def _some(dag_ids: Collection[str]) -> str:
    more = f" and {len(dag_ids) - _NAMED:,} more" if len(dag_ids) > _NAMED else ""
    return f"DAG{'s' if len(dag_ids) > 1 else ''} {', '.join(sorted(dag_ids)[:_NAMED])}{more}"
