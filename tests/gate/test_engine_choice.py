"""What `engine="auto"` chooses."""

import logging

import pytest

from evidc_airflow.gate import engine_choice
from tests.gate.site import BASE_ROWS, ForgetfulStore, keys

pytestmark = pytest.mark.parametrize("engine", ["auto"])


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(engine_choice, "SMALL_TABLE_ROWS", BASE_ROWS - 1)


@pytest.mark.usefixtures("large")
def test_a_large_table_with_no_cache_stays_in_the_warehouse(site, caplog):
    caplog.set_level(logging.INFO)
    site.store = ForgetfulStore()
    site.with_baseline(learn=["pairs", "nulls"])
    assert "Using the sql engine, as the table is large" in caplog.text
    site.insert(site.sales(20, day=5))
    run = site.check()
    assert (run.status, run.engine) == ("passed", "sql")
    assert run.rows_read <= 40
    site.insert([wrong := site.wrong(day=6), *site.sales(99, day=6)])
    assert site.check().blamed == keys(wrong)


@pytest.mark.on("sqlite")
@pytest.mark.usefixtures("large")
def test_a_cache_keeps_the_work_on_the_worker(sales):
    assert sales.check().engine == "local"


@pytest.mark.on("sqlite")
def test_a_monitor_keeps_its_engine_as_its_table_grows(site, request):
    site.with_baseline(history_cache=False)
    request.getfixturevalue("large")
    assert [site.check(monitor=name).engine for name in ("sales", "new")] == ["local", "sql"]
