"""The history cache: when there is one, what a run then reads, and what its files hold."""

import logging
import shutil
import zipfile

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.errors import UsageError
from evidc_airflow.gate import caching
from evidc_airflow.warehouse.dialects.postgresql import PostgreSQL
from tests.gate.site import BASE_ROWS, SALES, ZIP_DECIDES_CITY, ForgetfulStore, keys, readable

on = pytest.mark.on
pytestmark = pytest.mark.parametrize("store_kind", ["files"])


def segments(site):
    return sorted(site.store._root.rglob("*.segment"))


def load(site, day, count=100):
    site.insert(site.sales(count, day=day))
    run = site.check()
    assert (run.status, run.delta_rows) == ("passed", count)
    return run


@pytest.mark.usefixtures("like_a_large_table")
@pytest.mark.parametrize("lookback", [None, 1])
def test_a_run_reads_only_its_load_whether_appended_or_merged(site, lookback, caplog):
    site.with_baseline(lookback=lookback)
    assert [load(site, day).rows_read for day in (5, 6)] == [100, 100]
    assert site.check().rows_read == 0
    site.sql("UPDATE sales SET amount = (amount + 1) % 40, day = 7 WHERE id % 6 = 0")
    run = site.check()
    assert (run.status, run.delta_rows, run.rows_read, run.table_rows) == ("passed", 100, 100, 600)
    assert load(site, 8).rows_read == 100
    assert "rebuilt" not in caplog.text


@on("sqlite", "postgresql")
@pytest.mark.usefixtures("like_a_large_table")
def test_catching_up_after_merges_under_lookback_reads_only_the_load(site, caplog):
    site.with_baseline(lookback=1)
    for day, lookback in ((5, 1), (6, None), (7, None)):
        site.sql(f"UPDATE sales SET amount = (amount + 1) % 40, day = {day} WHERE id % 8 = {day}")
        run = site.check(lookback=lookback)
        assert (run.status, run.delta_rows, run.rows_read) == ("passed", 50, 50)
    assert "rebuilt" not in caplog.text


@pytest.mark.usefixtures("like_a_large_table")
def test_changes_to_old_rows_are_found_without_reading_the_others(sales):
    sales.sql("DELETE FROM sales WHERE id = 3", "UPDATE sales SET city = 'Atlantis' WHERE id = 150")
    sales.insert([late := sales.wrong(day=1)])
    run = sales.check()
    assert (run.blamed, run.table_rows) == ({"150"} | keys(late), BASE_ROWS)
    assert run.rows_read < 10


@on("sqlite", "postgresql")
def test_lookback_gives_up_on_older_loads_until_it_is_lifted(site):
    site.with_baseline(lookback=2)
    for day in (5, 6, 7):
        load(site, day)
    site.insert(
        [unseen := site.wrong(day=5), seen := site.wrong(day=6), null := site.wrong(day=None)]
    )
    assert site.check().blamed == keys(seen, null)
    assert site.check(lookback=None).blamed == keys(seen, null, unseen)


@on("sqlite", "postgresql")
def test_no_row_is_blamed_for_one_that_has_gone_unseen(site, caplog):
    site.with_baseline(lookback=1, rules=["fd(zip -> city)"], learn=["pairs"])
    load(site, 5)
    site.sql("DELETE FROM sales WHERE zip = 3 AND day < 5", "DELETE FROM sales WHERE zip = 3")
    site.insert(site.sales(5, day=6, zip=3, city="Renamed"))
    run = site.check()
    assert (run.status, run.blamed) == ("passed", set())
    assert "no longer has" in caplog.text


@on("postgresql")
def test_lookback_leaves_older_rows_unread_by_the_warehouse_too(site):
    site.create(SALES | {"at": "TIMESTAMPTZ"})
    moment = "TIMESTAMPTZ '2026-01-01' + n * INTERVAL '1 second'"
    fill = f"INSERT INTO sales SELECT n, n % 12, 'C' || n % 4, n % 40, n % 7, {moment} FROM "
    site.sql(fill + "generate_series(1, 50000) n", "ALTER TABLE sales ADD PRIMARY KEY (id)")
    site.sql("CREATE INDEX ON sales (at)", "ANALYZE sales")
    site.settings |= {"cursor": "at", "lookback": 1, "learn": ["pairs"]}
    site.check()
    site.sql("DELETE FROM sales WHERE id = 7", fill + "generate_series(50001, 50100) n")
    site.sql(fill.replace("SELECT n,", "SELECT 7,") + "generate_series(50107, 50107) n")
    plans = []

    def explained(dialect, query):
        if "sales" in (text := dialect.render(query)):
            plans.extend(site.column("EXPLAIN " + text.replace(":", "\\:")))
        return fetch(dialect, query)

    fetch = PostgreSQL.fetch
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PostgreSQL, "fetch", explained)
        assert site.check().rows_read == 101
    assert any("Index" in line for line in plans)
    assert not any("Seq Scan" in line for line in plans)


@on("sqlite")
@pytest.mark.parametrize(
    ("rule", "read"),
    [
        ("not(t.id = s.id and t.city = 'City 3')", 10),
        ("not(lower(t.city) = lower(s.city) and t.id + 0 = s.id + 0)", 2 * BASE_ROWS),
    ],
)
def test_a_rule_that_needs_real_text_gets_it_from_the_warehouse(site, rule, read):
    site.with_baseline(rules=[rule], fail_on="declared", learn=["nulls"])
    (first,) = site.column("SELECT min(id) FROM sales WHERE city = 'City 3'")
    site.insert(site.sales(1, day=5) + site.sales(1, id=first, zip=3, city="City 3", day=5))
    run = site.check()
    assert run.blamed == {str(first)}
    assert run.rows_read < read


def flip_a_bit(site):
    for path in segments(site):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)


DAMAGES = {
    "flipped": flip_a_bit,
    "cut": lambda site: segments(site)[0].write_bytes(b"PAR1"),
    "one missing": lambda site: segments(site)[-1].unlink(),
    "all missing": lambda site: shutil.rmtree(segments(site)[0].parent),
    "no key": lambda site: site.sql("DELETE FROM evidc_checkpoints"),
}


@on("sqlite")
@pytest.mark.usefixtures("like_a_large_table")
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_rebuilt_with_a_warning(sales, damage, caplog):
    DAMAGES[damage](sales)
    sales.insert([late := sales.wrong(day=2), *sales.sales(99, day=5)])
    run = sales.check(accept="keep")
    assert (run.status, run.delta_rows, run.blamed) == ("accepted", 100, keys(late))
    assert any(r.levelname == "WARNING" and "is rebuilt" in r.message for r in caplog.records)
    assert load(sales, 6).rows_read == 100


@on("sqlite")
@pytest.mark.usefixtures("like_a_large_table")
def test_old_segments_go_and_so_do_those_of_a_killed_run(sales):
    orphan = segments(sales)[0].with_name("0000000002-abc.segment")
    orphan.write_bytes(b"half")
    for day in range(5, 25):
        load(sales, day, 30 + day % 2)
    assert not orphan.exists()
    assert len(segments(sales)) < 12
    assert sales.check(history_cache=False).rows_read > BASE_ROWS
    assert segments(sales) == []


@on("sqlite")
def test_only_a_new_monitor_with_files_gets_one_unasked(site, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(caching, "_MANY_ROWS", 100)
    site.with_baseline(history_cache=False)
    del site.settings["history_cache"]
    assert site.check().rows_read == BASE_ROWS
    assert "set history_cache=True" in caplog.text
    site.check(history_cache=True)
    assert "encrypted" in caplog.text and "history_cache=False" in caplog.text
    assert site.check().rows_read == 0

    site.check(engine="sql")
    assert segments(site) == []
    assert [site.check().rows_read for _ in range(2)] == [BASE_ROWS, 0]

    site.store = ForgetfulStore()
    assert [site.check(monitor="other").rows_read for _ in range(2)] == [BASE_ROWS] * 2
    with pytest.raises(UsageError, match="set state to a folder or a bucket"):
        site.check(history_cache=True)


@on("sqlite")
def test_a_cache_that_cannot_be_written_fails_no_run(site, caplog):
    site.with_baseline()
    shutil.rmtree(folder := segments(site)[0].parent)
    folder.write_text("a file in the folder's place")
    assert load(site, 5).rows_read == BASE_ROWS + 100
    assert "could not be written" in caplog.text


@on("sqlite", "postgresql")
@pytest.mark.usefixtures("like_a_large_table")
@pytest.mark.parametrize("engine", ["local", "sql"])
def test_no_text_of_the_table_is_in_any_file_of_the_state(site):
    site.create({"id": "VARCHAR(20)", "city": "VARCHAR(20)", "amount": "INTEGER", "day": "TEXT"})
    site.settings["lookback"] = 1
    for day in range(1, 5):
        rows = ({"id": f"secret-{day}-{n}", "city": f"secret {n % 3}"} for n in range(150))
        site.insert([row | {"amount": 1, "day": f"secret day {day}"} for row in rows])
        assert site.check().delta_rows == 150
    site.sql("UPDATE sales SET amount = 2 WHERE id = 'secret-4-4'")
    assert site.check().delta_rows == 1

    def contents(path):
        if path.suffix == ".evidc":
            with zipfile.ZipFile(path) as archive:
                yield from readable(archive)
            return
        yield (data := path.read_bytes())
        assert b"PAR1" not in data  # The Parquet files within are encrypted.

    files = [path for path in site.store._root.rglob("*") if path.is_file()]
    assert len(files) >= 2
    assert not any(b"secret" in data for path in files for data in contents(path))


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_renamed_column_keeps_its_rules_in_the_run_that_renames_it(sales):
    sales.insert([wrong := sales.wrong(day=5), *sales.sales(99, day=5)])
    sales.sql("ALTER TABLE sales RENAME COLUMN city TO town")
    run = sales.check(accept="keep")
    assert (run.status, run.delta_rows, run.blamed) == ("accepted", 100, keys(wrong))
    assert sales.rules()[Rule.parse(ZIP_DECIDES_CITY.replace("city", "town"))] == "trusted"


@on("duckdb")
@pytest.mark.usefixtures("like_a_large_table")
@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_cursor_with_nanoseconds_keeps_each_load_in_its_range(site, caplog):
    site.create(SALES | {"day": "TIMESTAMP_NS"})
    site.settings |= {"lookback": 1, "learn": ["pairs"]}
    for day in range(1, 8):
        site.insert(site.sales(100, day=f"2026-01-0{day} 00:00:00.123456789"))
        run = site.check()
        assert (run.delta_rows, run.late_rows) == (100, 0)
    site.sql("UPDATE sales SET city = 'Atlantis' WHERE id = 650")
    assert site.check().blamed == {"650"}
    assert "rebuilt" not in caplog.text
