"""The engine beside FastADC, DuckDB self-joins, and its own scan with the trie's pruning off."""

import os
import signal
import tempfile
import time
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from evidc_airflow.core import discover, maintain
from evidc_airflow.core.tables import is_ordered
from tests import datasets, naive
from tests.benchmarks.measure import (
    base_rules,
    in_own_process,
    in_turns,
    search,
    seconds,
    self_joins,
    timed,
    times,
)
from tests.benchmarks.size import sized
from tests.benchmarks.tables import tax_like

FASTADC_SECONDS = int(os.environ.get("FASTADC_SECONDS", "45"))
PAIR = ("tax", "airport")
REAL_TABLES = sorted(file.stem for file in datasets.FOLDER.glob("real/*.parquet"))


def table_for(name):
    """A reference table's base, or the first 8,000 full rows of 12 columns of a real table."""
    if name in datasets.REFERENCE_TABLES:
        return datasets.split(name)[0]
    table = datasets.table(f"real/{name}").drop_columns("batch")
    filled = [name for name in table.column_names if table[name].null_count <= len(table) / 5]
    return table.select(filled[:12]).drop_null()[: sized(8000, 500)]


def fastadc(name, max_error):
    """Its time and rules. It gets ranks and labels, or it would order codes and misread dates."""
    import desbordante

    table = table_for(name)
    frame = table.to_pandas()
    for field in table.schema:
        ranks = frame[field.name].factorize(sort=True)[0]
        frame[field.name] = ranks if is_ordered(field.type) else [f"v{rank}" for rank in ranks]
    frame.columns = [f"c{place}" for place in range(table.num_columns)]
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := Path(folder) / "table.csv", index=False)
        algorithm = desbordante.dc.algorithms.FastADC()
        algorithm.load_data(table=(str(file), ",", True))
    options = {"evidence_threshold": max_error, "allow_cross_columns": False, "shard_length": 350}
    signal.alarm(0 if max_error else FASTADC_SECONDS)  # Ends this process.
    took, _ = timed(lambda: algorithm.execute(**options))
    signal.alarm(0)
    return took, [str(rule).replace(" == ", " = ") for rule in algorithm.get_dcs()]


def fastadc_within_limit(name, max_error):
    start = time.perf_counter()
    try:
        return in_own_process(fastadc, name, max_error)
    except BrokenProcessPool:
        assert time.perf_counter() - start > FASTADC_SECONDS, "FastADC crashed"
        return FASTADC_SECONDS, None


def against_fastadc(name, max_error=0):
    table = table_for(name)
    numbered = table.rename_columns([f"c{place}" for place in range(table.num_columns)])
    (ours, rules), (theirs, found) = in_turns(
        lambda: timed(lambda: discover(numbered, None, max_error=max_error), 3),
        lambda: fastadc_within_limit(name, max_error),
        3,
    )
    if found is None:
        peer = [f"stopped at {theirs} s", "over " + times(theirs / ours)]
    else:
        assert naive.read(found) == naive.read(rules)
        peer = [seconds(theirs), times(theirs / ours)]
    return [name, f"{len(table):,}", table.num_columns, f"{len(rules):,}", seconds(ours), *peer]


def against_duckdb(name):
    (base, delta), rules = datasets.split(name, 0.1), base_rules(name)
    (ours, result), (theirs, broken) = in_turns(
        lambda: timed(lambda: maintain(rules, base, delta, max_predicates=None)),
        lambda: self_joins(rules, base, delta),
        10,
    )
    assert result.invalidated == broken
    return [name, len(rules), len(broken), seconds(ours), seconds(theirs), times(theirs / ours)]


def against_evidence_first(name, rules, history, delta):
    (guided, ours), (unguided, theirs) = in_turns(
        lambda: timed(lambda: search(rules, history, delta)),
        lambda: timed(lambda: search(rules, history, delta, guided=False)),
        5,
    )
    assert set(ours.search.space.rules(ours.rules)) == set(theirs.search.space.rules(theirs.rules))
    evidence = [f"{run.work['evidence_built']:,}" for run in (ours, theirs)]
    pruned = f"{ours.pruned_share:.2%}"
    return [name, seconds(guided), seconds(unguided), times(unguided / guided), pruned, *evidence]


def guidance():
    for name in sized(datasets.REFERENCE_TABLES, ("tax",)):
        for share in (0.001, 0.01, 0.1, 0.3):
            label = f"{name}, {share * 100:g}%"
            yield against_evidence_first(label, base_rules(name), *datasets.split(name, share))
    base, delta = datasets.split("flights", 0.001)
    yield against_evidence_first("flights, 0.1%", discover(base), base, delta)
    for rows in sized((10_000, 100_000, 1_000_000), (2000,)):
        history, delta = tax_like(rows), tax_like(rows // 100, start=rows)
        yield against_evidence_first(f"Tax-like {rows:,}, 1%", discover(history), history, delta)


def run():
    header = ["table", "rows", "columns", "rules", "EviDC", "FastADC", "ratio"]
    yield (
        "Exact discovery",
        header,
        list(map(against_fastadc, sized([*PAIR, *REAL_TABLES], ["pet_licences"]))),
    )
    rows = [
        [e, *against_fastadc(name, e)]
        for name in sized(PAIR, ["pet_licences"])
        for e in (0.01, 0.001)
    ]
    yield "Approximate discovery", ["max_error", *header], rows
    header = ["table", "rules", "broken", "EviDC, detect and repair", "DuckDB, detect", "ratio"]
    yield "A 10% load", header, [against_duckdb(name) for name in sized(PAIR, ["airport"])]
    header = [
        "load",
        "guided",
        "evidence first",
        "ratio",
        "pairs pruned",
        "evidence, guided",
        "evidence, unguided",
    ]
    yield "Guided detection", header, list(guidance())
