"""A baseline has the same rules whether its table fits the worker, and whoever verifies them."""

import logging

import pytest

from evidc_airflow.core.search import streamed
from evidc_airflow.core.tables import encoded
from evidc_airflow.engines.sql import load, reading_cost


@pytest.mark.on("sqlite", "duckdb", "postgresql")
@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_table_that_does_not_fit_has_the_same_rules(sales, engine, monkeypatch, caplog):
    sales.check(monitor="whole", engine="local")
    monkeypatch.setattr(streamed, "_rows_that_fit", lambda space: 150)
    monkeypatch.setattr(encoded, "BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(load, "MAX_SAMPLE_ROWS", 30)
    monkeypatch.setattr(reading_cost, "ROWS", range(10**6))
    monkeypatch.setattr(reading_cost, "SECONDS_PER_VALUE", 0)
    with caplog.at_level(logging.INFO):
        assert sales.check(monitor="parts", engine=engine).status == "baseline"
    assert set(sales.rules("parts")) == set(sales.rules("whole"))
    assert ("Reading the table once" in caplog.text) == (engine == "sql")


def test_only_a_slow_warehouse_with_a_large_table_is_read_by_the_worker(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(reading_cost.time, "monotonic", lambda: now[0])
    small, large, huge = (reading_cost.ReadingCost(rows, 16) for rows in (10**6, 5 * 10**7, 10**9))
    now[0] = 2
    assert not large.is_lower(1, 60)
    now[0] = 10
    assert large.is_lower(1, 60)
    assert not large.is_lower(10, 60)
    now[0] = 10**6
    assert not small.is_lower(1, 60) and not huge.is_lower(1, 60)
