"""Compiled kernels in the places where workers run them."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import evidc_airflow
from evidc_airflow.core import Rule, discover, maintain
from evidc_airflow.core.search import cold_start, conflicts, repair
from evidc_airflow.core.tables import is_ordered
from evidc_airflow.core.warmup import warm_up
from tests import naive
from tests.benchmarks.tables import tax_like
from tests.core.random_tables import RandomTable


def python(code, folder, **environment):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
    return subprocess.check_output(
        [sys.executable, "-c", code], cwd=folder, env=environment, text=True
    )


def test_an_install_with_no_writable_cache_still_runs(tmp_path):
    package = tmp_path / "evidc_airflow"
    shutil.copytree(
        Path(evidc_airflow.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file where the folder should be stops even root.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "home")
    code = (
        "import pyarrow as pa; from evidc_airflow import core\n"
        "print(core.__file__, len(core.violations('unique(a)', pa.table({'a': [1, 2, 1]}))))"
    )
    assert (
        python(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere)
        == f"{package}/core/__init__.py 2\n"
    )
    assert not list(tmp_path.rglob("*.nbi"))


def test_after_warming_up_nothing_is_left_to_compile():
    warm_up()
    code = """
from numba.core import event
from tests.benchmarks import trust
with event.install_recorder("numba:compile") as compiled:
    table, cuts = trust.daily_flights()
    assert trust.alarms(table, [cuts[0], cuts[50]])
print(len(compiled.buffer))
"""
    cache = {name: value for name, value in os.environ.items() if name == "NUMBA_CACHE_DIR"}
    assert python(code, Path(__file__).parents[2], **cache) == "0\n"


def test_a_fresh_worker_checks_a_load_without_the_two_largest_kernels(tmp_path):
    history, delta = tax_like(5000), tax_like(500, start=5000)
    before, after = discover(history), discover(tax_like(5500))
    code = f"""
from evidc_airflow.core import Rule, jit
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.search import contexts, hitting_sets, maintenance, space, trie
from tests.benchmarks.tables import tax_like
columns = space.Space{tuple(delta.column_names), tuple(is_ordered(f.type) for f in delta.schema)}
masks = columns.masks([Rule.parse(line) for line in open({str(tmp_path / "rules")!r})])
load = StreamedLoad(tax_like(1).schema, tax_like(500, start=5000), lambda: [tax_like(5000)])
run = load.search(maintenance.Search(columns, masks, trie.Trie.of(masks), 4))
assert not jit.is_compiled(contexts.refine) and not jit.is_compiled(hitting_sets.strengthen)
print(*columns.rules(run.rules), sep="\\n")
"""
    (tmp_path / "rules").write_text("\n".join(map(str, before)))
    root, cache = Path(__file__).parents[2], {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert set(map(Rule.parse, python(code, root, **cache).splitlines())) == after != before

    code = "from evidc_airflow.core.search.cold_start import affords; print(affords('repair', 1))"
    assert python(code, root, **cache) == "False\n"  # This cache has lasted, so it is filled.


@pytest.mark.parametrize("seed", range(60))
def test_a_fresh_worker_repairs_exactly(seed, monkeypatch):
    table = RandomTable(seed, columns=2 + seed % 3)
    cut, bound = table.random.randint(0, len(table.rows)), table.random.choice([None, 2, 3])
    wanted = table.naive().discover(bound)
    monkeypatch.setattr(cold_start, "affords", lambda *_: True)
    monkeypatch.setattr(repair, "strengthen", None)
    rules = discover(table.arrow(0, cut), bound)
    result = maintain(rules, table.arrow(0, cut), table.arrow(cut), "complete", bound)
    assert naive.read(result.rules) == wanted


@pytest.mark.parametrize("seed", range(40))
def test_a_fresh_worker_counts_the_same_conflicts(seed, monkeypatch):
    table = RandomTable(seed, columns=2 + seed % 3)
    cut = table.random.randint(0, len(table.rows))
    old, new = table.arrow(0, cut), conflicts.EncodedRows(table.arrow(cut))
    rules = sorted(discover(table.arrow(0, 3), None), key=str)[:20]

    def tallies(is_fresh):
        monkeypatch.setattr(cold_start, "affords", lambda *_: is_fresh)
        return [tally for rule in rules for tally in (new.within(rule), new.against(rule, old))]

    wanted = tallies(is_fresh=False)
    monkeypatch.setattr(conflicts, "find_pairs", None)
    found = tallies(is_fresh=True)
    assert [t.counts.tolist() for t in found] == [t.counts.tolist() for t in wanted]
    for rule, tally in zip(rules, found[1::2], strict=True):
        assert ((tally.partners >= 0) == (tally.counts > 0)).all()
        for row, partner in enumerate(tally.partners.tolist()):
            if partner >= 0:
                assert new.against(rule, old.slice(partner, 1)).counts[row]


def test_kernels_run_after_a_fork():
    table = tax_like(3000)
    rules = discover(table)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(discover, (table,)).get(60) == rules


def test_loading_kernels_leaves_the_garbage_collector_as_it_was():
    code = """
import gc
from evidc_airflow.core.warmup import warm_up
{}
warm_up()
print(gc.isenabled())
"""
    root = Path(__file__).parents[2]
    assert python(code.format(""), root) == "True\n"
    assert python(code.format("gc.disable()"), root) == "False\n"
