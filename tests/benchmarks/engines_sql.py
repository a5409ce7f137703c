"""The SQL engine on DuckDB, against one self-join for each pair rule.

The largest table has EVIDC_BENCHMARK_ROWS rows (50 million by default), and each load has a
thousandth of that. It takes about 10 GB of temporary disk.
"""

import os
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import duckdb
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.warmup import warm_up
from evidc_airflow.state import PathStore
from evidc_airflow.warehouse.dialects.duckdb import DuckDB
from tests.benchmarks.size import sized
from tests.benchmarks.tables import tax_like
from tests.gate.site import Site

ROWS = sized(int(os.environ.get("EVIDC_BENCHMARK_ROWS", 50_000_000)), 100_000)
LOAD, SLICE = ROWS // 1000, 2_000_000
PATIENCE = 8
LIMITS = {"memory_limit": "10GB", "max_temp_directory_size": "30GB"}
"""DuckDB shares this process with the worker, and by default takes 80% of the memory."""
FAULTS = {"city": "'Atlantis'", "rate": "rate + 50", "gender": "'X'"}


@contextmanager
def native(site):
    with site.warehouse.begin() as connection:
        yield connection.connection.driver_connection


def append(site, start, stop):
    for first in range(start, stop, SLICE):
        rows = tax_like(min(SLICE, stop - first), start=first)
        rows = rows.add_column(0, "id", pa.array(range(first, first + len(rows)), pa.int64()))
        with native(site) as opened:
            opened.register("slice", rows)
            opened.execute("CREATE TABLE IF NOT EXISTS tax AS FROM slice LIMIT 0")
            opened.execute("INSERT INTO tax FROM slice")
            opened.unregister("slice")


def measured(site, **settings):
    """A whole run of the gate, with the `queries` that it sent and the rows `sent` back."""
    fetch, sizes, worked = DuckDB.fetch, [], time.process_time()

    def counting(dialect, query):
        sizes.append(0)
        for batch in fetch(dialect, query):
            sizes[-1] += len(batch[0])
            yield batch

    with patch.object(DuckDB, "fetch", counting):
        run = site.check(**settings)
    run.queries, run.sent, run.cpu = len(sizes), sum(sizes), time.process_time() - worked
    return run


def finishes(opened, rule, first_new, cpu_seconds):
    """Join the load with the table for one rule. False if that takes too long."""
    ways = {frozenset(rule.predicates), frozenset(p.mirror for p in rule.predicates)}
    is_over, deadline = threading.Event(), time.process_time() + cpu_seconds

    def interrupt_when_late():
        while not is_over.wait(0.1):
            if time.process_time() > deadline:
                opened.interrupt()

    alarm = threading.Thread(target=interrupt_when_late)
    alarm.start()
    try:
        for way in ways:
            conditions = " AND ".join(predicate.text for predicate in way)
            query = f"""SELECT 1 FROM tax t JOIN tax s ON {conditions} AND t.id != s.id
                WHERE t.id >= {first_new} LIMIT 1"""
            assert not opened.execute(query).fetchall(), f"the gate missed a violation of {rule}"
    except duckdb.InterruptException:
        return False
    finally:
        is_over.set()
        alarm.join()
    return True


def self_joins(site, first_new, gate):
    """Some would take very long, so they stop at `PATIENCE` times the gate's time."""
    outcomes, started, worked = [], time.perf_counter(), time.process_time()
    rules = [rule for rule in site.rules("tax") if rule.predicates and rule.is_plain]
    for rule in sorted(rules, key=lambda rule: rule.id):
        with site.warehouse.connect() as connection:
            opened = connection.connection.driver_connection
            outcomes.append(finishes(opened, rule, first_new, gate.cpu / 2))
        seconds, cpu = time.perf_counter() - started, time.process_time() - worked
        if seconds > PATIENCE * gate.seconds:
            break
    header = ("method", "rules checked", "seconds", "CPU seconds", "ratio of seconds")
    ratio = f"{'over ' if sum(outcomes) < len(rules) else ''}{seconds / gate.seconds:.1f}"
    checked = f"{sum(outcomes)} of {len(rules)}; {outcomes.count(False)} more stopped"
    lines = [
        ("SQL engine", gate.rules, f"{gate.seconds:.0f}", f"{gate.cpu:.0f}", "1"),
        ("one self-join a rule", checked, f"{seconds:.0f}", f"{cpu:.0f}", ratio),
    ]
    return f"The clean load on {first_new:,} rows, against self-joins", header, lines


def planted_faults(site, rows):
    """The same faulty load on both engines."""
    runs = {}
    append(site, rows + LOAD, rows + 2 * LOAD)
    planted = {str(rows + LOAD + 10 * n): fault for n, fault in enumerate(FAULTS.items())}
    site.sql(*(f"UPDATE tax SET {c} = {to} WHERE id = {key}" for key, (c, to) in planted.items()))
    runs["3 wrong rows"] = faulty = measured(site)
    failing = {key for f in faulty.result.findings if f["severity"] == "fail" for key in f["keys"]}
    # A tiny table is too little evidence for some of the rules.
    assert failing and sized(failing == planted.keys(), failing <= planted.keys()), failing
    site.settings |= {"engine": "local", "monitor": "local"}
    site.sql(f"CREATE TABLE last AS FROM tax WHERE id >= {rows + LOAD}")
    site.sql(f"DELETE FROM tax WHERE id >= {rows + LOAD}")
    runs["baseline, local engine"] = measured(site)
    assert set(site.rules("local")) == set(site.rules("tax"))
    site.sql("INSERT INTO tax FROM last")
    runs["3 wrong rows, local engine"] = local = measured(site)
    assert local.blamed == faulty.blamed
    return runs


def history(folder, rows):
    """A baseline and a clean load; then self-joins on the largest table, or faults on another."""
    url = sa.URL.create("duckdb", database=f"{folder}/tax.duckdb", query=LIMITS)
    site = Site(url, PathStore(Path(folder)))
    site.settings = {"table": "tax", "cursor": "id", "key": "id", "engine": "sql"}
    site.settings["history_cache"] = False
    append(site, 0, rows)
    if rows == ROWS:  # The local engine learns faster. The SQL engine then sums the table once.
        runs = {"baseline, local engine": measured(site, engine="local")}
        runs["change of engine"] = measured(site)
    else:
        runs = {"baseline": measured(site)}
    append(site, rows, rows + LOAD)
    runs["clean load"] = clean = measured(site)
    assert (clean.status, clean.delta_rows) == ("passed", LOAD)
    if rows == ROWS:
        yield self_joins(site, rows, clean)
    else:
        runs |= planted_faults(site, rows)
    site.warehouse.dispose()
    header = ("run", "rules", "seconds", "CPU seconds", "queries", "rows sent to the worker")
    lines = [
        (name, r.rules, f"{r.seconds:.0f}", f"{r.cpu:.0f}", r.queries, f"{r.sent:,}")
        for name, r in runs.items()
    ]
    yield f"A history of {rows:,} rows, with loads of {LOAD:,}", header, lines


def run():
    warm_up()
    for rows in (ROWS, ROWS // 25):
        with tempfile.TemporaryDirectory() as folder:
            yield from history(folder, rows)
