"""The behaviour suite's fixtures. To run it on another engine, override `engine`."""

import pytest

from evidc_airflow.engines.local import cached_load
from evidc_airflow.history import ledger
from evidc_airflow.history.cache import segments, writing
from evidc_airflow.history.warehouse import summariser
from evidc_airflow.state import PathStore
from tests.gate.site import ForgetfulStore, Site

# Stores and databases know nothing of each other, so most tests need not cross them.
STORES = {"sqlite": "files", "postgresql": "s3", "duckdb": "forgetful", "mariadb": "files"}


@pytest.fixture
def engine():
    return "local"


@pytest.fixture
def store_kind(dialect):
    return STORES[dialect]


@pytest.fixture
def store(request, store_kind, tmp_path):
    if store_kind == "s3":
        return PathStore(request.getfixturevalue("s3_bucket") / "state")
    return PathStore(tmp_path / "state") if store_kind == "files" else ForgetfulStore()


@pytest.fixture
def site(database_url, store, engine):
    """An empty database."""
    made = Site(database_url, store, engine)
    yield made
    made.warehouse.dispose()
    made.audit.dispose()


@pytest.fixture
def sales(site):
    """A table of sales that has its baseline."""
    return site.with_baseline()


@pytest.fixture
def sketched(monkeypatch):
    """The ledger is that of a large table, however small the table is."""
    monkeypatch.setattr(ledger, "MAX_LISTED_ROWS", 0)


@pytest.fixture
def like_a_large_table(monkeypatch, sketched):
    """The cache of some hundred rows has segments, projections and several loads."""
    limits = {"TAIL_ROWS": 120, "SEGMENT_ROWS": 250, "PROJECTED_ROWS": 0, "SAMPLED_ROWS": 0}
    limits |= {"SAMPLE_ROWS": 60, "ROWS_PER_VALUE": 3, "PROJECTION_SHARE": 10}
    for name, value in limits.items():
        monkeypatch.setattr(writing, name, value)
    monkeypatch.setattr(cached_load.CachedLoad, "_is_looked_up", True)
    monkeypatch.setattr(segments, "_WHOLE_BYTES", 3000)
    monkeypatch.setattr(summariser, "_ROWS_PER_RANGE", 50)
