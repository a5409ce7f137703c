"""What the checks of segments, levels and the table add to a load on a million rows in DuckDB."""

import tempfile
import time
from pathlib import Path
from statistics import median

from evidc_airflow.core.settings import KINDS
from tests.benchmarks.changing import LOAD
from tests.benchmarks.history import SHAPES, SHORT, Monitor
from tests.benchmarks.loads import in_duckdb
from tests.benchmarks.measure import seconds, times
from tests.benchmarks.scale import append, one_run
from tests.benchmarks.size import sized
from tests.benchmarks.tables import fd_table

WITHOUT = {"learn": tuple(k for k in KINDS if k not in ("levels", "table")), "segment_by": ()}


def cpu_time(monitor):
    start = time.process_time()
    monitor.timed()
    return time.process_time() - start


def cost(shape):
    with in_duckdb(shape, SHORT) as (table, folder):
        monitors, taken = [Monitor(table, folder, **WITHOUT), Monitor(table, folder)], []
        for _ in range(sized(7, 1)):
            table.append()
            taken.append(list(map(cpu_time, monitors)))
    without, with_all = map(median, zip(*taken, strict=True))
    return [shape.name, seconds(without), seconds(with_all), times(with_all / without)]


def snapshot_size(columns):
    table = fd_table(sized(70_000, 2000), columns)
    with tempfile.TemporaryDirectory() as folder:
        for number, start in enumerate(range(0, len(table), 1000)):
            append(folder, [table[start : start + 1000]], number)
        one_run(folder)
        (snapshot,) = Path(folder).rglob("*.evidc")
        return [columns, len(table) // 1000, f"{snapshot.stat().st_size / 1e6:.1f} MB"]


def run():
    header = ["table", "without them", "with all checks", "ratio"]
    yield f"CPU time of a load of {LOAD:,} rows on {SHORT:,}", header, list(map(cost, SHAPES))
    yield "A wide table", ["columns", "loads", "snapshot"], [snapshot_size(sized(400, 10))]
