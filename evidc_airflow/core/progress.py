"""Progress of long work, for the log and for progress bars."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Listener = Callable[[str, int, int | None], None]
SECONDS_BETWEEN_LINES = 10

log = logging.getLogger(__name__)
_listeners: list[Listener] = []
_last_line: float | None = None


def report(stage: str, done: int, total: int | None = None) -> None:
    global _last_line
    for listener in _listeners:
        listener(stage, done, total)
    now = time.monotonic()
    if _last_line is None:
        _last_line = now
    elif now - _last_line >= SECONDS_BETWEEN_LINES:
        _last_line = now
        log.info("%s: %s%s", stage, f"{done:,}", f" of {total:,}" if total else "")


@contextmanager
def listen(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
