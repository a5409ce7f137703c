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
# The columns of SHOW IMPORTED KEYS, which fakesnow fills with primary keys. One column to a key.
IMPORTED_KEYS = """
    SELECT 0 AS created_on, database_name AS pk_database_name, schema_name AS pk_schema_name,
        referenced_table AS pk_table_name, list_first(referenced_column_names) AS pk_column_name,
        database_name, schema_name, table_name, list_first(constraint_column_names) AS fk_column,
        1 AS key_sequence, '' AS update_rule, '' AS delete_rule, constraint_name AS fk_name
    FROM duckdb_constraints() WHERE constraint_type = 'FOREIGN KEY' AND table_name = '{}'
"""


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
    if asked := re.fullmatch(r'SHOW IMPORTED KEYS IN TABLE .*"(\w+)"', command):
        command = IMPORTED_KEYS.format(asked[1])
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
