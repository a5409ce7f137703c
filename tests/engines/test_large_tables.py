"""What only a large table shows: bounded traffic, and changes too large to name row by row."""

import logging

import pytest
import sqlalchemy as sa

from evidc_airflow.engines.sql import load
from evidc_airflow.errors import LimitError, TransientError
from evidc_airflow.history import ledger, sketch
from evidc_airflow.history.warehouse import summariser, tracker
from evidc_airflow.warehouse import dialects
from evidc_airflow.warehouse.dialects.duckdb import DuckDB
from tests.gate.site import ZIP_DECIDES_CITY, keys

on_sqlite = pytest.mark.on("sqlite")


def grow(site, table, start, stop):
    """Four regions, in each of which x, y and z rise together."""
    rows = f"""SELECT i AS id, i % 4 AS region, 'R' || (i % 4) AS label, x, 2 * x + i % 4 AS y,
        x // 3 AS z FROM (SELECT i, i * 7919 % 1000003 AS x FROM range({start}, {stop}) r(i))"""
    site.sql(f"INSERT INTO {table} {rows}" if start else f"CREATE TABLE {table} AS {rows}")


@pytest.mark.on("duckdb")
def test_the_rows_sent_follow_the_load_and_not_the_history(site, monkeypatch):
    fetch, sent = DuckDB.fetch, []

    def counting(dialect, query):
        for batch in fetch(dialect, query):
            sent[-1] += len(batch[0])
            yield batch

    monkeypatch.setattr(DuckDB, "fetch", counting)
    site.settings |= {"cursor": "id", "columns": ["region", "label"], "max_predicates": 2}
    site.settings["rules"] = ["not(t.region = s.region and t.x < s.x and t.y > s.y and t.z <= s.z)"]
    totals = []
    for table, size in (("small", 5000), ("large", 40_000)):
        sent.append(0)
        grow(site, table, 0, size)
        site.check(table=table)
        grow(site, table, size, size + 200)
        # Every row of its region breaks both rules with it, whichever the database picks.
        wrong = "label = 'wrong', x = 2000000, y = -1, z = 2000000"
        site.sql(f"UPDATE {table} SET {wrong} WHERE id = {size + 1}")
        sent.append(0)
        assert site.check(table=table).blamed == {str(size + 1)}
        totals.append(sent[-1])
    assert totals[0] == totals[1] < 450  # the new rows, and how many old ones match each


@pytest.mark.on("duckdb")
def test_the_optimizer_is_left_as_it_was_found(sales, monkeypatch):
    monkeypatch.setattr(sales.warehouse, "dispose", lambda: None)  # which would reset it
    setting = "SELECT current_setting('disabled_optimizers')"
    sales.sql("SET disabled_optimizers = 'top_n'")
    with pytest.raises(ValueError, match="dya"):
        sales.check(where="dya = 5")
    assert sales.column(setting) == ["top_n"]


@pytest.fixture
def undecodable(monkeypatch, sketched):
    monkeypatch.setattr(sketch, "decode", lambda *_: None)
    monkeypatch.setattr(summariser, "_ROWS_PER_RANGE", 10)


def test_a_large_change_is_narrowed_down_to_its_ranges(undecodable, sales):
    sales.insert(sales.sales(20, day=5))
    assert sales.check().delta_rows == 20
    sales.sql("DELETE FROM sales WHERE day = 1")
    assert sales.check().delta_rows == 0
    sales.sql("UPDATE sales SET city = 'Atlantis' WHERE id = 250")
    sales.insert(sales.sales(3, day=6) + (dayless := sales.sales(2, day=None)))
    run = sales.check()
    assert (run.delta_rows, run.late_rows) == (105, 102)
    assert run.blamed == {"250"} | keys(*dayless)


@on_sqlite
def test_ranges_merge_as_loads_add_more(undecodable, site, monkeypatch):
    monkeypatch.setattr(ledger, "MAX_BOUNDS", 5)
    site.with_baseline()
    for day in (5, 6, 7, 8):
        site.insert(site.sales(5, day=day))
        assert site.check().delta_rows == 5
    site.insert(wrong := [site.wrong(day=6)])
    run = site.check()
    assert (run.delta_rows, run.blamed) == (116, keys(*wrong))  # Days 4 to 7 share a range.


@on_sqlite
def test_a_retype_checks_old_rows_again_only_if_some_have_changed(sales, caplog):
    retype = (
        "ALTER TABLE sales ADD retyped {0}",
        "UPDATE sales SET retyped = amount",
        "ALTER TABLE sales DROP amount",
        "ALTER TABLE sales RENAME retyped TO amount",
    )
    sales.sql(*(statement.format("TEXT") for statement in retype))
    sales.insert(sales.sales(3, day=5))
    assert sales.check().delta_rows == 3
    sales.sql(*(statement.format("INTEGER") for statement in retype))
    sales.insert(wrong := [sales.wrong(day=2)])
    run = sales.check()
    assert (run.delta_rows, run.blamed) == (run.table_rows, keys(*wrong))
    assert "every row is checked again" in caplog.text


@on_sqlite
def test_a_huge_table_moves_to_the_sql_engine_with_a_warning(site, monkeypatch, caplog):
    monkeypatch.setattr(tracker, "MAX_READ_ROWS", 100)
    site.with_baseline(engine="local", history_cache=False)
    site.insert(wrong := [site.wrong(day=5)])
    assert site.check(engine="sql").blamed == keys(*wrong)
    assert "Another engine ran last" in caplog.text


@on_sqlite
def test_the_caches_ledger_serves_the_sql_engine_with_no_old_row_read(site):
    site.with_baseline(engine="local", learn=["nulls"])
    site.insert(site.sales(3, day=2) + site.sales(5, day=5))
    run = site.check(engine="sql")
    assert (run.delta_rows, run.late_rows, run.rows_read) == (8, 3, 8)


@on_sqlite
def test_a_new_hash_function_is_not_taken_for_a_new_load(sales, monkeypatch, caplog):
    monkeypatch.setattr(dialects.sqlite.syntax, "_checksum", lambda *values: hash(values) % 2**62)
    sales.insert(sales.sales(5, day=5))
    assert sales.check().delta_rows == 5
    assert "hash function has changed" in caplog.text
    sales.insert(wrong := [sales.wrong(day=2)])
    assert sales.check().blamed == keys(*wrong)


@pytest.mark.on("postgresql")
def test_a_database_with_no_checksum_gates_by_cursor_and_counts(site, monkeypatch, caplog, cramped):
    monkeypatch.setattr(dialects.PostgreSQL, "syntax_class", dialects.generic.Syntax)
    site.with_baseline(max_predicates=2)
    site.insert([*site.sales(5, day=5), wrong := site.wrong(day=5)])
    assert site.check(accept="keep").blamed == keys(wrong)
    site.insert([*site.sales(3, day=6, zip=3, city="City 3"), wrong := site.wrong(day=6)])
    assert site.check(accept="keep").blamed == keys(wrong)
    assert "not seen" not in caplog.text
    site.insert(site.sales(1, day=2))
    with caplog.at_level(logging.WARNING):
        assert site.check().delta_rows == 0
    assert "411 earlier rows, and 410 were checked" in caplog.text


@on_sqlite
def test_a_declared_rule_with_too_many_old_conflicts_is_refused(sales, monkeypatch):
    monkeypatch.setattr(load, "MAX_OFFENDERS", 100)
    with pytest.raises(LimitError, match="over 100 conflicts with"):
        sales.check(rules=[ZIP_DECIDES_CITY, "unique(zip)"])


@on_sqlite
def test_a_filter_that_moves_between_queries_lets_nothing_in(sales):
    sales.insert(sales.sales(10, day=5))
    before, calls = sales.history(), iter(range(10**9))

    @sa.event.listens_for(sales.warehouse, "checkout")
    def add_clock(opened, *_):
        opened.create_function("early", 0, lambda: next(calls) < 15)

    with pytest.raises(TransientError, match="changed during the check"):
        sales.check(where="day = 5 AND early()")
    assert sales.history() == before
