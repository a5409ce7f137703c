"""Which discovered rules may fail a load."""

import random

import pytest

from tests import datasets
from tests.benchmarks import trust
from tests.core.shop import ZIP_CITY, Shop, blamed, events, ids

needs_data = pytest.mark.skipif(not datasets.FOLDER.is_dir(), reason=datasets.MISSING)


def test_a_rule_is_promoted_as_evidence_grows_and_demoted_when_it_goes():
    shop = Shop(rows=12).started()
    assert shop.tier(ZIP_CITY) == "candidate"
    assert events(shop.check(shop.rows(300)), ZIP_CITY) == ["promoted"]
    del shop.history[12:]
    assert events(shop.check([], shrunk=True, accept="repair"), ZIP_CITY) == ["demoted"]


def test_candidates_break_silently_unless_every_rule_gates():
    shop = Shop(rows=40).started()
    delta = shop.rows(200)
    shop.set(fail_on="any")
    assert shop.check(delta).status == "failed"
    shop.set(fail_on="trusted")
    outcome = shop.check(delta)
    assert (outcome.status, outcome.findings) == ("passed", ())
    assert outcome.invalidated


def test_a_table_too_small_to_learn_from_waits_but_declared_rules_gate():
    shop = Shop(rows=2, rules=["unique(id)"])
    assert (shop.check(shop.first).status, shop.rule_set.learned) == ("passed", False)
    assert shop.check(shop.rows(1, id=0)).status == "failed"
    assert shop.check(shop.rows(200)).status == "baseline"
    assert shop.tier(ZIP_CITY) == "trusted"


@pytest.mark.parametrize(
    ("value", "fails"),
    [
        (lambda n: n + 1000, True),
        (lambda n: f"ORD-{n}", True),
        (lambda n: f"{random.Random(n).getrandbits(128):x}", True),
        (lambda n: random.Random(n).getrandbits(62), True),
        (lambda n: random.Random(n).random(), False),
        (lambda n: random.Random(n).randrange(10**6), False),
        (lambda n: f"a comment of {random.Random(n).getrandbits(30)} words", False),
        (lambda n: f"2026-01-01 00:{n // 60:02}:{n % 60:02}", False),
    ],
)
def test_identifiers_are_keys_and_values_unique_by_luck_are_not(value, fails):
    shop = Shop(rows=300, extra=lambda n, load: {"x": value(n)}).started()
    assert shop.tier("unique(x)")
    outcome = shop.check(shop.rows(99) + shop.rows(1, x=value(7)))
    assert (outcome.status == "failed") == fails


def test_the_named_key_is_trusted_in_a_small_table():
    assert Shop(rows=20).started().tier("unique(id)") == "candidate"
    assert Shop(rows=20, key=("id",)).started().tier("unique(id)") == "trusted"


def test_a_constant_catches_a_typo_but_may_move_on():
    shop = Shop(extra=lambda n, load: {"source": "shop", "year": 2026}).started()
    typo = shop.rows(1, source="sh0p")
    assert blamed(shop.check(shop.rows(30) + typo)) == ids(typo)
    assert shop.check(shop.rows(30) + shop.rows(1, year=2027)).status == "passed"
    assert shop.check(shop.rows(30, source="web")).status == "passed"


def test_columns_that_move_with_time_gate_neither_by_order_nor_as_calendar_parts():
    def calendar(n, load):
        return {"load": n // 30, "day": n // 30 % 28, "slot": n % 30}

    shop = Shop(extra=calendar).started()
    assert shop.tier("unique(day, slot)") == "candidate"
    assert shop.tier("not(t.day > s.day and t.id <= s.id)") == "candidate"
    assert shop.check(shop.rows(600)).status == "passed"


def test_rules_that_nulls_make_vacuous_are_not_trusted():
    shop = Shop(
        extra=lambda n, load: {"note": "x" if n < 2 else None, "gift": n if n % 50 == 9 else None}
    ).started()
    sparse = [e for e in shop.rule_set.entries if {"note", "gift"} & set(e.rule.columns)]
    sparse = [entry for entry in sparse if not entry.is_measured]
    assert {entry.tier for entry in sparse} == {"candidate"}


def test_the_cursor_takes_part_only_as_a_key():
    shop = Shop(extra=lambda n, load: {"load": n}).started()
    rules = [str(e.rule) for e in shop.rule_set.entries if "load" in e.rule.columns]
    assert rules == ["not(t.load = s.load)", "timely(load)"]
    assert shop.check(shop.rows(1, load=5)).status == "failed"


def test_a_load_run_twice_is_caught_with_no_key_and_an_empty_column():
    shop = Shop(extra=lambda n, load: {"amount": n // 3 + 0.5, "line": n % 3 * 0.1, "empty": None})
    shop.set(columns=("zip", "amount", "line", "empty"))
    shop.started()
    again = [row | {"load": 1, "id": -row["id"]} for row in shop.history[-20:]]
    assert blamed(shop.check(again)) == ids(again)


@needs_data
@pytest.mark.parametrize("name", ["tax", "airport", "adult", "hospital"])
def test_clean_loads_of_real_tables_pass(name):
    assert trust.clean_loads(name, [100]) == ([], 20)


@needs_data
def test_reference_rules_are_trusted_and_typos_are_blamed():
    assert trust.reference_rules_implied(100) >= 16
    precision, recall, *_ = trust.hospital_blame(100)
    assert precision >= 0.98
    assert recall >= 0.97
