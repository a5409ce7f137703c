"""A baseline has the same rules whether its table fits the worker, and whoever verifies them."""

import logging

import pytest

from evidc_airflow.core.search import streamed
from evidc_airflow.core.tables import encoded
from evidc_airflow.engines.sql import load, patience


@pytest.mark.on("sqlite", "duckdb", "postgresql")
@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_table_that_does_not_fit_has_the_same_rules(sales, engine, monkeypatch, caplog):
    sales.check(monitor="whole", engine="local")
    monkeypatch.setattr(streamed, "_rows_that_fit", lambda space: 150)
    monkeypatch.setattr(encoded, "BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(load, "MAX_SAMPLE_ROWS", 30)
    monkeypatch.setattr(patience, "ROWS", range(10**6))
    monkeypatch.setattr(patience, "SECONDS_PER_VALUE", 0)
    with caplog.at_level(logging.INFO):
        assert sales.check(monitor="parts", engine=engine).status == "baseline"
    assert set(sales.rules("parts")) == set(sales.rules("whole"))
    assert ("Reading the table once" in caplog.text) == (engine == "sql")


def test_only_a_slow_warehouse_with_a_large_table_loses_the_workers_patience(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(patience.time, "monotonic", lambda: now[0])
    small, large, huge = (patience.Patience(rows, 16) for rows in (10**6, 5 * 10**7, 10**9))
    now[0] = 2
    assert not large.has_run_out(1, 60)
    now[0] = 10
    assert large.has_run_out(1, 60)
    assert not large.has_run_out(10, 60)
    now[0] = 10**6
    assert not small.has_run_out(1, 60) and not huge.has_run_out(1, 60)
