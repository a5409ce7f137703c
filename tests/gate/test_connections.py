"""Read-only users, TLS, and the second connection that ADBC opens."""

import logging
import threading
import uuid

import psycopg
import pytest
import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.errors import UsageError
from evidc_airflow.state import PathStore
from evidc_airflow.warehouse import dialects
from evidc_airflow.warehouse.dialects.postgresql import adbc
from evidc_airflow.warehouse.source import Source
from tests import servers
from tests.gate.site import BASE_ROWS, Site, keys

on_postgresql = pytest.mark.on("postgresql")


@pytest.fixture
def adbc_queries(monkeypatch):
    queries, fetch = [], adbc.fetch
    monkeypatch.setattr(adbc, "fetch", lambda *args: queries.append(args[1]) or fetch(*args))
    return queries


def read_only(site):
    if site.dialect == "sqlite":
        return sa.create_engine(f"sqlite:///file:{site.url.database}?mode=ro&uri=true")
    if site.dialect == "duckdb":
        site.warehouse.dispose()
        return sa.create_engine(site.url, connect_args={"read_only": True})
    name = f"reader_{uuid.uuid4().hex[:8]}"
    login = "LOGIN PASSWORD" if site.dialect == "postgresql" else "IDENTIFIED BY"
    site.sql(
        f"CREATE USER {name} {login} 'it''s \\ secret'".replace(
            "\\", "\\" * (1 + (site.dialect == "mariadb"))
        )
    )
    site.sql(f"GRANT SELECT ON sales TO {name}")
    return sa.create_engine(site.url.set(username=name, password="it's \\ secret"))


def test_a_read_only_user_works_with_the_audit_elsewhere(site, new_database, adbc_queries):
    site.create()
    site.insert(site.sales(BASE_ROWS))
    site.audit = site.warehouse = read_only(site)
    with pytest.raises(UsageError, match="set audit_conn_id"):
        site.check()
    site.audit = sa.create_engine(new_database("sqlite"))
    assert site.check().status == "baseline"
    assert site.check().status == "passed"
    assert bool(adbc_queries) == (site.dialect == "postgresql")


@pytest.mark.parametrize("how", ["url", "creator", "psycopg2"])
def test_adbc_connects_with_the_same_tls_settings(
    tls_postgresql_server, tmp_path, adbc_queries, how
):
    """The server takes no plain connection."""
    with tls_postgresql_server.database() as url:
        site = Site(url, PathStore(tmp_path)).with_baseline()
        site.warehouse.dispose()
        parameters = url.translate_connect_args(username="user", database="dbname") | url.query
        if how == "creator":
            site.warehouse = sa.create_engine(
                "postgresql+psycopg://", creator=lambda: psycopg.connect(**parameters)
            )
        elif how == "psycopg2":
            site.warehouse = sa.create_engine(url.set(drivername="postgresql+psycopg2"))
        site.audit = site.warehouse
        adbc_queries.clear()
        assert site.check().status == "passed"
        assert adbc_queries
        with site.warehouse.connect() as connection:
            assert "sslmode='verify-full'" in adbc._parameters(
                connection.connection.driver_connection
            )


@on_postgresql
def test_a_server_without_tls_is_refused_when_tls_is_required(site):
    site.audit = site.warehouse = sa.create_engine(
        site.url.update_query_dict({"sslmode": "require"})
    )
    with pytest.raises(UsageError, match="SSL"):
        site.check()


@on_postgresql
def test_only_one_of_the_two_connections_locks_the_table(sales):
    """With two, a TRUNCATE that queued between them would deadlock the run."""
    sales.sql("ALTER TABLE sales ADD paid NUMERIC")
    holders, query = (
        [],
        "SELECT count(DISTINCT pid) FROM pg_locks WHERE relation = 'sales'::regclass",
    )
    with progress.listen(
        lambda stage, *_: stage == "Reading rows" and holders.extend(sales.column(query))
    ):
        sales.check(key=None)
    assert set(holders) == {1}


@pytest.mark.on("postgresql", "duckdb", "mariadb")
def test_detection_starts_before_the_read_ends(site, monkeypatch):
    sales = site.with_baseline(history_cache=False)
    searching, overlapped = threading.Event(), []
    search, last_step = StreamedLoad.search, Source.next_watermark
    monkeypatch.setattr(StreamedLoad, "search", lambda *args: searching.set() or search(*args))
    monkeypatch.setattr(
        Source,
        "next_watermark",
        lambda *args: overlapped.append(searching.wait(60)) or last_step(*args),
    )
    sales.insert(sales.sales(5, day=5))
    assert sales.check().status == "passed"
    assert overlapped == [True]


@on_postgresql
def test_adbc_follows_the_sessions_zone_and_search_path(sales, adbc_queries):
    sales.sql("CREATE SCHEMA other", "CREATE TABLE other.days AS SELECT 5 AS day")
    sales.warehouse.dispose()

    @sa.event.listens_for(sales.warehouse, "connect")
    def configure(opened, _):
        opened.execute("SET search_path = public, other; SET TIME ZONE 'Asia/Tokyo'")
        opened.commit()

    sales.insert(sales.sales(3, day=5))
    run = sales.check(
        where="day IN (SELECT day FROM days) AND extract(timezone_hour FROM now()) = 9"
    )
    assert (run.delta_rows, run.late_rows, bool(adbc_queries)) == (3, 0, True)


@on_postgresql
def test_reading_falls_back_if_adbc_reaches_another_database(
    sales, monkeypatch, adbc_queries, caplog
):
    parameters = adbc._parameters
    monkeypatch.setattr(adbc, "_parameters", lambda opened: parameters(opened) + " dbname=postgres")
    sales.insert([wrong := sales.wrong(day=5)])
    adbc_queries.clear()
    with caplog.at_level(logging.INFO, "evidc_airflow"):
        assert sales.check().blamed == keys(wrong)
    assert "Reading without ADBC" in caplog.text
    assert servers.PASSWORD not in caplog.text
    assert not adbc_queries


@pytest.mark.on("postgresql", "mariadb")
def test_an_engine_in_autocommit_still_commits_all_or_nothing(sales):
    sales.audit = sales.warehouse = sa.create_engine(sales.url, isolation_level="AUTOCOMMIT")
    sales.sql(
        "ALTER TABLE evidc_runs DROP COLUMN summary", "ALTER TABLE evidc_runs ADD summary INT"
    )
    with pytest.raises(UsageError, match="write the audit tables"):
        sales.check()
    assert sales.column("SELECT revision FROM evidc_monitors") == [1]


@pytest.mark.on("postgresql", "mariadb")
def test_a_database_with_no_dialect_of_its_own_is_read_through_reflection(site, monkeypatch):
    monkeypatch.setattr(dialects, "_DIALECTS", {})
    site.with_baseline(learn="pairs")
    site.sql("ALTER TABLE sales ADD paid DECIMAL(38, 2)", "ALTER TABLE sales ADD at TIMESTAMP NULL")
    site.sql(f"UPDATE sales SET paid = {'9' * 30} + id, at = '2024-01-01 10:00'")
    site.check()
    site.insert([wrong := site.wrong(day=5), *site.sales(2, day=1)])
    run = site.check()
    assert (run.delta_rows, run.late_rows, run.blamed) == (3, 2, keys(wrong))


@pytest.mark.on("duckdb")
def test_duckdb_draws_no_progress_bar_and_may_have_its_settings_locked(sales, monkeypatch):
    monkeypatch.setattr(sales.warehouse, "dispose", lambda: None)  # which would reset them
    sales.sql("SET enable_progress_bar = true")
    sales.check()
    assert sales.column("SELECT current_setting('enable_progress_bar')") == [False]
    sales.sql("SET lock_configuration = true")
    assert sales.check().status == "passed"
