"""Whatever stops a run, the next one ends where an undisturbed run would have."""

import itertools
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from evidc_airflow.engines.local import scan
from evidc_airflow.warehouse import schema
from tests.gate.faults import disconnected_at, killed_at, meeting
from tests.gate.site import BASE_ROWS

STRIDE = int(os.environ.get("EVIDC_TEST_STRIDE", 5))
"""A run is disturbed at every so many steps. 1 tries them all, and takes five minutes."""


def assert_every_step_is_safe(site, disturb, prepare, run):
    prepare()
    run()
    undisturbed = site.history()
    assert undisturbed[0]
    for number in itertools.count(1, STRIDE):
        prepare()
        if not disturb(site, number, run):
            break
        run()
        assert site.history() == undisturbed, f"step {number}"
    assert number > 12


def first_run(site):
    site.create()
    site.insert(site.sales(BASE_ROWS))

    def prepare():
        site.sql(*(f"DROP TABLE IF EXISTS {t.name}" for t in schema.audit_tables().all()))

    return prepare, site.run


def later_run(site):
    """A load whose repairs are accepted, from the same baseline each time."""
    site.with_baseline()
    site.insert([*site.sales(10, day=5), site.wrong(day=2)])
    names = [table.name for table in schema.audit_tables().all()]
    site.sql(*(f"CREATE TABLE saved_{name} AS SELECT * FROM {name}" for name in names))

    def prepare():
        site.sql(*(f"DELETE FROM {name}" for name in names))
        site.sql(*(f"INSERT INTO {name} SELECT * FROM saved_{name}" for name in names))

    return prepare, lambda: site.run(accept="repair")


@pytest.mark.parametrize("store_kind", ["files"])
@pytest.mark.parametrize("scene", [first_run, later_run])
def test_a_process_killed_at_any_step_loses_nothing(site, scene):
    assert_every_step_is_safe(site, killed_at, *scene(site))


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("store_kind", ["forgetful"])
@pytest.mark.parametrize("scene", [first_run, later_run])
def test_a_connection_dropped_at_any_step_is_retryable_and_loses_nothing(site, scene):
    assert_every_step_is_safe(site, disconnected_at, *scene(site))


@pytest.mark.parametrize("is_first", [True, False], ids=["first run", "later run"])
def test_two_concurrent_runs_commit_one_after_the_other(site, is_first):
    _, run = first_run(site) if is_first else later_run(site)
    store, site.store = site.store, meeting(site.store)
    with ThreadPoolExecutor(2) as pool:
        results = [attempt.result() for attempt in [pool.submit(run), pool.submit(run)]]
    site.store = store
    rows = sorted(result.summary["delta_rows"] for result in results)
    assert rows == [0, BASE_ROWS if is_first else 11]
    revisions = [1, 2] if is_first else [1, 2, 3]
    assert site.column("SELECT revision FROM evidc_runs ORDER BY 1") == revisions
    assert site.column("SELECT revision FROM evidc_monitors") == revisions[-1:]


def test_two_monitors_can_create_the_audit_tables_at_once(site):
    first_run(site)
    site.store = meeting(site.store)
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda name: site.run(monitor=name), "ab"))
    assert [run.summary["status"] for run in runs] == ["baseline"] * 2
    assert site.column("SELECT monitor FROM evidc_monitors ORDER BY 1") == ["a", "b"]


@pytest.mark.on("sqlite")
def test_the_commit_needs_no_unique_constraint(sales):
    """Cloud warehouses enforce none, so two first runs may each have put a row in."""
    sales.sql(
        "ALTER TABLE evidc_monitors RENAME TO keyed",
        "CREATE TABLE evidc_monitors AS SELECT * FROM keyed WHERE 0",
    )
    write = sales.store.write

    def be_overtaken(name, data):
        if not name.endswith(".evidc"):
            return write(name, data)
        sales.store.write = write
        sales.sql(
            "INSERT INTO evidc_monitors SELECT * FROM keyed",
            "INSERT INTO evidc_monitors (monitor, revision) VALUES ('sales', 0)",
        )
        return write(name, data)

    sales.store.write = be_overtaken
    run = sales.check()
    assert (run.status, run.revision) == ("passed", 2)


@pytest.mark.on("postgresql", "duckdb")
def test_a_time_out_does_not_wait_for_a_slow_query(site):
    """Airflow ends a task by raising from a signal handler. This query would take hours."""
    site.sql(
        "CREATE VIEW sales AS SELECT max(a * b % 7) AS id, 1 AS day "
        "FROM generate_series(1::int8, 1000000) x(a), generate_series(1::int8, 1000000) y(b)"
    )

    def time_out(*_):
        raise KeyboardInterrupt

    def start_clock(batches, in_background):
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        return spool(batches, in_background)

    spool, before = scan.Spool, signal.signal(signal.SIGALRM, time_out)
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(scan, "Spool", start_clock)
            site.run(engine="local")
    finally:
        signal.signal(signal.SIGALRM, before)
    assert site.tables() == []


@pytest.mark.on("sqlite", "postgresql")
def test_the_runs_of_a_catch_up_all_finish_at_once(sales):
    days = range(5, 11)
    sales.insert([row for day in days for row in sales.sales(100, day=day)])
    with ThreadPoolExecutor(len(days)) as pool:
        runs = list(pool.map(lambda day: sales.run(where=f"day = {day}").summary, days))
    assert {run["status"] for run in runs} == {"passed"}
    assert sorted(run["revision"] for run in runs) == list(range(2, 2 + len(days)))
