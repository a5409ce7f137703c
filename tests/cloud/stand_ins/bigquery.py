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
            if body and not part.get("more_body"):
                asked = json.loads(body)
                if scope["path"].endswith("/jobs"):
                    note(asked["configuration"]["query"]["query"], **asked["jobReference"])
                elif scope["path"].endswith("/queries"):
                    note(asked["query"])
                body.clear()
            return part

        if not scope["path"].endswith("/queries"):
            return await emulator(scope, noted, send)
        answer = bytearray()

        async def held(part):
            answer.extend(part.get("body", b""))

        await emulator(scope, noted, held)
        reply = json.loads(answer)
        if errors := reply.get("errors"):  # BigQuery answers 400, where the emulator says 200.
            reply = {"error": {"code": 400, "message": errors[0]["message"], "errors": errors}}
        status = reply.get("error", {}).get("code", 200)
        return await JSONResponse(reply, status)(scope, receive, send)

    return app


server.create_app = create_app
os.environ["BQEMU_QUERY_CACHE_TTL_SECONDS"] = "0"
hosts = ["--rest-host", HOST, "--grpc-host", HOST]
cli.main(["start", *hosts, "--rest-port", str(PORT), "--grpc-port", "0", "--log-level", "error"])
