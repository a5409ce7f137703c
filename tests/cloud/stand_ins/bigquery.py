"""bqemulator, with a token service that hands out made-up tokens."""

import json
import os

from bqemulator import cli, server
from bqemulator.storage.engine import DuckDBEngine
from starlette.responses import JSONResponse

from tests.cloud.stand_ins.journal import HOST, PORT, note

# It would download two extensions, for geography and Avro, which no test needs.
DuckDBEngine._load_spatial = DuckDBEngine._load_format_extensions = lambda _: None
_create_app = server.create_app
TOKEN = {"access_token": "made-up", "expires_in": 3600}


def create_app(context):
    emulator = _create_app(context)

    async def app(scope, receive, send):
        if scope["path"] == "/token":
            return await JSONResponse(TOKEN)(scope, receive, send)
        body = bytearray()

        async def noted():
            part = await receive()
            body.extend(part.get("body", b""))
            if body and not part.get("more_body") and scope["path"].endswith("/jobs"):
                job = json.loads(body)
                note(job["configuration"]["query"]["query"], **job["jobReference"])
                body.clear()
            return part

        return await emulator(scope, noted, send)

    return app


server.create_app = create_app
os.environ["BQEMU_QUERY_CACHE_TTL_SECONDS"] = "0"
hosts = ["--rest-host", HOST, "--grpc-host", HOST]
cli.main(["start", *hosts, "--rest-port", str(PORT), "--grpc-port", "0", "--log-level", "error"])
