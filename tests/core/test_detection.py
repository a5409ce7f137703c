"""Each way to finish a context finds the same broken rules, on tables large enough to use it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core import Rule, discover, maintain
from evidc_airflow.core.search import detection, repair, scan, witnesses
from evidc_airflow.core.search.costs import Costs
from evidc_airflow.core.search.maintenance import Delta
from evidc_airflow.core.search.space import canonical
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.core.tables import is_ordered
from evidc_airflow.errors import LimitError
from tests import naive
from tests.benchmarks.tables import fd_table, tax_like
from tests.core.random_tables import RandomTable


def force(way, monkeypatch):
    """Bend the cost estimates so that one way always looks cheapest."""
    estimate = Costs.of

    def bent(*arguments):
        costs = estimate(*arguments)
        if way == "scan":
            costs.walk[:], costs.residual[:] = 1e9, 1e9
        if way == "walk":
            costs.walk[:] = 0
        if way == "refine":
            costs.walk[:], costs.residual[:], costs.refine[:] = 1e9, -1e9, 0
        return costs

    monkeypatch.setattr(Costs, "of", bent)
    monkeypatch.setattr(detection, "_threads_for", lambda _: 2)


@pytest.mark.parametrize("way", ["walk", "refine", "scan"])
@pytest.mark.parametrize("seed", range(12))
def test_each_way_finds_the_broken_rules(way, seed, monkeypatch):
    table = RandomTable(seed, rows=160, columns=6)
    rules = list({rule for stop in (4, 20, 160) for rule in discover(table.arrow(0, stop))})
    force(way, monkeypatch)
    delta = Delta.arranged({c: c in table.ordered for c in table.columns}, table.arrow(90))
    trie = Trie.of(delta.rows.space.masks(rules))

    among_new = detection.detect(trie, delta.rows, None).broken
    with_old = detection.detect(trie, delta.rows, delta.encode(table.arrow(0, 90))).broken

    whole = table.naive()
    new = [(t >= 90) + (s >= 90) for t in range(160) for s in range(160) if t != s]
    for number, rule in enumerate(rules):
        (plain,) = naive.read([rule])
        kinds = {new[pair] for pair in set.intersection(*(whole.pairs_of[p] for p in plain))}
        assert (among_new[number], with_old[number]) == (2 in kinds, 1 in kinds), rule


@pytest.mark.parametrize("way", ["walk", "refine", "scan"])
@pytest.mark.parametrize("columns", [6, 40])
def test_each_breaking_evidence_comes_with_a_pair_that_has_it(way, columns, monkeypatch):
    table = fd_table(400, columns)
    rules = list(discover(table[:20], 2))
    force(way, monkeypatch)
    ordered = {field.name: is_ordered(field.type) for field in table.schema}
    whole = Delta.arranged(ordered, table).rows
    new = replace(whole, codes=whole.codes[:, 100:].copy(), ids=lambda rows: rows + 100)
    trie = Trie.of(whole.space.masks(rules))
    for old in (None, whole.codes[:, :100].copy()):
        with witnesses.recording() as recorded:
            found = detection.detect(trie, new, old, old_ids=lambda rows: rows)
        (pairs,) = recorded
        t, s = (whole.codes[:, pairs.ids[:, side]].T for side in (0, 1))
        seen = np.where(t == s, 2, np.where(whole.space.is_ordered, np.where(t < s, 1, 4), 5))
        assert np.array_equal(canonical(seen.astype(np.uint8)), found.evidence)


def test_contexts_to_scan_are_taken_in_turns_when_their_queue_is_full(monkeypatch):
    table = tax_like(6000)
    rules = discover(table[:3000], None)
    monkeypatch.setattr(scan, "_QUEUED_TILES", 1)
    assert maintain(rules, table[:3000], table[3000:], "complete", None).rules == discover(
        table, None
    )


def test_rules_made_in_bulk_are_those_made_one_by_one():
    table = tax_like(300).rename_columns(
        [f"{name}\n{name[::-1]}é" for name in tax_like(1).schema.names]
    )
    for rule in discover(table):
        assert rule == Rule(rule.predicates)


@pytest.mark.parametrize("way", ["walk", "refine"])
def test_guided_search_equals_scanning_every_pair(way, monkeypatch):
    table = tax_like(1500)
    with monkeypatch.context() as patch:
        force("scan", patch)
        wanted = discover(table)
    force(way, monkeypatch)
    assert maintain(discover(table[:300]), table[:300], table[300:]).rules == wanted


def test_more_evidence_than_fits_is_taken_in_rounds(monkeypatch):
    table = pa.table({f"c{n}": np.random.default_rng(n).integers(3, size=380) for n in range(10)})
    table = table.append_column("sum", [np.add(table["c0"], table["c1"])])
    wanted = discover(table)
    monkeypatch.setattr(detection, "_EVIDENCE_BYTES", 1)
    assert discover(table) == wanted
    assert Rule.parse("fd(c0, c1 -> sum)") in wanted


def test_the_trie_prunes_and_says_how_much():
    history, delta = tax_like(30_000), tax_like(1000, start=30_000)
    assert maintain(discover(history), history, delta).pruned_share > 0.99


def test_groups_are_categorical_first_then_the_most_discriminating():
    ordered = {"salary": True, "gender": False, "rate": True, "zip": False, "state": False}
    space = Delta.arranged(ordered, tax_like(2000)).rows.space
    assert space.columns == ("zip", "state", "gender", "rate", "salary")


def test_400_columns():
    table = fd_table(1200, 400)
    rules = discover(table[:1000])
    assert maintain(rules, table[:1000], table[1000:]).rules == discover(table) != rules


def test_limits_name_the_option_to_change(monkeypatch):
    with pytest.raises(LimitError, match=r"1,001 columns.*exclude_columns"):
        discover(fd_table(5, 1001))
    monkeypatch.setattr(repair, "MAX_RULES", 50)
    with pytest.raises(LimitError, match="Lower max_predicates"):
        discover(tax_like(300))
