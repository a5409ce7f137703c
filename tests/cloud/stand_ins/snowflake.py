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


def execute(cursor, command, *arguments, **options):
    if options.get("server"):
        note(command)
    if "SYSTEM$CANCEL_ALL_QUERIES" in command:
        _cancelled.set()
        command = "SELECT 1"
    if "SYSTEM$WAIT" in command and _cancelled.wait():
        raise ProgrammingError("SQL execution canceled", errno=604, sqlstate="57014")
    command = re.sub(r" AT \(TIMESTAMP => CAST\('[^']*' AS TIMESTAMP_TZ\)\)", "", command)
    return _execute(cursor, command, *arguments, **options)


def with_session_id(content, **options):
    if "token" in (content.get("data") or {}):
        content["data"]["sessionId"] = 1
    return JSONResponse(content, **options)


FakeSnowflakeCursor.execute, server.JSONResponse = execute, with_session_id
tls = {"ssl_certfile": FOLDER / "server.crt", "ssl_keyfile": FOLDER / "server.key"}
uvicorn.run(server.app, host=HOST, port=PORT, log_level="error", **tls)
