"""fakesnow over TLS. It has no time travel, so that clause is noted and then dropped."""

import re
import threading
from importlib import import_module

import uvicorn
from fakesnow.cursor import FakeSnowflakeCursor
from snowflake.connector import ProgrammingError
from starlette.responses import JSONResponse

from tests.cloud.stand_ins.journal import FOLDER, HOST, PORT, note

server = import_module("fakesnow.server")  # the package has a function of that name
_cancelled = threading.Event()
_execute = FakeSnowflakeCursor.execute
MAX_WAITERS = 20


class TableLock:
    """An UPDATE locks its table until the transaction ends, and only so many may wait."""

    def __init__(self):
        self._changed, self._holder, self._waiting = threading.Condition(), None, 0

    def take(self, session):
        with self._changed:
            if self._holder not in (None, session) and self._waiting >= MAX_WAITERS:
                note("", refused=True)
                raise ProgrammingError(
                    "Your statement was aborted because the number of waiters for this lock "
                    f"exceeds the {MAX_WAITERS} statements limit.",
                    errno=625,
                    sqlstate="57014",
                )
            self._waiting += 1
            self._changed.wait_for(lambda: self._holder in (None, session))
            self._holder, self._waiting = session, self._waiting - 1

    def release(self, session):
        with self._changed:
            if self._holder is session:
                self._holder = None
                self._changed.notify_all()


_lock = TableLock()


def execute(cursor, command, *arguments, **options):
    if options.get("server"):
        note(command)
    if "SYSTEM$CANCEL_ALL_QUERIES" in command:
        _cancelled.set()
        command = "SELECT 1"
    if "SYSTEM$WAIT" in command and _cancelled.wait():
        raise ProgrammingError("SQL execution canceled", errno=604, sqlstate="57014")
    command = re.sub(r" AT \(TIMESTAMP => CAST\('[^']*' AS TIMESTAMP_TZ\)\)", "", command)
    if re.match(r"UPDATE \S*evidc_monitors", command):
        _lock.take(cursor._conn)
    try:
        return _execute(cursor, command, *arguments, **options)
    finally:
        if command.upper().startswith(("COMMIT", "ROLLBACK")):
            _lock.release(cursor._conn)


def with_session_id(content, **options):
    if "token" in (content.get("data") or {}):
        content["data"]["sessionId"] = 1
    return JSONResponse(content, **options)


FakeSnowflakeCursor.execute, server.JSONResponse = execute, with_session_id
tls = {"ssl_certfile": FOLDER / "server.crt", "ssl_keyfile": FOLDER / "server.key"}
uvicorn.run(server.app, host=HOST, port=PORT, log_level="error", **tls)
