"""Approximate discovery, against counting the pairs of every possible rule in plain Python."""

import random
from fractions import Fraction
from itertools import combinations, permutations, product

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core import Rule, discover, violations
from evidc_airflow.core.search import approximate, evidence_set, repair
from evidc_airflow.errors import LimitError, UsageError
from tests.benchmarks.tables import fd_table, tax_like
from tests.naive_language import COMPARE

WEAKER = {"=": ["<=", ">="], "<": ["<=", "!="], ">": [">=", "!="]}


def naive_rules(columns, max_error, bound):
    """Names that start with `n` are ordered."""
    pairs_of = {
        (name, op): {
            (t, s)
            for (t, a), (s, b) in permutations(enumerate(values), 2)
            if a is not None and b is not None and COMPARE[op](a, b)
        }
        for name, values in columns.items()
        for op in (COMPARE if name[0] == "n" else ("=", "!="))
    }
    rows = len(next(iter(columns.values())))
    allowed = Fraction(str(max_error)) * rows * (rows - 1)

    def holds(rule):
        return bool(rule) and len(set.intersection(*(pairs_of[p] for p in rule))) <= allowed

    def weakenings(rule):
        for name, op in rule:
            yield (rest := rule - {(name, op)})
            yield from (rest | {(name, w)} for w in WEAKER.get(op, ()) if (name, w) in pairs_of)

    every_rule = (
        set(rule)
        for size in range(1, bound + 1)
        for names in combinations(columns, size)
        for rule in product(*([p for p in pairs_of if p[0] == name] for name in names))
    )
    return {
        Rule.parse(f"not({' and '.join(f't.{name} {op} s.{name}' for name, op in rule)})")
        for rule in every_rule
        if holds(rule) and not any(map(holds, weakenings(rule)))
    }


def random_columns(rng, rows, count):
    columns, values = {}, [0] * rows
    for number in range(count):
        size, noise = rng.choice([1, 2, 3, 5, 100]), rng.choice([0.1, 1, 1])
        values = [rng.randrange(size) if rng.random() < noise else v // 2 for v in values]
        kind, gaps = rng.choice([int, str]), rng.choice([0, 0, 0.2])
        name = f"{'n' if kind is int else 'c'}{number}"
        columns[name] = [None if rng.random() < gaps else kind(v) for v in values]
    return columns


def arrow(columns):
    types = {"n": pa.int64(), "c": pa.string()}
    return pa.table({name: pa.array(values, types[name[0]]) for name, values in columns.items()})


@pytest.mark.parametrize("seed", range(150))
def test_the_rules_are_those_of_counting_every_pair(seed):
    rng = random.Random(seed)
    columns = random_columns(rng, rng.randint(2, 30), rng.randint(1, 5))
    max_error, bound = rng.choice([0.001, 0.01, 0.03, 0.1, 0.3, 0.9]), rng.choice([1, 2, 3, None])
    found = discover(arrow(columns), bound, max_error=max_error)
    assert found == naive_rules(columns, max_error, bound or 5)


@pytest.mark.parametrize("count", [18, 30])
def test_wide_tables(count):
    columns = random_columns(random.Random(count), 20, count)
    assert discover(arrow(columns), 2, max_error=0.02) == naive_rules(columns, 0.02, 2)


def test_counts_survive_a_full_hash_table(monkeypatch):
    table = tax_like(2500)
    wanted = discover(table, 3, max_error=0.001)
    monkeypatch.setattr(evidence_set, "_MAX_UNHASHED", 0)
    monkeypatch.setattr(evidence_set, "_MAX_BITS", 11)
    monkeypatch.setattr(evidence_set, "_MIN_BITS", 11)
    assert discover(table, 3, max_error=0.001) == wanted
    for rule in sorted(wanted, key=str)[::40]:
        assert len(violations(rule, table)) <= 0.001 * 2500 * 2499


def test_a_share_that_is_met_exactly_holds():
    values = [0] * 7 + [1] * 6 + [2] * 6 + [3] * 6  # 132 of 600 ordered pairs are equal.
    table, key = pa.table({"c": list(map(str, values))}), Rule.parse("unique(c)")
    assert key in discover(table, max_error=0.22)
    assert key in discover(table, max_error=np.float64(132 / 600))
    assert key in discover(table, max_error=np.float32(0.25))
    assert key not in discover(table, max_error=0.2199)


def test_tables_with_no_pair_or_no_column():
    assert discover(tax_like(1), max_error=0.5) == discover(tax_like(1))
    assert discover(pa.table({"a": [[1], [2], [3]]}), max_error=0.5) == frozenset()


@pytest.mark.parametrize("value", [-0.1, 1, 5, float("nan"), "0.1", None, True])
def test_a_value_that_is_no_share_is_refused(value):
    with pytest.raises(UsageError, match=r"max_error is .* such as 0.01"):
        discover(tax_like(5), max_error=value)


def test_limits_name_a_remedy(monkeypatch):
    with pytest.raises(LimitError, match=r"2,000,001 rows.*sample"):
        discover(pa.table({"a": np.zeros(2_000_001)}), max_error=0.01)
    monkeypatch.setattr(repair, "MAX_RULES", 5)
    with pytest.raises(LimitError, match="Lower max_predicates"):
        discover(tax_like(300), max_error=0.01)
    monkeypatch.setattr(approximate, "MAX_EVIDENCE_BYTES", 1000)
    with pytest.raises(LimitError, match="fewer columns"):
        discover(fd_table(300, 100), 1, max_error=0.01)
