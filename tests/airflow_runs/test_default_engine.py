"""The README's three arguments on a large table, with the state in XCom."""

import os

import pytest

from evidc_airflow.gate.engine_choice import SMALL_TABLE_ROWS
from tests.airflow_runs.conftest import Pipeline
from tests.benchmarks.changing import LOAD, ORDERS, Changing

ROWS = int(os.environ.get("EVIDC_TEST_ROWS", SMALL_TABLE_ROWS + LOAD))


@pytest.mark.parametrize("database", ["duckdb", "postgresql"])
def test_only_the_load_is_read(airflow, new_database, database):
    table = Changing(ORDERS, new_database(database), ROWS)
    pipeline = Pipeline(airflow, table.url).write(cursor=ORDERS.cursor)
    table.warehouse.dispose()
    assert "Using the sql engine, as the table is large" in pipeline.run().log
    table.append()
    table.warehouse.dispose()
    summary = pipeline.run().returned()
    assert (summary["status"], summary["engine"], summary["delta_rows"]) == ("passed", "sql", LOAD)
    assert summary["rows_read"] <= 2 * LOAD
