"""A whole run on PostgreSQL with no cache, beside just reading the table into Arrow."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import sqlalchemy as sa
from adbc_driver_postgresql import dbapi

from evidc_airflow import gate
from evidc_airflow.state import PathStore
from tests import servers
from tests.benchmarks.measure import seconds, timed, times
from tests.benchmarks.size import sized
from tests.benchmarks.tables import tax_like

ROWS, LOAD, LOADS = sized((1_000_000, 10_000, 7), (5000, 200, 1))


def run():
    with (
        servers.postgres() as server,
        server.database() as url,
        tempfile.TemporaryDirectory() as state,
    ):
        uri = url.set(drivername="postgresql").render_as_string(False).replace(" ", "%20")
        warehouse = sa.create_engine(url)
        settings = gate.Settings(table="tax", cursor="load", engine="local", history_cache=False)

        def append(number, start, rows):
            table = tax_like(rows, start=start).append_column(
                "load", pa.array(np.full(rows, number))
            )
            with dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
                cursor.adbc_ingest("tax", table, "create_append")
                cursor.execute("VACUUM ANALYZE tax")

        def read():
            with dbapi.connect(uri) as connection, connection.cursor() as cursor:
                cursor.execute("SELECT * FROM tax")
                return cursor.fetch_arrow_table().num_rows

        def check():
            return gate.check(settings, warehouse=warehouse, store=PathStore(Path(state))).summary

        append(0, 0, ROWS)
        assert check()["status"] == "baseline"
        measured = []
        for number in range(LOADS):
            append(number + 1, ROWS + number * LOAD, LOAD)
            (reading, rows), (checking, summary) = timed(read), timed(check)
            assert (summary["status"], summary["delta_rows"], summary["table_rows"]) == (
                "passed",
                LOAD,
                rows,
            )
            measured.append((reading, checking))
        warehouse.dispose()
    reading, checking = map(statistics.median, zip(*measured, strict=True))
    row = [seconds(reading), seconds(checking), times(checking / reading)]
    yield "A 1% load on a million rows in PostgreSQL", ["ADBC read", "whole run", "ratio"], [row]
