"""Merges on each engine, and many loads in a row, on the short history of `history` in DuckDB."""

import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path
from statistics import mean

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa

from evidc_airflow.core.settings import KINDS
from evidc_airflow.core.warmup import warm_up
from evidc_airflow.history.cache import columns
from tests.benchmarks.changing import LOAD, Changing
from tests.benchmarks.history import ROUNDS, ROWS, SHAPES, SHORT, Monitor, compared, in_turns
from tests.benchmarks.measure import in_own_process, seconds, times
from tests.benchmarks.size import sized
from tests.engines.spark_cluster import local_cluster

ENGINES = {
    "`local` with the cache and `lookback=1`": {"engine": "local", "lookback": 1},
    "`local` with the cache": {"engine": "local"},
    "`local` without": {"engine": "local", "history_cache": False},
    "`sql`": {"engine": "sql"},
    "`spark`": {"engine": "spark"},
}


@contextmanager
def in_duckdb(shape, rows):
    with tempfile.TemporaryDirectory() as folder:
        table = Changing(shape, sa.make_url(f"duckdb:///{folder}/warehouse.duckdb"), rows)
        yield table, Path(folder)
        table.warehouse.dispose()


def merges(name, settings):
    """Run in its own process, as a JVM keeps the settings that it started with."""
    (shape,) = (shape for shape in SHAPES if shape.name == name)
    warm_up()
    with (
        in_duckdb(shape, SHORT) as (table, folder),
        local_cluster(folder, 2, "") if settings["engine"] == "spark" else nullcontext(),
    ):
        return compared(*in_turns(Monitor(table, folder, **settings)))


def many_loads(shape, rows=2000):
    with in_duckdb(shape, SHORT) as (table, folder):
        # These loads are smaller than those of the history, which a rule on volume would fail.
        learn = tuple(kind for kind in KINDS if kind != "volume")
        loads = sized(500, 5)
        monitor, taken = Monitor(table, folder, lookback=1, learn=learn), []
        for _ in range(loads):
            table.append(rows)
            taken.append(monitor.timed(rows))
        first, last = mean(taken[: loads // 5]), mean(taken[-loads // 5 :])
        files = len(list(monitor.folder.rglob("*.segment")))
        return [
            shape.name,
            seconds(first),
            seconds(last),
            times(last / first),
            monitor.size(),
            files,
        ]


def as_plain_parquet(values):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table([values], ["v"]), sink, compression="zstd")
    return sink.getvalue().to_pybytes()


def with_layout(name, is_plain):
    """The time of an append, with the cache's own columns or with a Parquet file for each."""
    (shape,) = (shape for shape in SHAPES if shape.name == name)
    if is_plain:
        columns.StoredColumn.of = lambda values, _: columns.StoredColumn(len(values), values)
        columns._as_parquet = as_plain_parquet
    with in_duckdb(shape, ROWS // 2) as (table, folder):
        monitor = Monitor(table, folder, lookback=1)
        return min(monitor.after(table.append) for _ in range(ROUNDS))


def layouts(name):
    own, plain = (in_own_process(with_layout, name, is_plain) for is_plain in (False, True))
    return [name, seconds(own), seconds(plain), times(plain / own)]


def run():
    names = [shape.name for shape in SHAPES]
    rows = [
        [label, *(in_own_process(merges, name, settings) for name in names)]
        for label, settings in list(ENGINES.items())[: sized(None, 1)]
    ]
    yield f"An append and a merge of {LOAD:,} rows on {SHORT:,}", ["engine", *names], rows
    header = ["table", "the cache's layout", "plain Parquet", "ratio"]
    yield f"An append on {ROWS // 2:,} rows", header, list(map(layouts, names))
    header = ["table", "first 100", "last 100", "ratio", "cache, and its share of Parquet", "files"]
    yield f"500 loads of 2,000 rows on {SHORT:,}", header, list(map(many_loads, SHAPES))
