"""Updates and deletes need no rediscovery, and yet end in the rules that it would give."""

import pytest

from evidc_airflow.core.judge.exact import restoring
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.engines.sql.load import WarehouseLoad
from tests import naive
from tests.engines.sequences import COLUMNS, Shops

LEARNED, ORDERED = ("shop", "town", "size", "price"), ("shop", "size", "price")


def assert_deletes_are_incremental(site, monkeypatch, load_class, rounds=3):
    shops, verified, verify = Shops(site, seed=3), [], load_class.verify
    site.create(COLUMNS)
    site.settings |= {"columns": LEARNED, "fail_on": "never", "learn": ["pairs"]}
    shops.add(95, 1, noise=0)  # too few rows for rules that only nearly hold
    for row, wrong in enumerate(["town = 'X'", "price = 0", "shop = 99, size = 99"], 1):
        site.sql(f"UPDATE sales SET {wrong} WHERE id = {row}")
    site.check()
    monkeypatch.setattr(restoring, "SAMPLE_ROWS", 5)
    monkeypatch.setattr(load_class, "discover", None)
    monkeypatch.setattr(load_class, "verify", lambda *given: verified.append(verify(*given)))
    for number in range(1, rounds + 1):
        site.sql(f"DELETE FROM sales WHERE id = {number} OR id % 11 = {number + 4}")
        site.sql(f"UPDATE sales SET day = {number + 1} WHERE id % 7 = {number}")
        run = site.check()
        found = site.query(f"SELECT {', '.join(LEARNED)} FROM sales")
        table = naive.Table(
            [dict(zip(LEARNED, row, strict=True)) for row in found], LEARNED, ORDERED
        )
        assert naive.minimal(naive.read(site.rules())) == table.discover()
        assert "restored" in dict(site.events(run))
    assert verified


def test_in_the_warehouse(site, monkeypatch):
    assert_deletes_are_incremental(site, monkeypatch, WarehouseLoad)


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("history_cache", [True, False])
def test_on_the_worker(site, monkeypatch, history_cache):
    site.settings |= {"engine": "local", "history_cache": history_cache}
    assert_deletes_are_incremental(site, monkeypatch, StreamedLoad)


@pytest.mark.on("sqlite")
def test_the_new_version_of_a_merged_row_stands_in_as_a_witness(site, monkeypatch):
    site.create({"id": "INTEGER", "shop": "TEXT", "town": "TEXT", "day": "INTEGER"})
    site.insert([{"id": n, "shop": f"S{n % 9}", "town": f"T{n % 3}", "day": 1} for n in range(90)])
    site.sql("UPDATE sales SET town = 'X' WHERE id = 1")
    site.settings |= {"engine": "local", "history_cache": True, "learn": ["pairs"]}
    site.settings |= {"columns": ("shop", "town"), "fail_on": "never"}
    site.check()
    before = site.rules()
    site.sql("UPDATE sales SET town = 'Y', day = 2 WHERE id = 1")
    monkeypatch.setattr(restoring, "detect", None)  # so no sample is searched
    assert site.check().delta_rows == 1
    assert site.rules() == before
