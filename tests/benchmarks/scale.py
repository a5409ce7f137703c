"""Whole default runs of the gate on DuckDB files, each in its own process."""

import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.core import Rule
from evidc_airflow.core.warmup import warm_up
from evidc_airflow.state import PathStore
from tests import datasets
from tests.benchmarks.measure import in_own_process, peak_megabytes, seconds, timed, times
from tests.benchmarks.size import sized
from tests.benchmarks.tables import fd_table, tax_like

SLICE = 1_000_000
TRUE_RULES = ("fd(zip -> city)", "fd(area_code -> state)", "fd(fname -> gender)")


def one_run(folder, engine="local"):
    warm_up()
    # DuckDB lives in this process, and by default would keep the whole table in its buffers.
    options = {"config": {"memory_limit": "256MB" if engine == "local" else "10GB"}}
    warehouse = sa.create_engine(f"duckdb:///{folder}/warehouse.duckdb", connect_args=options)
    audit = sa.create_engine(f"sqlite:///{folder}/audit.db")
    settings = gate.Settings(table="t", cursor="load", engine=engine, monitor=engine)
    store = PathStore(Path(folder) / "state")
    took, result = timed(
        lambda: gate.check(settings, warehouse=warehouse, audit=audit, store=store)
    )
    rules = gate.current_rules(audit, engine, None)
    trusted = {Rule.parse(rule["rule"]) for rule in rules if rule["tier"] == "trusted"}
    return took, peak_megabytes(), result.summary, trusted


def append(folder, slices, number=0):
    """Add a load, given as slices, and count its rows."""
    rows = 0
    with duckdb.connect(f"{folder}/warehouse.duckdb") as db:
        for part in slices:
            db.register("part", part)
            db.execute('CREATE TABLE IF NOT EXISTS t AS SELECT *, 0 AS "load" FROM part LIMIT 0')
            db.execute(f"INSERT INTO t SELECT *, {number} FROM part")
            rows += len(part)
    return rows


def runs(*loads):
    """Append each load and check it."""
    with tempfile.TemporaryDirectory() as folder:
        for number, slices in enumerate(loads):
            rows = append(folder, slices, number)
            outcome = in_own_process(one_run, folder)
            assert outcome[2]["delta_rows"] == rows
            yield outcome


def tax_slices(start, rows):
    return (tax_like(min(SLICE, rows - done), start=start + done) for done in range(0, rows, SLICE))


def growth():
    before = None
    for rows in sized((100_000, 1_000_000, 10_000_000), (5000,)):
        both = list(runs(tax_slices(0, rows), tax_slices(rows, rows // 100)))
        assert [run[2]["status"] for run in both] == ["baseline", "passed"]
        if rows >= 1_000_000:
            assert set(map(Rule.parse, TRUE_RULES)) <= both[1][3]
        line = [f"{rows:,}"]
        for place, (took, peak, _, _) in enumerate(both):
            line += [
                seconds(took),
                times(took / before[place][0]) if before else "",
                f"{peak:,} MB",
            ]
        yield line
        before = both


def skewed(table):
    """Nine rows in ten get the first row's state, and all that depends on it."""
    first = tax_like(1)
    chosen = np.where(
        np.random.default_rng(len(table)).random(len(table)) < 0.9, 0, np.arange(len(table)) + 1
    )
    both = pa.concat_tables([first, table]).take(chosen)
    for column in ("fname", "lname", "gender"):
        both = both.set_column(both.column_names.index(column), column, table[column])
    phone = pa.compute.binary_join_element_wise(table["area_code"], table["phone"], "")
    return both.set_column(both.column_names.index("phone"), "phone", phone)


def all_violating(rows):
    """Every new row has one zip code and a city of its own."""
    table = tax_like(rows // 10, start=rows)
    table = table.set_column(
        table.column_names.index("zip"), "zip", table["zip"].take([0] * len(table))
    )
    cities = pa.array(np.arange(len(table))).cast(pa.string())
    return table.set_column(table.column_names.index("city"), "city", cities)


def hard_loads():
    shapes = {
        "a load as large as the history": lambda n: (tax_like(n), tax_like(n, start=n)),
        "one value in 90% of rows, 10% load": lambda n: (
            skewed(tax_like(n)),
            skewed(tax_like(n // 10, start=n)),
        ),
        "every pair violates, 10% load": lambda n: (tax_like(n), all_violating(n)),
    }
    for name, shape in list(shapes.items())[sized(0, -1) :]:
        measured = []
        for rows in sized((250_000, 1_000_000), (2000,)):
            history, delta = shape(rows)
            _, (took, peak, summary, _) = runs([history], [delta])
            assert (
                summary["blamed_rows"] >= len(delta)
                if "violates" in name
                else not summary["blamed_rows"]
            )
            measured.append((took, peak, summary["blamed_rows"]))
        cells = [f"{seconds(took)}, {peak:,} MB, {n:,} blamed" for took, peak, n in measured]
        yield [name, *cells, times(measured[-1][0] / measured[0][0])]


def wide():
    tables = {
        "flights, 336,776 rows": lambda: datasets.table("flights"),
        "100 columns, 100,000 rows": lambda: fd_table(100_000, 100),
        "400 columns, 100,000 rows": lambda: fd_table(100_000, 400),
    }
    for name, table in sized(tables, {"tiny": lambda: fd_table(2000, 10)}).items():
        ((took, peak, summary, trusted),) = runs([table()])
        assert summary["status"] == "baseline" and trusted
        yield [name, seconds(took), f"{peak:,} MB", summary["rules"], len(trusted)]


def run():
    header = ["rows", "baseline", "growth", "peak", "1% load", "growth", "peak"]
    yield "Ten times the rows", header, list(growth())
    yield "Hard loads", ["load", "250,000 rows", "1,000,000 rows", "growth"], list(hard_loads())
    yield "Baselines", ["table", "time", "peak", "rules", "trusted"], list(wide())
