"""PostgreSQL behind a relay that makes it take redshift_connector, and act as a single node."""

import re
import socket
import socketserver
import struct
import sys
import threading
from contextlib import suppress

from tests.cloud.stand_ins.journal import HOST, PORT, note

POSTGRESQL_PORT = int(sys.argv[3])
SETTINGS = {
    b"standard_conforming_strings": b"off",
    b"default_transaction_isolation": b"serializable",
    b"TimeZone": b"Asia/Kolkata",
}


def framed(body):
    return struct.pack("!i", len(body) + 4) + body


def message(stream):
    return stream.read(struct.unpack("!i", stream.read(4))[0] - 4)


def as_postgresql(sql, cursors):
    note(sql)
    if named := re.match(r"(DECLARE|CLOSE) (\w+)", sql):
        (cursors.add if named[1] == "DECLARE" else cursors.discard)(named[2])
    if len(cursors) > 1:
        return "SELECT only_one_cursor_at_a_time()"
    if (asked := re.match(r"FETCH FORWARD (\w+)", sql)) and not 0 < int(asked[1]) <= 1000:
        return "SELECT too_many_rows_for_a_single_node()"
    return sql.replace("(collate(", '("collate"(')


class Relay(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with socket.create_connection((HOST, POSTGRESQL_PORT)) as server, suppress(struct.error):
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            start = message(self.rfile)
            words = start[4:].split(b"\0")
            asked = dict(zip(words[::2], words[1::2], strict=False))
            kept = {name: asked[name] for name in (b"user", b"database")} | SETTINGS
            pairs = b"".join(b"%s\0%s\0" % pair for pair in kept.items())
            server.sendall(framed(start[:4] + pairs + b"\0"))
            threading.Thread(target=self.answer, args=(server,), daemon=True).start()
            cursors = set()
            while kind := self.rfile.read(1):
                body = message(self.rfile)
                if kind == b"P":
                    name, sql, rest = body.split(b"\0", 2)
                    body = b"\0".join([name, as_postgresql(sql.decode(), cursors).encode(), rest])
                server.sendall(kind + framed(body))

    def answer(self, server):
        with suppress(OSError, struct.error), server.makefile("rb") as stream:
            kind = None
            while kind != b"Z":  # The driver cannot read a version that names its distribution.
                kind, body = stream.read(1), message(stream)
                body = re.sub(rb"^(server_version\0\S+) [^\0]*", rb"\1", body)
                self.request.sendall(kind + framed(body))
            while data := stream.read1(1 << 16):
                self.request.sendall(data)
            self.request.shutdown(socket.SHUT_RDWR)


socketserver.ThreadingTCPServer((HOST, PORT), Relay).serve_forever()
