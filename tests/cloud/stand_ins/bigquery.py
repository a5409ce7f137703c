"""bqemulator, with a token service that hands out made-up tokens."""

import json
import os

from bqemulator import cli, server
from bqemulator.storage.engine import DuckDBEngine
from starlette.requests import Request
from starlette.responses import JSONResponse

from tests.cloud.stand_ins.journal import HOST, PORT, note

# It would download two extensions, for geography and Avro, which no test needs.
DuckDBEngine._load_spatial = DuckDBEngine._load_format_extensions = lambda _: None
_create_app = server.create_app
TOKEN = {"access_token": "made-up", "expires_in": 3600}
# A query that names one of these reasons fails with it. A message does not repeat its reason.
FAULTS = {
    "tableUnavailable": (400, "The table is not available at the moment."),
    "responseTooLarge": (403, "Response too large to return."),
    "quotaExceeded": (403, "Too many concurrent queries."),
    "accessDenied": (403, "Access Denied: Table orders."),
}


def create_app(context):
    emulator = _create_app(context)

    async def app(scope, receive, send):
        if scope["path"] == "/token":
            return await JSONResponse(TOKEN)(scope, receive, send)
        body = await Request(scope, receive).body()
        if body and scope["path"].endswith("/jobs"):
            asked = json.loads(body)
            note(asked["configuration"]["query"]["query"], **asked["jobReference"])
        elif body and scope["path"].endswith("/queries"):
            note(json.loads(body)["query"])
        if reason := next((name for name in FAULTS if name.encode() in body), None):
            code, message = FAULTS[reason]
            errors = [{"reason": reason, "message": message}]
            reply = {"error": {"code": code, "message": message, "errors": errors}}
            return await JSONResponse(reply, code)(scope, receive, send)
        unread = [{"type": "http.request", "body": body}]

        async def again():
            return unread.pop() if unread else await receive()

        if not scope["path"].endswith("/queries"):
            return await emulator(scope, again, send)
        answer = bytearray()

        async def held(part):
            answer.extend(part.get("body", b""))

        await emulator(scope, again, held)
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
