"""The paper's experiments on this engine. Draws docs/images/benchmarks.png."""

import io
from pathlib import Path

import numpy as np
import pyarrow as pa

from evidc_airflow.core import discover, maintain
from evidc_airflow.core.search.maintenance import Delta, Maintenance
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.core.tables.chunks import chunks
from tests import datasets
from tests.benchmarks.measure import (
    base_rules,
    in_own_process,
    peak_megabytes,
    search,
    seconds,
    timed,
)
from tests.benchmarks.size import sized
from tests.benchmarks.tables import fd_table, tax_like

SHARES = (0.001, 0.01, 0.1, 0.3)
PLOT = Path(__file__).parents[2] / "docs" / "images" / "benchmarks.png"


def load(history, delta, rules, bound="auto"):
    """Detection and complete repair, checked against rediscovery."""
    took, result = timed(lambda: maintain(rules, history, delta, max_predicates=bound), 3)
    assert result.rules == discover(pa.concat_tables([history, delta]), bound)
    return took


def rules_of(name):
    """The unbounded reference rules, or for flights the default ones."""
    if name == "flights":
        return discover(datasets.split(name)[0]), "auto"
    return base_rules(name), None


def by_share(name):
    rules, bound = rules_of(name)
    return [load(*datasets.split(name, share), rules, bound) for share in SHARES]


def by_size(rows):
    history = tax_like(rows)
    rules = discover(history)
    return [load(history, tax_like(int(rows * share), start=rows), rules) for share in SHARES[:3]]


def by_columns(columns, rows=100_000):
    table = fd_table(rows + rows // 10, columns)
    took, rules = timed(lambda: discover(table[:rows]), 2)
    return len(rules), took, load(table[:rows], table[rows:], rules)


def stages(name):
    """Of a 10% load. Run in its own process, for the sake of the memory peak."""
    (base, delta), (rules, bound) = datasets.split(name, 0.1), rules_of(name)
    found = search(rules, base, delta, guided=True, bound=None if bound is None else 4)
    start, space = found.search, found.search.space

    def encode():
        new = Delta.of(space, delta)
        return new, [new.encode(chunk) for chunk in chunks([base], len(delta))]

    encoding, (new, olds) = timed(encode, 3)
    building, trie = timed(lambda: Trie.of(start.rules), 3)
    np.savez_compressed(stored := io.BytesIO(), **trie._asdict())
    loading, _ = timed(lambda: Trie(**np.load(io.BytesIO(stored.getvalue()))), 3)

    spent = []

    class Timed(Maintenance):
        def learn(self, *arguments):
            took, added = timed(lambda: Maintenance.learn(self, *arguments))
            spent.append(took)
            return added

    run = Timed(start)
    total, _ = timed(lambda: [run.compare(new.rows, old) for old in (None, *olds)])
    assert set(space.rules(run.rules)) == set(space.rules(found.rules))
    parts = (encoding, building, loading, total - sum(spent), sum(spent))
    return [name, f"{len(trie.end):,}", *map(seconds, parts), f"{peak_megabytes()} MB"]


def plot(shares, sizes, widths):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    for name, took in shares.items():
        left.loglog([100 * share for share in SHARES], took, "o-", label=name)
    for place, share in enumerate(SHARES[:3]):
        middle.loglog(
            list(sizes), [t[place] for t in sizes.values()], "o-", label=f"{share * 100:g}% load"
        )
    for place, label in ((1, "discovery"), (2, "10% load")):
        right.semilogy(list(widths), [t[place] for t in widths.values()], "o-", label=label)
    titles = (
        "inserted rows, % of the base",
        "rows of the Tax-like table",
        "columns of 100,000 rows",
    )
    for axes, title in zip((left, middle, right), titles, strict=True):
        axes.set(xlabel=title, ylabel="seconds", ylim=(0.005, None))
        axes.grid(alpha=0.3)
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 0.8}
        axes.legend(fontsize="small", ncols=5, frameon=False, **above)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.xaxis.set_major_formatter("{x:,.7g}")
    figure.savefig(sized(PLOT, io.BytesIO()), dpi=90)


def run():
    names = sized((*datasets.REFERENCE_TABLES, "flights"), ("tax",))
    percents = [f"{share * 100:g}%" for share in SHARES]
    shares = {name: by_share(name) for name in names}
    yield (
        "By insertion ratio",
        ["table", *percents],
        [[n, *map(seconds, t)] for n, t in shares.items()],
    )
    sizes = {rows: by_size(rows) for rows in sized((10_000, 100_000, 1_000_000), (2000,))}
    yield (
        "By table size",
        ["rows", *percents[:3]],
        [[f"{n:,}", *map(seconds, t)] for n, t in sizes.items()],
    )
    widths = {
        columns: by_columns(columns) for columns in sized((5, 10, 15, 20, 24, 50, 64, 100), (5,))
    }
    rows = [[columns, t[0], *map(seconds, t[1:])] for columns, t in widths.items()]
    yield "By column count", ["columns", "rules", "discovery", "10% load"], rows
    header = [
        "table",
        "trie nodes",
        "encode",
        "build trie",
        "load trie",
        "detect",
        "repair",
        "peak memory",
    ]
    yield "Stages of a 10% load", header, [in_own_process(stages, name) for name in names]
    plot(shares, sizes, widths)
