"""When the next run or load is due, going by the earlier ones."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low

from evidc_airflow.core.rules.words import duration
from evidc_airflow.warehouse.audit import Audit

RECENT_RUNS = 20
_RERUN = timedelta(minutes=1)
_LEAST_WAIT = timedelta(hours=1)
_LEAST_PAUSES = 4
_MOST_SPREAD = 4
"""The longest pause in usual ones. A long weekend between daily loads is still steady."""


def due_after(starts: Sequence[datetime]) -> datetime | None:
    """When a monitor with these runs becomes overdue. None until it has shown a rhythm."""
    if len(pauses := _pauses(starts)) < 2:
        return None
    return starts[-1] + max(1.5 * _longest(pauses), _LEAST_WAIT)


def overdue_load(audit: Audit, started: datetime, logical_date: datetime | None) -> str | None:
    """The warning of a run that found no new rows, if loads came at a steady pace until now."""
    runs = audit.runs_with_rows(RECENT_RUNS)
    # A catch-up runs many days within minutes, so only logical dates show its pace.
    if logical_date and all(run["logical_date"] for run in runs):
        clock, now = "logical_date", logical_date
    else:
        clock, now = "started_at", started
    times = sorted(run[clock] for run in runs)
    if len(pauses := _pauses(times)) < _LEAST_PAUSES:
        return None
    usual, due = median_low(pauses), due_after(times)
    if due is None or now <= due or _longest(pauses) > _MOST_SPREAD * usual:
        return None
    return (
        f"A load is overdue: new rows came about every {duration(usual)}, and the last "
        f"came {duration(now - times[-1])} ago."
    )


def _pauses(times: Sequence[datetime]) -> list[timedelta]:
    return sorted(b - a for a, b in pairwise(times) if b - a >= _RERUN)


def _longest(pauses: Sequence[timedelta]) -> timedelta:
    """It sets the pace, so that nights and weekends raise no alarm.

    Of ten or more the second longest does, or one outage would hide the next.
    """
    return pauses[-2 if len(pauses) >= 10 else -1]
