"""What a load costs beside a long history: with the cache, with `lookback` and without.

The long history has EVIDC_BENCHMARK_HISTORY_ROWS rows (ten million by default), and the short one
a tenth of that. It needs about 5 GB of temporary disk.
"""

import os
import tempfile
from pathlib import Path
from statistics import median
from unittest.mock import patch

import sqlalchemy as sa
from upath import UPath

from evidc_airflow import gate
from evidc_airflow.state.stores import CacheFolder, PathStore
from tests import servers
from tests.benchmarks.changing import LOAD, ORDERS, TAX, Changing
from tests.benchmarks.measure import seconds, times
from tests.benchmarks.size import sized

ROWS = sized(int(os.environ.get("EVIDC_BENCHMARK_HISTORY_ROWS", 10_000_000)), 40_000)
SHORT, ROUNDS, SHAPES = ROWS // 10, sized(3, 1), sized((TAX, ORDERS), (ORDERS,))


class Monitor:
    """Its audit tables are in a SQLite file of its own."""

    def __init__(self, table, folder, **settings):
        self.table, self.folder = table, Path(tempfile.mkdtemp(dir=folder))
        self.settings, self.store = table.settings | settings, PathStore(self.folder / "state")
        self.audit = sa.create_engine(f"sqlite:///{self.folder}/audit.db")
        self.most_read = 0
        self.baseline = self.run()
        assert self.baseline["status"] == "baseline"

    def run(self, **settings):
        return gate.check(
            gate.Settings(**self.settings | settings),
            warehouse=self.table.warehouse,
            audit=self.audit,
            store=self.store,
        ).summary

    def timed(self, rows=LOAD, **settings):
        summary = self.run(**settings)
        found = summary["status"], summary["delta_rows"], summary["table_rows"]
        assert found == ("passed", rows, self.table.rows), summary
        self.most_read = max(self.most_read, summary["rows_read"])
        return summary["seconds"]

    def after(self, change, **settings):
        change()
        return self.timed(**settings)

    def cache_bytes(self):
        return sum(file.stat().st_size for file in self.folder.rglob("*.segment"))

    def size(self):
        cache, parquet = self.cache_bytes(), self.table.parquet_bytes()
        return f"{cache / 1e6:.1f} MB, {cache / parquet:.0%}"


def from_s3(monitor, endpoint):
    """The time of a load, and the bytes of the cache that it fetched. Nothing is kept on disk."""
    bucket = UPath(f"s3://{monitor.table.shape.name}/", key="x", secret="x", endpoint_url=endpoint)
    bucket.fs.mkdir(monitor.table.shape.name)
    for file in (monitor.folder / "state").rglob("*.*"):
        (bucket / str(file.relative_to(monitor.folder / "state"))).write_bytes(file.read_bytes())
    monitor.store, read, fetched = PathStore(bucket), CacheFolder.read, []

    def counted(folder, file, offset, length):
        fetched.append(length)
        return read(folder, file, offset, length)

    with patch.object(CacheFolder, "read", counted):
        taken = [monitor.after(monitor.table.append, lookback=1) for _ in range(ROUNDS)]
    return median(taken), sum(fetched) / ROUNDS


def on_postgresql(short, long, folder, endpoint):
    """One column of figures for a shape of table."""
    small, large = Monitor(short, folder), Monitor(long, folder)
    sizes = small.size(), large.size()
    rounds = []
    for _ in range(ROUNDS):  # in turns, which share out the machine's slow spells
        rounds.append((small.after(short.append, lookback=1), large.after(long.append, lookback=1)))
    on_short, on_long = map(median, zip(*rounds, strict=True))
    scanning, merging = in_turns(large)
    appending, merging_recent = in_turns(large, lookback=1)
    remote, fetched = from_s3(large, endpoint)

    return {
        "rules": large.baseline["rules"],
        f"load on {SHORT:,} rows, `lookback=1`": seconds(on_short),
        f"load on {ROWS:,} rows, `lookback=1`": seconds(on_long),
        "the second over the first": times(on_long / on_short),
        "without `lookback`": seconds(scanning),
        "`lookback=1`, from S3": f"{seconds(remote)}, {fetched / 1e6:.0f} MB",
        "a load and a merge, `lookback=1`": compared(appending, merging_recent),
        "a load and a merge, without": compared(scanning, merging),
        "most `rows_read` in any of these runs": f"{max(small.most_read, large.most_read):,}",
        f"cache of {SHORT:,} rows, and its share of Parquet": sizes[0],
        f"cache of {ROWS:,} rows": sizes[1],
    }


def in_turns(monitor, rounds=ROUNDS, **settings):
    """The median times of an append and of a merge."""
    changes = monitor.table.append, monitor.table.merge
    taken = [[monitor.after(change, **settings) for change in changes] for _ in range(rounds)]
    return tuple(map(median, zip(*taken, strict=True)))


def compared(append, merge):
    return f"{seconds(append)}, {seconds(merge)}: {times(merge / append)}"


def run():
    names, columns = [shape.name for shape in SHAPES], []
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with tempfile.TemporaryDirectory() as folder, servers.postgres() as server, servers.s3() as s3:
        for shape in SHAPES:
            with server.database() as first, server.database() as second:
                tables = Changing(shape, first, SHORT), Changing(shape, second, ROWS)
                columns.append(on_postgresql(*tables, folder, s3))
                for table in tables:
                    table.warehouse.dispose()
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    yield f"Loads of {LOAD:,} rows on PostgreSQL", ["", *names], rows
