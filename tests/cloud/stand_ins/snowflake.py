"""fakesnow over TLS. It has no time travel, so that clause is noted and then dropped."""

import re

import uvicorn
from fakesnow.cursor import FakeSnowflakeCursor
from fakesnow.server import app

from tests.cloud.stand_ins.journal import FOLDER, HOST, PORT, note

_execute = FakeSnowflakeCursor.execute


def execute(cursor, command, *arguments, **options):
    if options.get("server"):
        note(command)
    if "SYSTEM$CANCEL_ALL_QUERIES" in command:
        cursor._duck_conn.interrupt()
        command = "SELECT 1"
    command = re.sub(r" AT \(TIMESTAMP => CAST\('[^']*' AS TIMESTAMP_TZ\)\)", "", command)
    return _execute(cursor, command, *arguments, **options)


FakeSnowflakeCursor.execute = execute
tls = {"ssl_certfile": FOLDER / "server.crt", "ssl_keyfile": FOLDER / "server.key"}
uvicorn.run(app, host=HOST, port=PORT, log_level="error", **tls)
