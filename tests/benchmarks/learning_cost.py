"""What the rules with a usual share add to the CPU time of a run on a million rows in DuckDB."""

import shutil
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import duckdb
import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.core.checks import CHECKS
from evidc_airflow.state import PathStore
from tests.benchmarks.measure import seconds
from tests.benchmarks.tables import tax_like

ROWS, LOAD, ROUNDS = 1_000_000, 10_000, 2
SIDES = {"exact pair rules": (), "with approximate ones": ("pairs",), "with all kinds": None}


def _add(file, rows, load):
    with duckdb.connect(file) as database:
        database.register("given", rows)
        verb = "INSERT INTO tax" if load else "CREATE TABLE tax AS"
        database.execute(f"{verb} SELECT *, {load} AS batch FROM given")


def _run(folder, monitor, kinds, expected):
    """`kinds` are those whose checks propose rules. With none, only exact rules are learned."""
    engine = sa.create_engine(f"duckdb:///{folder}/warehouse.duckdb")
    settings = gate.Settings(table="tax", cursor="batch", monitor=monitor)
    with ExitStack() as stack:
        stack.callback(engine.dispose)
        for check in CHECKS.values():
            if kinds is not None and check.kind not in kinds:
                stack.enter_context(mock.patch.object(check, "propose", return_value=()))
        store = PathStore(folder / "state")
        start = time.process_time()
        result = gate.check(settings, warehouse=engine, store=store)
        took = time.process_time() - start
    assert result.summary["status"] == expected, result.findings
    return took


def run():
    folder = Path(tempfile.mkdtemp())
    try:
        _add(folder / "warehouse.duckdb", tax_like(ROWS), 0)
        baselines = [
            [
                _run(folder, f"{n}-{turn}", kinds, "baseline")
                for n, kinds in enumerate(SIDES.values())
            ]
            for turn in range(ROUNDS)
        ]
        loads = []
        for load in range(1, 2 * ROUNDS):
            _add(folder / "warehouse.duckdb", tax_like(LOAD, start=ROWS + (load - 1) * LOAD), load)
            loads.append(
                [_run(folder, f"{n}-0", kinds, "passed") for n, kinds in enumerate(SIDES.values())]
            )
    finally:
        shutil.rmtree(folder)
    rows = []
    for name, times in (("baseline", baselines), (f"load of {LOAD:,} rows", loads)):
        exact, pairs, everything = map(min, zip(*times, strict=True))
        ratios = (f"{pairs / exact - 1:.0%}", f"{everything / pairs - 1:.0%}")
        rows.append([name, *map(seconds, (exact, pairs, everything)), *ratios])
    yield "Cost of learning", ["run", *SIDES, "approximate rules add", "other kinds add"], rows
