"""Stopping a run from outside: its queries are cancelled, and it commits nothing.

Python runs a signal's handler only between its own instructions, so a time-out or a kill would wait
for a driver that waits for the database. A second thread therefore hears of the signal at once, and
cancels the query. The driver then returns, and the handler runs.
"""

from __future__ import annotations

import logging
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.errors import CancelledError, one_line
from evidc_airflow.warehouse.dialects import dialect_of

log = logging.getLogger(__name__)

SECONDS_BETWEEN_INTERRUPTS = 1
"""An interrupt is lost if it comes between two statements, so it is repeated."""
_SIGNALS = {signal.SIGALRM, signal.SIGINT, signal.SIGTERM}
_current: ContextVar[Cancellation | None] = ContextVar("cancellation", default=None)


class Cancellation:
    """Stands for one run, which takes place within `watching`."""

    def __init__(self) -> None:
        self._is_cancelled = False
        self._bell: socket.socket | None = None
        self._interrupts: list[Callable[[], object]] = []
        self._connections: list[sa.Connection] = []
        self._lock = threading.RLock()

    def cancel(self) -> None:
        """Safe in any thread, and in a signal's handler."""
        self._is_cancelled = True
        if bell := self._bell:
            with suppress(OSError):  # the run has just ended
                bell.send(b"\0")

    def check(self, *_: object) -> None:
        if self._is_cancelled:
            raise CancelledError("The run was stopped, and changed nothing; run it again.")

    @contextmanager
    def watching(self, *engines: sa.Engine) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(_current.reset, _current.set(self))
            stack.enter_context(self._listening())
            stack.enter_context(progress.listen(self.check))
            for engine in set(engines):
                for event, listener in {
                    "engine_connect": self._connections.append,
                    "before_cursor_execute": self.check,
                    "commit": self.check,
                    "handle_error": self._before_hanging_up,
                }.items():
                    sa.event.listen(engine, event, listener)
                    stack.callback(sa.event.remove, engine, event, listener)
            try:
                yield
            except Exception:
                self.check()  # Whatever the driver made of it, that is the cause.
                raise

    @contextmanager
    def _listening(self) -> Iterator[None]:
        receiver, bell = socket.socketpair()
        bell.setblocking(False)
        thread = threading.Thread(target=self._listen, args=(receiver,), daemon=True)
        thread.start()
        with receiver, ExitStack() as stack:
            stack.callback(thread.join)
            self._bell = stack.enter_context(bell)
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(bell.fileno()))
            yield

    def _listen(self, receiver: socket.socket) -> None:
        while True:
            with suppress(TimeoutError):
                if not (signals := receiver.recv(64)):
                    return
                self._is_cancelled |= not _SIGNALS.isdisjoint(signals)
            if self._is_cancelled:
                self._interrupt()
                receiver.settimeout(SECONDS_BETWEEN_INTERRUPTS)

    def _before_hanging_up(self, context: Any) -> None:
        # SQLAlchemy closes the connection on a time-out, and the server would go on alone.
        if not isinstance(context.original_exception, Exception):
            self._interrupt()

    def _interrupt(self) -> None:
        with self._lock:
            for interrupt in self._interrupts:
                _attempt(interrupt)
            for connection in list(self._connections):
                if not connection.closed and not connection.invalidated:
                    _attempt(dialect_of(connection).interrupt)


@contextmanager
def on_cancel(interrupt: Callable[[], object]) -> Iterator[None]:
    """Meanwhile, a cancelled run calls `interrupt`, most likely from another thread."""
    run = _current.get() or Cancellation()
    with run._lock:
        run._interrupts.append(interrupt)
    try:
        yield
    except BaseException as error:
        if not isinstance(error, Exception):  # a time-out, or Ctrl-C
            _attempt(interrupt)
        raise
    finally:
        with run._lock:
            run._interrupts.remove(interrupt)


def _attempt(interrupt: Callable[[], object]) -> None:
    try:
        interrupt()
    except Exception as error:  # the work may have ended by now
        log.debug("Nothing was interrupted (%s).", one_line(error))
