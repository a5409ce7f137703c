"""Timing, memory, and the independent check of a result."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from operator import itemgetter
from pathlib import Path

import duckdb

from evidc_airflow.core import discover
from evidc_airflow.core.jit import cores
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.core.tables import is_ordered
from evidc_airflow.core.tables.chunks import chunks
from tests import datasets, naive


def timed(work, repeats=1):
    """The best time of some runs, and the result. Runs of over two seconds are not repeated."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
        if best > 2:
            break
    return best, result


def in_turns(first, second, rounds):
    """The best of each function's (time, result). Turns share out the machine's slow spells.

    A function whose time is over three seconds is not repeated.
    """
    best = [first(), second()]
    for _ in range(rounds - 1):
        for place, work in enumerate((first, second)):
            if best[place][0] <= 3:
                best[place] = min(best[place], work(), key=itemgetter(0))
    return best


def seconds(value):
    return f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.2g}×" if ratio < 1 else f"{ratio:.1f}×"


def peak_megabytes():
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) // 1024


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@cache
def base_rules(name):
    """A reference table's. The tests show that these are the published ones, which read slowly."""
    return discover(datasets.split(name)[0], None)


def search(rules, history, delta, guided=True, bound=0):
    """Encode, build the trie and detect. A bound of 0 leaves repair out."""
    ordered = {field.name: is_ordered(field.type) for field in history.schema}
    encoded = Delta.arranged(ordered, delta)
    masks = encoded.rows.space.masks(list(rules))
    run = Maintenance(Search(encoded.rows.space, masks, Trie.of(masks), bound, guided=guided))
    run.compare_tables(encoded, chunks([history], len(delta)), within=True)
    return run


def self_joins(rules, history, delta):
    """The time of a DuckDB join for each rule, up to its first pair, and the broken rules."""
    with duckdb.connect(config={"threads": cores()}) as db:
        db.register("history", history).register("delta", delta)
        db.execute("CREATE TABLE every_row AS FROM history UNION ALL FROM delta")
        new_rows = f"SELECT rowid AS n, * FROM every_row WHERE rowid >= {len(history)}"
        db.execute(f"CREATE TABLE new_row AS {new_rows}")

        def is_broken(rule):
            (plain,) = naive.read([rule])
            for way in {plain, naive.mirror(plain)}:
                on = naive.text(way).removeprefix("not")
                query = (
                    f"SELECT 1 FROM new_row t JOIN every_row s ON {on} AND t.n != s.rowid LIMIT 1"
                )
                if db.execute(query).fetchone():
                    return True
            return False

        return timed(lambda: set(filter(is_broken, rules)))
