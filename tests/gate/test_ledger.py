"""The ledger and the reconciler, against counting the rows outright."""

import json
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core.records import from_json, to_json
from evidc_airflow.core.settings import Settings
from evidc_airflow.history import ledger
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.history.ranges import Span
from evidc_airflow.history.reconciler import reconcile
from evidc_airflow.history.summariser import record
from evidc_airflow.history.worker import spool
from evidc_airflow.history.worker.spool import Batch, Spool
from evidc_airflow.history.worker.summariser import WorkerSummariser
from evidc_airflow.history.worker.tracker import WorkerTracker
from evidc_airflow.warehouse.roles import ColumnRoles
from tests.gate.site import keys

ROWS = 160_000
SCHEMA = pa.schema({"day": pa.int64(), "value": pa.int64()})


def batches(values, days, fresh=False):
    table = pa.table([days, values], schema=SCHEMA)
    parts = (table.slice(start, 70_000) for start in range(0, len(table), 70_000))
    return [Batch.of(part, SCHEMA.names, fresh) for part in parts]


def by_day(values, fresh=False):
    return batches(values, values // 1000, fresh)


def summariser(rows, cursor="day"):
    schema = rows[0].rows.schema
    roles = ColumnRoles(tuple(schema.names), ("value",), cursor, ())
    return WorkerSummariser.of(Spool((b for b in rows), in_background=False), schema, roles, True)


def saved(rows, cursor="day"):
    return from_json(Ledger, json.loads(json.dumps(to_json(record(summariser(rows, cursor))))))


def size_of(made):
    return len(json.dumps(to_json(made)))


def unchecked(rows, old):
    tracker = WorkerTracker(summariser(rows), Settings(table="t"), old)
    parts = [batch.rows["value"].to_numpy()[mask] for batch, mask in tracker.masks(rows)]
    assert sum(map(len, parts)) == tracker.new_rows[0]
    return Counter(np.concatenate(parts).tolist()), tracker.changes.shrunk


@pytest.mark.parametrize("cursor", ["day", None])
@pytest.mark.parametrize(("added", "removed"), [(1, 0), (0, 1), (20_000, 0), (9_000, 9_000)])
def test_scattered_changes_are_found_exactly(cursor, added, removed):
    random = np.random.default_rng(added + removed)
    old = np.arange(0, 2 * ROWS, 2)
    kept = random.permutation(old)[removed:]
    new = random.choice(2 * ROWS, added, replace=False)  # half are copies of old rows
    current = np.concatenate([kept, new])
    before, after = Counter(old.tolist()), Counter(current.tolist())
    assert unchecked(by_day(current), saved(by_day(old), cursor)) == (
        after - before,
        bool(before - after),
    )


@pytest.mark.parametrize("seed", range(12))
def test_no_new_row_is_ever_taken_as_checked(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(ledger, "MAX_LISTED_ROWS", [0, ROWS][seed % 3 == 0])
    span = int(random.choice([50, 5_000, 500_000]))
    old = random.integers(span, size=60_000)
    new = random.integers(span + span // 4, size=random.choice([3, 300, 90_000]))
    current = np.concatenate([old[random.choice([0, 3, 50_000]) :], new])
    is_fresh = current > random.integers(span + span // 4)
    rows = by_day(current[is_fresh], fresh=True) + by_day(current[~is_fresh])
    before, after = Counter(old.tolist()), Counter(current.tolist())
    found, shrunk = unchecked(rows, saved(by_day(old), ["day", None][seed % 2]))
    assert not (after - before) - found
    assert shrunk == (after - found != before)


def test_a_large_change_is_checked_again_only_within_its_days():
    old = np.arange(0, 2 * ROWS, 2)
    current = np.where((old >= 100_000) & (old < 300_000), old + 1, old)
    found, shrunk = unchecked(by_day(current), saved(by_day(old)))
    assert (found, shrunk) == (Counter(range(100_001, 300_000, 2)), True)


@pytest.mark.parametrize("is_fresh", [False, True])
def test_rows_that_come_or_go_twice_leave_the_others_checked(is_fresh):
    old = np.append(np.arange(0, 2 * ROWS, 2), [8, 8])
    new = np.array([7, 7, 7, 9001, 20_001, 20_001])
    kept = old[old != 8]
    rows = by_day(np.append(kept[:5000], new), is_fresh) + by_day(kept[5000:])
    assert unchecked(rows, saved(by_day(old))) == (Counter(new.tolist()), True)
    rows = by_day(np.append(old, new))
    assert unchecked(rows, saved(by_day(old))) == (Counter(new.tolist()), False)


def test_a_large_partition_run_again_is_known():
    old = np.arange(ROWS)
    rows = by_day(old[:100_000], fresh=True) + by_day(old[100_000:])
    assert unchecked(rows, saved(by_day(old), None)) == (Counter(), False)


def test_the_ledger_of_ten_million_rows_is_under_a_megabyte_even_as_text():
    assert size_of(saved(batches(np.arange(10_000_000), np.arange(10_000_000)))) < 700_000


def test_long_cursor_values_do_not_swell_the_ledger(sketched):
    table = pa.table({"day": pa.array([f"{n:01000}" for n in range(5000)], pa.large_string())})
    assert size_of(saved([Batch.of(table, ["day"], False)])) < 550_000


def test_a_small_change_beside_a_large_load_that_nothing_names_is_found_exactly():
    old = np.arange(ROWS)
    current = np.concatenate([old[3:], [70_000], np.arange(ROWS, 2 * ROWS)])
    found, shrunk = unchecked(by_day(current), saved(by_day(old)))
    assert (found, shrunk) == (Counter([70_000, *range(ROWS, 2 * ROWS)]), True)


@pytest.mark.on("sqlite", "postgresql")
def test_a_spool_on_disk_gives_the_same_verdict(sales, monkeypatch):
    monkeypatch.setattr(spool, "BYTES_IN_MEMORY", 0)
    sales.insert([wrong := sales.wrong(day=2), *sales.sales(5, day=5)])
    run = sales.check()
    assert (run.delta_rows, run.blamed) == (6, keys(wrong))


@pytest.mark.on("duckdb")
def test_a_backfill_of_a_million_rows_with_the_watermarks_value_is_checked(site):
    site.create()
    site.settings["columns"] = ["zip", "city"]

    def fill(first, last):
        numbers = f"generate_series({first}, {last}) AS numbers(n)"
        city = "replace('City #', '#', CAST(n % 12 * 5 % 4 AS CHAR))"
        site.sql(f"INSERT INTO sales SELECT n, n % 12, {city}, n % 40, 1 FROM {numbers}")

    fill(1001, 2000)
    site.check()
    fill(2001, 1_002_000)
    site.insert([wrong := site.wrong()])
    run = site.check()
    assert (run.delta_rows, run.blamed) == (1_000_001, keys(wrong))
    site.check(accept="keep")
    site.insert([wrong := site.wrong(zip=5)])
    run = site.check()
    assert (run.delta_rows, run.blamed) == (1, keys(wrong))


@pytest.mark.parametrize("most_listed", [0, 500])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_ledger_that_follows_changes_equals_one_of_the_rows(as_text, most_listed, monkeypatch):
    monkeypatch.setattr(ledger, "MAX_BOUNDS", 3)
    monkeypatch.setattr(ledger, "MAX_LISTED_ROWS", most_listed)
    random = np.random.default_rng(0)

    def batch(values, fresh=False):
        days = pa.array(values // 7 + 1000, mask=values % 50 == 0)
        days = days.cast(pa.large_string()) if as_text else days
        return Batch.of(pa.table({"day": days, "value": values}), SCHEMA.names, fresh)

    values = np.arange(300)
    followed = saved([batch(values)])
    for step in range(30):
        load = batch(new := np.arange(20) + 300 + 20 * step, fresh=True)
        values = np.append(random.permutation(values)[5:], random.integers(300, size=2))
        changes = reconcile(followed, summariser([load, batch(values)]))
        followed = changes.next_ledger().with_range_for(load.rows, load.prints)
        values = np.append(values, new)
    sums, cells = summariser([batch(values)]).summary(Span.whole(followed.ranges))
    assert np.array_equal(followed.sums, sums) and np.array_equal(followed.cells, cells)
    assert len(followed.ranges.bounds) == 24 and not followed.sums[-1].any()
