"""How many rows a run reads and checks: beside a long history, and after a rebuild."""

import tempfile
from pathlib import Path

import sqlalchemy as sa

from evidc_airflow.gate import engine_choice
from evidc_airflow.state import PathStore
from tests import servers
from tests.benchmarks.changing import LOAD, ORDERS, Changing
from tests.benchmarks.measure import seconds
from tests.benchmarks.size import sized
from tests.gate.site import ForgetfulStore, Site

LONG, REBUILT = sized(3_000_000, engine_choice.SMALL_TABLE_ROWS + LOAD), sized(1_000_000, 20_000)
REBUILD = """CREATE OR REPLACE TABLE t AS
    SELECT i AS id, DATE '2025-01-01' + (i // {load})::INT AS day,
    hash(i) % 50 AS shop, 'City ' || hash(i) % 50 % 7 AS city, hash(i, 1) % 9000 / 100 AS amount,
    TIMESTAMP '2026-01-01' + INTERVAL {night} DAY + to_microseconds(i) AS _synced_at
    FROM range({rows}) r(i)"""


def default_settings(url):
    """With a store that, like XCom, holds no cache."""
    table, site = Changing(ORDERS, url, LONG), Site(url, ForgetfulStore())
    site.settings = {"table": ORDERS.name, "cursor": ORDERS.cursor}
    site.check()
    for _ in range(2):
        table.append()
        run = site.check()
        assert (run.status, run.delta_rows) == ("passed", LOAD)
        yield [site.dialect, run.engine, f"{run.rows_read:,}", seconds(run.seconds)]
    for engine in (table.warehouse, site.warehouse):
        engine.dispose()


def rebuilt(cursor, has_cache):
    """The first rebuild and the second."""
    with tempfile.TemporaryDirectory() as folder:
        store = PathStore(Path(folder)) if has_cache else ForgetfulStore()
        site, runs = Site(sa.make_url(f"duckdb:///{folder}/t.duckdb"), store), []
        site.settings = {"table": "t", "cursor": cursor}
        for night in range(3):
            site.sql(REBUILD.format(load=LOAD, night=night, rows=REBUILT + night * LOAD))
            runs.append(site.check())
        site.warehouse.dispose()
    assert [(run.status, run.delta_rows) for run in runs[1:]] == [("passed", LOAD)] * 2
    figures = [f"{r.delta_rows:,} of {r.rows_read:,}, {seconds(r.seconds)}" for r in runs[1:]]
    return [cursor or "none", runs[-1].engine, *figures]


def run():
    with tempfile.TemporaryDirectory() as folder:
        rows = list(default_settings(sa.make_url(f"duckdb:///{folder}/t.duckdb")))
    if sized(True, False):
        with servers.postgres() as server, server.database() as url:
            rows += default_settings(url)
    header = ["database", "engine", "rows read", "time"]
    yield f"Two loads of {LOAD:,} rows on {LONG:,}, with only a cursor", header, rows
    cursors = sized((None, "day", "_synced_at"), ("_synced_at",))
    rows = [rebuilt(cursor, cache) for cursor in cursors for cache in sized((0, 1), (1,))]
    header = ["cursor", "engine", "first: checked of read", "second"]
    yield f"{REBUILT:,} rows, rebuilt with a new stamp and {LOAD:,} more", header, rows
