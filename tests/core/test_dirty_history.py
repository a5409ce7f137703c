"""Pair rules that nearly hold, blame by majority, and staying armed."""

import random
from collections import Counter

import pyarrow as pa
import pytest

from evidc_airflow.core import Rule
from evidc_airflow.core.checks import CHECKS
from evidc_airflow.core.judge import replay
from evidc_airflow.core.judge.loads.cutting import cut as cut_loads
from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.settings import Settings
from tests import datasets
from tests.benchmarks import trust
from tests.core.shop import ZIP_CITY, Shop, blamed, events, ids
from tests.core.store import Store, with_

needs_data = pytest.mark.skipif(not datasets.FOLDER.is_dir(), reason=datasets.MISSING)
FEE = "od(kg -> fee)"
DIRT = {
    "fd(zip -> city)": lambda every: with_(
        "city", lambda c: "Exeter" if c < "E" else "Dundee", every
    ),
    FEE: lambda every: with_("fee", lambda fee: 0 if fee > 7 else 14, every),
    "unique(id)": lambda every: with_("id", lambda id_: max(id_ - 40, 1), every),
}


@pytest.mark.parametrize("rule", DIRT)
def test_a_rule_with_a_few_exceptions_names_a_few_and_fails_many(rule):
    spoilt = []

    def spoil(rows):
        dirty = rows[:50] + DIRT[rule](100)(rows[50:])
        spoilt.extend(dirty[50::100])
        return dirty

    store = Store(spoil=spoil, learn=["pairs"])
    assert store.tier(rule) == "trusted"
    assert all(finding.is_earlier for finding in store.baseline.findings)
    assert blamed(store.baseline) == ids(spoilt)
    rows = DIRT[rule](75)(store.next_day())
    outcome = store.check(rows)
    assert (outcome.status, blamed(outcome)) == ("passed", ids(rows[::75]))
    outcome = store.check(DIRT[rule](7)(store.next_day()))
    assert outcome.status == "failed"
    assert Rule.parse(rule) in outcome.findings[0].rules


@pytest.mark.parametrize("depends", [True, False])
def test_a_default_value_in_most_rows_does_not_make_a_dependency(depends):
    draw = random.Random(0)

    def row(number):
        town = 0 if draw.random() < 0.9 else draw.randrange(1, 3000)
        code = town % 200 if town == 0 or (depends and number % 50) else draw.randrange(1, 200)
        return {"id": number, "town": f"town {town}", "code": f"code {code}"}

    table = pa.Table.from_pylist(list(map(row, range(22_000))))
    settings = Settings(table="t", columns=tuple(table.column_names), learn=["pairs"])
    baseline, load = replay(table, [20_000, len(table)], settings)
    rules = {entry.rule for entry in baseline.rule_set.entries}
    assert (Rule.parse("fd(town -> code)") in rules) == depends
    assert load.status == "passed"
    assert depends or not load.findings


@pytest.mark.parametrize("rule", DIRT)
def test_after_an_accepted_exception_the_rule_still_catches_a_wide_break(rule):
    store = Store(learn=["pairs"])
    accepted = store.check(DIRT[rule](1000)(store.next_day()), accept="repair")
    assert accepted.status == "accepted"
    assert any(event.event == "invalidated" for event in accepted.events)
    store.pass_days(1)
    store.pass_days(1, DIRT[rule](1000))
    assert store.check(DIRT[rule](7)(store.next_day())).status == "failed"


def test_a_rule_that_was_simply_wrong_goes():
    shop = Shop(learn=["pairs"]).started()

    def moved():
        return [row | {"city": f"city {row['id'] % 13}"} for row in shop.rows(200)]

    assert shop.check(moved(), accept="repair").status == "accepted"
    outcome = shop.check(moved())
    assert (outcome.status, events(outcome, ZIP_CITY)) == ("passed", ["invalidated"])
    assert shop.tier(ZIP_CITY) is None


def test_one_wrong_old_row_is_blamed_and_not_the_many_right_new_ones():
    shop = Shop()
    old = shop.rows(1, zip=31, city="typo")
    shop.check(shop.first + old)
    outcome = shop.check(shop.rows(54, zip=31) + shop.rows(200))
    assert (outcome.status, blamed(outcome)) == ("passed", ids(old))
    assert all(finding.is_earlier for finding in outcome.findings if finding.blamed_rows)
    assert shop.tier(ZIP_CITY) == "trusted"


def test_the_same_holds_for_an_order():
    def spoil(rows):
        return [rows[0] | {"kg": 60, "fee": 999}, *rows[1:]]

    store = Store(spoil=spoil, learn=["pairs"])
    heavy = [row | {"kg": 61 + n, "fee": 14 + n} for n, row in enumerate(store.next_day(54))]
    outcome = store.check(heavy)
    assert (outcome.status, blamed(outcome)) == ("passed", {1})


@pytest.mark.parametrize("is_dirty", [False, True])
def test_float_noise_is_no_fault(is_dirty):
    def priced(n, load):
        return {"item": n % 30, "price": (n % 30) / 10 if n % 151 or not is_dirty else 9.5}

    shop = Shop(extra=priced).started()
    assert shop.tier("fd(item -> price)") == "trusted"
    for _ in range(2):
        computed = [row | {"price": row["item"] * 0.1} for row in shop.rows(90)]
        assert any(row["price"] != row["item"] / 10 for row in computed)
        outcome = shop.check(computed)
        assert (outcome.status, outcome.findings) == ("passed", ())
    assert (
        shop.check([row | {"price": row["price"] + 0.1} for row in shop.rows(90)]).status
        == "failed"
    )


def test_columns_never_filled_together_and_rare_values_give_no_trusted_rule():
    draw = random.Random(1)

    def extra(n, load):
        sparse = (
            {"a": draw.randrange(50), "b": None} if n % 2 else {"a": None, "b": draw.randrange(50)}
        )
        return sparse | {"babies": int(n % 100 == 3), "refunds": n % 7 * (n % 100 == 8)}

    shop = Shop(rows=2000, extra=extra).started()
    exact = [entry for entry in shop.rule_set.entries if not (entry.is_measured or entry.role)]
    for pair in ({"a", "b"}, {"babies", "refunds"}):
        assert {entry.tier for entry in exact if pair <= set(entry.rule.columns)} == {"candidate"}


def test_a_rule_is_not_trusted_again_under_another_name_of_its_column():
    shop = Shop(extra=lambda n, load: {"shop": n % 20, "name": f"shop {n % 20}", "area": n % 4})
    shop.started()
    for rule in ("fd(shop -> area)", "fd(shop -> name)", "fd(name -> shop)"):
        assert shop.tier(rule) == "trusted"
    assert shop.tier("fd(name -> area)") == "candidate"


@pytest.mark.parametrize("seed", range(30))
def test_the_minority_is_that_of_a_plain_count(seed):
    draw = random.Random(seed)
    rows = [
        {"x": draw.choice([None, *range(6)]), "y": draw.choice([None, "a", "a", "a", "b", "c"])}
        for _ in range(60)
    ]
    table, cut = pa.Table.from_pylist(rows), draw.randrange(50)
    load = StreamedLoad(table.schema, table[cut:], [table[:cut]].copy)
    settings, rule = Settings(table="t", columns=("x", "y")), Rule.parse("fd(x -> y)")
    new = RunRows(load, cut_loads(load, Timeline(), settings, cut, None), settings, {}, None)

    def offends(row):
        def votes(some):
            return [r["y"] for r in some if r["x"] == row["x"] and r["y"] is not None]

        if None in row.values():
            return False
        old, everyone = Counter(votes(rows[:cut])), Counter(votes(rows))
        old_lead, lead = (2 * count[row["y"]] - count.total() for count in (old, everyone))
        if old_lead < 0 and old.total() - old[row["y"]] > 3:
            return True
        return (lead, old_lead, votes(rows[cut:])[0] == row["y"]) < (0, 0, True)

    assert CHECKS["fd"].minority(rule, new.loads)[0].tolist() == list(map(offends, rows[cut:]))


@needs_data
def test_typos_are_named_although_the_history_has_them_too():
    precision, recall, _, passed = trust.hospital_blame(100, is_history_dirty=True)
    assert (precision >= 0.95, recall >= 0.85, passed) == (True, True, True)
