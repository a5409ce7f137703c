"""The local engine's ledger and spool, against counting the rows outright."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core.tables.hashing import hashed
from evidc_airflow.history.fingerprints import ledger, spool
from evidc_airflow.history.fingerprints.ledger import FingerprintLedger, prints_of, record
from evidc_airflow.history.fingerprints.reconcile import reconcile
from evidc_airflow.history.fingerprints.spool import Batch, Spool
from evidc_airflow.warehouse.roles import ColumnRoles
from tests.gate.site import keys

ROWS = 160_000
SCHEMA = pa.schema({"day": pa.int64(), "value": pa.int64()})


def batches(values, days, fresh=False):
    table = pa.table([days, values], schema=SCHEMA)
    parts = (table.slice(start, 70_000) for start in range(0, len(table), 70_000))
    return [Batch(part, prints_of(part), fresh) for part in parts]


def by_day(values, fresh=False):
    return batches(values, values // 1000, fresh)


def spooled(rows):
    return Spool((batch for batch in rows), in_background=False)


def saved(rows, cursor="day"):
    roles = ColumnRoles(tuple(SCHEMA.names), ("value",), cursor, ())
    return FingerprintLedger.from_bytes(record(spooled(rows), SCHEMA, roles, None).to_bytes())


def unchecked(rows, old):
    changes = reconcile(spooled(rows), SCHEMA, old).changes(rows)
    parts = [batch.rows["value"].to_numpy()[mask] for batch, mask in changes.split(rows)]
    return Counter(np.concatenate(parts).tolist()), changes.shrunk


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


def test_a_large_partition_run_again_is_known():
    old = np.arange(ROWS)
    rows = by_day(old[:100_000], fresh=True) + by_day(old[100_000:])
    assert unchecked(rows, saved(by_day(old), None)) == (Counter(), False)


def test_the_ledger_of_ten_million_rows_is_under_a_megabyte_even_as_text():
    size = len(saved(batches(np.arange(10_000_000), np.arange(10_000_000))).to_bytes())
    assert size * 4 / 3 < 700_000


def test_long_cursor_values_do_not_swell_the_ledger(sketched):
    table = pa.table({"day": pa.array([f"{n:01000}" for n in range(5000)], pa.large_string())})
    roles = ColumnRoles(("day",), (), "day", ())
    made = record(spooled([Batch(table, prints_of(table), False)]), table.schema, roles, None)
    assert len(made.to_bytes()) < 550_000


@pytest.mark.on("sqlite", "postgresql")
def test_a_spool_on_disk_gives_the_same_verdict(sales, monkeypatch):
    monkeypatch.setattr(spool, "BYTES_IN_MEMORY", 0)
    sales.insert([wrong := sales.wrong(day=2), *sales.sales(5, day=5)])
    run = sales.check()
    assert (run.delta_rows, run.blamed) == (6, keys(wrong))


def test_a_backfill_of_a_million_rows_with_the_watermarks_value_is_checked(site):
    site.create()
    # SQLite's checksums are a Python function, which takes minutes over a million late rows.
    site.settings |= {
        "columns": ["zip", "city"],
        "history_cache": site.dialect != "sqlite" and "auto",
    }

    def fill(first, last):
        numbers = {
            "sqlite": f"(WITH RECURSIVE r(n) AS (SELECT {first} UNION ALL "
            f"SELECT n + 1 FROM r WHERE n < {last}) SELECT n FROM r) AS numbers",
            "mariadb": f"(SELECT seq AS n FROM seq_{first}_to_{last}) AS numbers",
        }.get(site.dialect, f"generate_series({first}, {last}) AS numbers(n)")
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


@pytest.mark.parametrize("as_text", [False, True])
def test_a_ledger_that_follows_changes_equals_one_of_the_rows(as_text, sketched, monkeypatch):
    monkeypatch.setattr(ledger, "MAX_BOUNDS", 20)
    random, roles = np.random.default_rng(0), ColumnRoles(("day", "value"), (), "day", ())

    def rows_of(values):
        days = pa.array(values // 7, mask=values % 50 == 0)
        return pa.table({"day": days.cast(pa.large_string()) if as_text else days, "value": values})

    def recorded(values):
        table = rows_of(values)
        return record(spooled([Batch(table, prints_of(table), False)]), table.schema, roles, None)

    values = np.arange(300)
    followed = recorded(values)
    for step in range(30):
        added = np.append(np.arange(20) + 300 + 20 * step, random.integers(300, size=2))
        removed, kept = np.split(random.permutation(values), [5])
        followed = followed.changed(hashed(rows_of(added)), hashed(rows_of(removed)))
        values = np.append(kept, added)
    whole, table = recorded(values), rows_of(values)
    for name in ("rows", "total", "cells", "column_sums"):
        assert np.array_equal(getattr(followed, name), getattr(whole, name)), name
    by_range = np.zeros_like(followed.ranges)
    np.add.at(by_range, ledger.ranges_of(table, "day", followed.bounds), prints_of(table))
    assert np.array_equal(followed.ranges, by_range)
    assert 10 < len(followed.bounds) < 30
