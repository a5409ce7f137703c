"""Runs of one monitor that overlap, as in a catch-up, commit one after another.

No run holds anything in the database while it works, so a killed one blocks nobody. A run that is
overtaken goes again on the new state, after a random wait that spreads the contenders out.
"""

import logging
import os
import random
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.warehouse.audit import OvertakenError
from evidc_airflow.warehouse.files import database_file

if sys.platform != "win32":
    import fcntl

log = logging.getLogger(__name__)

MAX_ATTEMPTS = 100
"""Each lost attempt is another run's commit, so this many runs can start at once."""
_MAX_WAIT_SECONDS = 60
_POLL_SECONDS = 0.2
_WAITING = "Waiting for another run"

_Result = TypeVar("_Result")


def in_turn(attempt: Callable[[], _Result], engines: Sequence[sa.Engine]) -> _Result:
    """Call `attempt` until no other run overtakes it. `engines` are the databases that it uses."""
    with _turn_on_files(engines):
        for number in range(MAX_ATTEMPTS - 1):
            start = time.monotonic()
            try:
                return attempt()
            except OvertakenError:
                log.info("Another run of this monitor finished first, so this one starts again.")
            longest = min((time.monotonic() - start) * 2**number, _MAX_WAIT_SECONDS)
            end = time.monotonic() + random.SystemRandom().uniform(0, longest)
            while (left := end - time.monotonic()) > 0:
                _pause(min(left, _POLL_SECONDS))
        return attempt()


@contextmanager
def _turn_on_files(engines: Sequence[sa.Engine]) -> Iterator[None]:
    """A database file refuses a writer while another run reads it, so there all runs queue.

    The lock is the operating system's, and ends with the process.
    """
    files = {engine: path for engine in engines if (path := database_file(engine))}
    if not files or (queue := _open_queue()) is None:
        yield
        return
    try:
        # Taken in one order, so that two runs never wait for each other.
        for place in sorted({zlib.crc32(os.fsencode(path)) for path in files.values()}):
            while not _try_lock(queue, place):
                _pause(_POLL_SECONDS)
        yield
    finally:
        for engine, path in files.items():
            if os.path.isfile(path):
                engine.dispose()  # even an idle connection keeps other processes out of DuckDB
        os.close(queue)


def _open_queue() -> int | None:
    """One empty file for all databases, each of which locks a byte of its own."""
    if sys.platform != "win32":
        with suppress(OSError):
            path = os.path.join(tempfile.gettempdir(), f"evidc-{os.getuid()}.lock")
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    return None


def _try_lock(queue: int, place: int) -> bool:
    try:
        fcntl.lockf(queue, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, place)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        log.debug("The file system has no locks (%s), so this run does not queue.", error)
    return True


def _pause(seconds: float) -> None:
    progress.report(_WAITING, 0)  # which is also where a cancelled run stops
    time.sleep(seconds)
