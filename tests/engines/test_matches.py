"""`Load.count_matches`, against plain counting."""

import random
from itertools import permutations

import pytest

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines import Request, open_scan
from evidc_airflow.engines.sql import matches as queries
from tests.engines.random_rules import COLUMNS, fill, random_rows

MATCHES = [
    Match(("id",)),
    Match(("id", "a"), ("b",)),
    Match(tuple(COLUMNS)),
    Match((), ("x",)),
    *(Match((x,), (y,)) for x, y in permutations(COLUMNS, 2)),
    *(Match(pair) for pair in permutations(COLUMNS, 2)),
]


def assert_counts_are_plain(site, engine):
    site.create({"id": "INTEGER", **COLUMNS, "day": "INTEGER"})
    rows = random_rows(random.Random(1), 330)
    old = [row | {"day": 1} for row in rows[:300]]
    new = [row | {"day": 2} for row in [*rows[300:], *rows[:3], rows[-1]]]
    fill(site, old)
    settings = Settings(table="sales", cursor="day")
    with open_scan(engine, Request(site.warehouse, settings, None)) as scan:
        scan.load.search(None)
        checked = scan.remember(RuleSet())
    late = [old[7], old[8] | {"id": 999}]
    fill(site, new + late)

    with open_scan(engine, Request(site.warehouse, settings, checked)) as scan:
        scan.load.search(None)
        found, delta = scan.load.count_matches(MATCHES), scan.load.delta.to_pylist()
    assert len(delta) == len(new + late)
    for (same, filled), counts in zip(MATCHES, found, strict=True):
        usable = [row for row in old if all(row[name] is not None for name in filled)]
        wanted = [sum(all(t[name] == s[name] for name in same) for s in usable) for t in delta]
        assert counts.tolist() == wanted, (same, filled)


def test_the_warehouse_counts_matches(site):
    assert_counts_are_plain(site, "sql")


@pytest.mark.on("duckdb")
def test_so_it_does_on_more_columns_than_one_query_takes(site, monkeypatch):
    monkeypatch.setattr(queries, "_MAX_KEYS", 3)
    assert_counts_are_plain(site, "sql")


@pytest.mark.on("sqlite")
def test_the_worker_counts_matches(site):
    assert_counts_are_plain(site, "local")
