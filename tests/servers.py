"""Real servers for the tests. Each listens on loopback and keeps its data in a temporary folder."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

HOST = "127.0.0.1"
PASSWORD = "s3cret p@ss/word"
SECONDS_TO_START = 120
# Neither database runs as root.
USER = "nobody" if os.geteuid() == 0 else None


class Unavailable(Exception):
    """The server is not installed here."""


class Server:
    def __init__(self, url):
        self.url = url
        self._admin = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)

    def execute(self, *statements):
        with self._admin.connect() as connection:
            for statement in statements:
                connection.execute(sa.text(statement))

    @contextmanager
    def database(self):
        """The URL of a new, empty database."""
        name = f"test_{uuid.uuid4().hex[:12]}"
        self.execute(f"CREATE DATABASE {name}")
        yield self.url.set(database=name)
        force = " WITH (FORCE)" if self.url.get_backend_name() == "postgresql" else ""
        self.execute(f"DROP DATABASE {name}{force}")


@contextmanager
def postgres(*, tls=False, settings=("fsync=off", "synchronous_commit=off")):
    """With `tls` it takes no plain connection, and its certificate is in the URL's query."""
    programs = _postgres_programs()
    with _folder() as folder:
        data, port = folder / "data", free_port()
        (folder / "password").write_text(PASSWORD)
        # SCRAM would take longer than most tests do.
        options = ["-U", "evidc", "-A", "md5", "--pwfile", folder / "password"]
        _run(programs / "initdb", "-D", data, *options, "-E", "UTF8", "--locale=C", "--no-sync")
        settings = [*settings, f"listen_addresses={HOST}", "unix_socket_directories="]
        query = {}
        if tls:
            certificate, key = new_certificate(folder)
            (data / "pg_hba.conf").write_text(f"hostssl all all {HOST}/32 md5\n")
            settings += ["ssl=on", f"ssl_cert_file={certificate}", f"ssl_key_file={key}"]
            query = {"sslmode": "verify-full", "sslrootcert": str(certificate)}
        command = [programs / "postgres", "-D", data, "-p", port, *(f"--{s}" for s in settings)]
        url = sa.URL.create("postgresql+psycopg", "evidc", PASSWORD, HOST, port, "postgres", query)
        with _serving(command, url, folder, signal.SIGQUIT) as server:
            yield server


@contextmanager
def mariadb(*, tls=False):
    """With `tls` it takes no plain connection, and its certificate is in the URL's query."""
    program = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        raise Unavailable("MariaDB is not installed (Debian: apt-get install mariadb-server)")
    with _folder() as folder:
        common = ["--no-defaults", f"--datadir={folder / 'data'}", "--innodb-log-file-size=16M"]
        _run("mariadb-install-db", *common, "--skip-test-db")
        (folder / "init.sql").write_text(
            f"CREATE USER evidc@'{HOST}' IDENTIFIED BY '{PASSWORD}';\n"
            f"GRANT ALL ON *.* TO evidc@'{HOST}' WITH GRANT OPTION;\n"
        )
        port = free_port()
        command = [
            program,
            *common,
            f"--bind-address={HOST}",
            f"--port={port}",
            f"--socket={folder / 'socket'}",
            f"--init-file={folder / 'init.sql'}",
            "--skip-name-resolve",
            "--character-set-server=utf8mb4",
            "--innodb-flush-log-at-trx-commit=0",
            "--debug-no-sync",
        ]
        query = {}
        if tls:
            certificate, key = new_certificate(folder)
            command += [
                f"--ssl-cert={certificate}",
                f"--ssl-key={key}",
                "--require-secure-transport",
            ]
            query = {"ssl_ca": str(certificate)}
        url = sa.URL.create("mysql+pymysql", "evidc", PASSWORD, HOST, port, query=query)
        with _serving(command, url, folder, signal.SIGKILL) as server:
            yield server


@contextmanager
def pgbouncer(postgres_server, pool_size=1):
    """In transaction mode, so all clients of a database share `pool_size` sessions."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        raise Unavailable("PgBouncer is not installed (Debian: apt-get install pgbouncer)")
    with _folder() as folder:
        url = postgres_server.url.set(port=free_port())
        (folder / "users.txt").write_text(f'"{url.username}" "{PASSWORD}"\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={HOST} port={postgres_server.url.port}\n"
            f"[pgbouncer]\nlisten_addr = {HOST}\nlisten_port = {url.port}\nunix_socket_dir =\n"
            f"auth_type = md5\nauth_file = {folder / 'users.txt'}\n"
            f"pool_mode = transaction\ndefault_pool_size = {pool_size}\n"
        )
        with _serving([program, folder / "pgbouncer.ini"], url, folder, signal.SIGKILL) as server:
            yield server


@contextmanager
def s3():
    """The endpoint of moto's S3."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address=HOST, port=0, verbose=False)
    server.start()
    try:
        yield f"http://{HOST}:{server.get_host_and_port()[1]}"
    finally:
        server.stop()


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@contextmanager
def _folder():
    with tempfile.TemporaryDirectory(prefix="evidc-server-") as name:
        if USER:
            shutil.chown(name, USER)
        yield Path(name)


def _run(*command, user=USER):
    done = subprocess.run(list(map(str, command)), user=user, cwd="/", capture_output=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {(done.stdout + done.stderr).decode()}")


def _postgres_programs():
    """Debian keeps them off the PATH, in a folder for each version."""
    versions = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    program = shutil.which("postgres", path=os.pathsep.join([os.environ["PATH"], *versions]))
    if not program:
        raise Unavailable("PostgreSQL is not installed (Debian: apt-get install postgresql)")
    return Path(program).resolve().parent


def new_certificate(folder, user=USER):
    public, key = folder / "server.crt", folder / "server.key"
    subject = ["-subj", f"/CN={HOST}", "-addext", f"subjectAltName=IP:{HOST}"]
    _run("openssl", "req", "-x509", "-nodes", *subject, "-keyout", key, "-out", public, user=user)
    return public, key


@contextmanager
def _serving(command, url, folder, stop_signal):
    log = folder / "server.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)), user=USER, cwd="/", stdout=output, stderr=output
        )
    try:
        server, deadline = Server(url), time.monotonic() + SECONDS_TO_START
        while not _answers(server):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start: {log.read_text()}")
            time.sleep(0.1)
        yield server
    finally:
        process.send_signal(stop_signal)
        process.wait()


def _answers(server):
    try:
        server.execute("SELECT 1")
    except sa.exc.OperationalError:
        return False
    return True
