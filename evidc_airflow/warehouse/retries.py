"""Trying a write again, so that the work of a whole run is not lost at its last step."""

import logging
import random
import time
from collections.abc import Callable
from typing import TypeVar

from evidc_airflow.core import progress
from evidc_airflow.errors import TransientError
from evidc_airflow.warehouse.faults import ContentionError

log = logging.getLogger(__name__)

MAX_FAULTS = 3
MAX_CONTENTION_SECONDS = 1800
"""Writers that stop one another do get through, one at a time, so the wait is worth it."""
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 20

_Result = TypeVar("_Result")


def retried(attempt: Callable[[], _Result]) -> _Result:
    deadline, pause, faults = time.monotonic() + MAX_CONTENTION_SECONDS, _FIRST_PAUSE_SECONDS, 0
    while True:
        try:
            return attempt()
        except TransientError as error:
            faults += not isinstance(error, ContentionError)
            if faults == MAX_FAULTS or time.monotonic() > deadline:
                raise
            log.info("Trying again: %s", str(error).rpartition("; ")[0] or error)
        progress.report("Waiting for the audit tables", 0)  # where a cancelled run stops
        # At random, or those that were turned away together would come back together.
        time.sleep(random.SystemRandom().uniform(pause / 2, pause))
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
