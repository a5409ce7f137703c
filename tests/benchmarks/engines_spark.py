"""The Spark engine on Parquet files, with one executor and with two, of one core each.

The table has EVIDC_BENCHMARK_SPARK_ROWS rows (2 million by default), and the load a thousandth.
"""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa

from evidc_airflow.core.warmup import warm_up
from evidc_airflow.state import PathStore
from tests.benchmarks.size import sized
from tests.benchmarks.tables import tax_like
from tests.engines.spark_cluster import local_cluster, processes
from tests.gate.site import Site

ROWS = sized(int(os.environ.get("EVIDC_BENCHMARK_SPARK_ROWS", 2_000_000)), 2000)
LOAD, FILE_ROWS = ROWS // 1000, 250_000


def write(folder, start, stop):
    folder.mkdir(exist_ok=True)
    for first in range(start, stop, FILE_ROWS):
        rows = tax_like(min(FILE_ROWS, stop - first), start=first)
        rows = rows.add_column(0, "id", pa.array(range(first, first + len(rows)), pa.int64()))
        pq.write_table(rows, folder / f"{first:012}.parquet")


def cpu_seconds(session):
    """Of this process, Spark's JVMs and their Python workers."""
    return time.process_time() + sum(sum(p.cpu_times()[:4]) for p in processes(session))


def measure(executors):
    figures = []

    @contextmanager
    def timed(session):
        started, used = time.perf_counter(), cpu_seconds(session)
        yield
        figures.extend([time.perf_counter() - started, cpu_seconds(session) - used])

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        site = Site(sa.make_url(f"sqlite:///{folder}/audit.db"), PathStore(folder), "spark")
        site.settings |= {"table": f"parquet:{folder}/tax", "cursor": "id"}
        write(folder / "tax", 0, ROWS)
        write(folder / "tiny", 0, 10)
        started = time.perf_counter()
        with local_cluster(folder, executors, java_options="") as session:
            site.check(table=f"parquet:{folder}/tiny")
            figures.append(time.perf_counter() - started)
            with timed(session):
                assert site.check().status == "baseline"
            write(folder / "tax", ROWS, ROWS + LOAD)
            with timed(session):
                run = site.check()
    assert (run.status, run.delta_rows) == ("passed", LOAD)
    return [executors, run.rules, *(f"{seconds:.1f}" for seconds in figures)]


def run():
    warm_up()
    rows = []
    for executors in sized((1, 2), (1,)):
        # A JVM keeps the settings it started with, so each cluster has a process of its own.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            rows.append(process.submit(measure, executors).result())
    header = [
        "executors",
        "rules",
        "start, s",
        "baseline, s",
        "its CPU, s",
        "load, s",
        "its CPU, s",
    ]
    yield f"Spark on {ROWS:,} Tax-like rows and a load of {LOAD:,}", header, rows
