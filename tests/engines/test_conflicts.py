"""The queries behind detection, against the naive verifier."""

import random
from contextlib import contextmanager

import pytest

from evidc_airflow.core.load.partners import value_hashes
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines.sql import conflicts
from evidc_airflow.engines.sql.checks import plan
from evidc_airflow.warehouse.rows import Table
from evidc_airflow.warehouse.source import open_source
from tests import naive
from tests.engines.random_rules import COLUMNS, fill, random_rows, random_rule

pytestmark = pytest.mark.usefixtures("cramped")
FIRST_NEW = 30
# The deep trees that random rules seldom need.
DEEP = [
    "not(t.a < s.a and t.b > s.b and t.x <= s.x)",
    "not(t.a != s.a and t.b != s.b and t.x > s.x and t.id > s.id)",
    "not(t.a <= s.b and t.b >= s.a)",
    "not(t.a = s.a and t.x <= s.x)",
]


@contextmanager
def opened(site):
    settings = Settings(table="sales", key=("id",), where=f"id >= {FIRST_NEW}")
    with open_source(site.warehouse, settings, None) as source:
        table = Table(source)
        with table.syntax.prepared():
            yield table


@pytest.fixture
def case(site):
    chance = random.Random(site.dialect)
    rows = random_rows(chance, FIRST_NEW + 20)
    site.create({"id": "INTEGER", **COLUMNS})
    fill(site, rows)
    rules = map(Rule.parse, DEEP + [random_rule(chance) for _ in range(14)])
    with opened(site) as table:
        yield table, rows, [rule for rule in rules if not rule.is_on_one_row]


def ids(fetched):
    return fetched.rows["id"].to_pylist()


def across(rule, rows):
    """The conflicts as pairs of a new row and an old one."""
    pairs = (sorted(pair) for pair in naive.breaks(rule, rows))
    return {(new, old) for old, new in pairs if old < FIRST_NEW <= new}


def evidence(rows, new, old):
    ways = ((rows[new][name], rows[old][name]) for name in "abx")
    return tuple(None if None in (t, s) else (t > s) - (t < s) for t, s in ways)


def test_offenders_are_the_rows_in_a_conflict_and_no_others(case):
    table, rows, rules = case
    for rule in rules:
        found = [conflicts.offenders(c, table.all, 10**6) for c in plan([rule], within=True)]
        assert all(part.is_all and len(set(ids(part.rows))) == len(part.rows) for part in found)
        wanted = {row for pair in naive.breaks(rule, rows) for row in pair}
        assert {row for part in found for row in ids(part.rows)} == wanted, rule


def test_each_new_row_gets_a_partner_that_is_not_waived(case):
    table, rows, rules = case
    delta, history = table.fresh.fetch(), table.settled.fetch()
    for rule in rules[::2]:
        hashes = dict(zip(ids(history), value_hashes(rule, history.rows).tolist(), strict=True))
        waived = [hashes[old] for old in range(0, FIRST_NEW, 3)]
        pairs = {(new, old) for new, old in across(rule, rows) if hashes[old] not in waived}
        found = conflicts.partners(rule, waived, delta, table.fresh, table.settled, table.nothing)
        assert {n for n, old in pairs if old in ids(found)} == {n for n, _ in pairs}, rule


def test_witnesses_give_each_new_row_all_its_evidence(case):
    table, rows, _ = case
    space = Space(("a", "b", "x"), (True,) * 3)
    texts = ["fd(a -> b)", "od(a -> x)", "not(t.a = s.a and t.x > s.x)", "unique(a)", DEEP[0]]
    checks = plan(map(Rule.parse, texts))
    assert sorted(len(check.rules) for check in checks) == [1, 1, 3]
    for check in checks:
        found = conflicts.witnesses(check, table.fresh, table.settled, space, 10**6)
        pairs = {pair for rule in check.rules for pair in across(rule, rows)}
        assert found.is_all and set(ids(found.rows)) <= {old for _, old in pairs}
        seen = {(new, evidence(rows, new, old)) for new, old in pairs if old in ids(found.rows)}
        assert seen == {(new, evidence(rows, new, old)) for new, old in pairs}
        assert not conflicts.witnesses(check, table.fresh, table.settled, space, 2).is_all
