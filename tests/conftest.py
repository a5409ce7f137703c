"""Fixtures for real databases and object storage. A server starts when a test first needs it."""

import uuid
import zlib
from contextlib import ExitStack

import pytest
import sqlalchemy as sa

from tests import servers

DATABASES = ("sqlite", "postgresql", "duckdb", "mariadb")
QUICK_SEED_STEP = 10
SLOW = ("tests/core/test_start_up.py",)
"""Left out of --quick."""
IN_TURNS = tuple(
    f"tests/gate/test_{name}.py"
    for name in (
        "cache",
        "delta",
        "faults",
        "learned_rules",
        "naming_the_delta",
        "snapshots",
        "telling",
    )
)
"""Their tests hardly depend on the database, so each runs on SQLite and one other."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only SQLite, and every tenth seed")
    parser.addoption("--all", action="store_true", help="no test takes turns among the databases")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        items[:] = filter(_is_quick, items)


def _is_quick(item):
    params = item.callspec.params if hasattr(item, "callspec") else {}
    others = {*DATABASES, "s3"} - {"sqlite"}
    return not (
        any(isinstance(value, str) and value in others for value in params.values())
        or any(name.endswith(("_server", "_endpoint")) for name in item.fixturenames)
        or params.get("seed", 0) % QUICK_SEED_STEP
        or item.nodeid.startswith(SLOW)
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "on(*databases): run only on these databases")


def pytest_generate_tests(metafunc):
    if "dialect" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("on")
        databases = marker.args if marker else DATABASES
        if not marker and metafunc.definition.nodeid.startswith(IN_TURNS):
            turn = 1 + zlib.crc32(metafunc.function.__name__.encode()) % (len(DATABASES) - 1)
            databases = (
                DATABASES if metafunc.config.getoption("all") else ("sqlite", DATABASES[turn])
            )
        metafunc.parametrize("dialect", databases)


def _started(server):
    try:
        with server as running:
            yield running
    except servers.Unavailable as reason:
        pytest.skip(str(reason))


@pytest.fixture(scope="session")
def postgresql_server():
    yield from _started(servers.postgres())


@pytest.fixture(scope="session")
def tls_postgresql_server():
    yield from _started(servers.postgres(tls=True))


@pytest.fixture(scope="session")
def pgbouncer_server(postgresql_server):
    yield from _started(servers.pgbouncer(postgresql_server))


@pytest.fixture(scope="session")
def mariadb_server():
    yield from _started(servers.mariadb())


@pytest.fixture
def new_database(request, tmp_path):
    """Makes empty databases: `new_database("postgresql")` is the URL of one."""
    with ExitStack() as stack:

        def make(dialect):
            if dialect in ("sqlite", "duckdb"):
                file = tmp_path / f"db_{uuid.uuid4().hex[:8]}.{dialect}"
                return sa.URL.create(dialect, database=str(file))
            return stack.enter_context(request.getfixturevalue(f"{dialect}_server").database())

        yield make


@pytest.fixture
def database_url(new_database, dialect):
    """An empty database of each kind, or of those named by `@pytest.mark.on(...)`."""
    return new_database(dialect)


@pytest.fixture(scope="session")
def s3_endpoint():
    yield from _started(servers.s3())


@pytest.fixture
def s3_bucket(s3_endpoint, monkeypatch):
    """A new bucket as a `UPath`, whose `storage_options` hold the endpoint and made-up keys."""
    from upath import UPath

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    bucket = UPath(f"s3://{name}/", key="testing", secret="testing", endpoint_url=s3_endpoint)
    bucket.fs.mkdir(name)
    return bucket
