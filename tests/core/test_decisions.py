"""Accepting, declaring, pinning, muting and rediscovering."""

import random

import pyarrow as pa
import pytest

from evidc_airflow.core import discover
from evidc_airflow.core.judge import editor
from evidc_airflow.core.rules import declare
from evidc_airflow.errors import RuleError, UsageError
from tests.core.shop import ZIP_CITY, Shop, blamed, events, ids


@pytest.fixture
def shop():
    return Shop().started()


def typo(shop, city="typo"):
    return shop.rows(1, zip=3, city=city)


def equals_rediscovery(shop):
    table = pa.Table.from_pylist(shop.history).select(shop.settings.columns)
    return {entry.rule for entry in shop.rule_set.entries if entry.learned} == discover(table)


def test_accepting_adopts_the_repairs(shop):
    bad = typo(shop)
    proposed = shop.check(bad)
    accepted = shop.check(bad, accept="repair")
    assert (proposed.status, accepted.status) == ("failed", "accepted")
    assert proposed.events == accepted.events[: len(proposed.events)]
    assert any(event.parent == ZIP_CITY for event in accepted.events)
    assert events(accepted, ZIP_CITY) == ["invalidated", "discovered"]
    assert equals_rediscovery(shop)
    assert shop.check(shop.rows(50)).status == "passed"


def test_a_kept_rule_forgives_the_accepted_row_and_no_other(shop):
    outcome = shop.check(typo(shop), accept="keep")
    assert (outcome.status, events(outcome, ZIP_CITY)) == ("accepted", ["kept"])
    assert not any(event.parent == ZIP_CITY for event in outcome.events)
    assert shop.check(shop.rows(5, zip=3)).status == "passed"
    for again in (typo(shop), typo(shop, "another")):
        assert blamed(shop.check(shop.rows(5, zip=3) + again)) == ids(again)


def test_a_kept_key_still_catches_another_copy(shop):
    assert shop.check(shop.rows(2, id=5000), accept="keep").status == "accepted"
    assert shop.check(shop.rows(5)).status == "passed"
    assert shop.check(shop.rows(1, id=5000)).status == "failed"


def test_a_kept_rule_can_be_repaired_later(shop):
    shop.check(typo(shop), accept="keep")
    outcome = shop.check(typo(shop, "another"), accept="repair")
    assert events(outcome, ZIP_CITY) == ["invalidated", "discovered"]
    assert equals_rediscovery(shop)
    assert not shop.rule_set.waivers


@pytest.mark.parametrize(("accept", "told"), [("repair", ["restored"]), ("keep", [])])
def test_a_rule_holds_again_once_the_bad_row_is_deleted(shop, accept, told):
    shop.check(typo(shop), accept=accept)
    shop.history.pop()
    assert events(shop.check([], shrunk=True), ZIP_CITY) == told
    assert shop.tier(ZIP_CITY) == "trusted"
    assert equals_rediscovery(shop)


def test_past_the_limit_of_waivers_there_is_a_warning(shop, monkeypatch, caplog):
    monkeypatch.setattr(editor, "MAX_WAIVERS", 1)
    shop.check(typo(shop) + typo(shop, "another"), accept="keep")
    assert sum(map(len, shop.rule_set.waivers.values())) == 1
    assert "Over 1 accepted values" in caplog.text


def test_a_declared_rule_is_never_repaired_away():
    shop = Shop(rules=[ZIP_CITY]).started()
    assert events(shop.check(typo(shop)), ZIP_CITY) == ["invalidated"]
    assert events(shop.check(typo(shop), accept="repair"), ZIP_CITY) == ["kept"]
    assert shop.tier(ZIP_CITY) == "declared"
    assert shop.check(shop.rows(5, zip=3)).status == "passed"
    assert shop.check(typo(shop)).status == "failed"

    shop.set(rules=())
    assert events(shop.check([]), ZIP_CITY) == ["dropped", "discovered"]  # as one that nearly holds
    assert equals_rediscovery(shop)


@pytest.mark.parametrize("at_first", [True, False])
def test_a_declared_rule_that_history_breaks_gates_new_rows_only(at_first):
    shop = Shop(rules=[ZIP_CITY] * at_first)
    bad = typo(shop)
    outcome = shop.check(bad + shop.first)
    if not at_first:
        shop.set(rules=declare([ZIP_CITY]))
        outcome = shop.check(shop.rows(5, zip=3))
    assert (outcome.status, blamed(outcome)) == ("baseline" if at_first else "passed", ids(bad))
    assert events(outcome, ZIP_CITY) == ["declared", "preexisting"]
    assert shop.check(shop.rows(5, zip=3)).status == "passed"
    assert shop.check(typo(shop)).status == "failed"


@pytest.mark.parametrize(
    ("fail_on", "severity", "declared", "trusted"),
    [
        ("trusted", "fail", "failed", "failed"),
        ("trusted", "warn", "passed", "failed"),
        ("declared", "fail", "failed", "passed"),
        ("never", "fail", "passed", "passed"),
    ],
)
def test_what_does_not_fail_still_warns(fail_on, severity, declared, trusted):
    shop = Shop(
        rules=[{"rule": "not(t.amount < 0)", "severity": severity}], fail_on=fail_on
    ).started()
    for rows, status in ((shop.rows(1, amount=-1), declared), (typo(shop), trusted)):
        outcome = shop.check(rows)
        assert (outcome.status, blamed(outcome)) == (status, ids(rows))


def test_pinning_makes_a_rule_declared_until_it_is_unpinned(shop):
    shop.set(fail_on="declared")
    assert events(shop.check([], pin=(ZIP_CITY.id,)), ZIP_CITY) == ["pinned"]
    assert shop.check(typo(shop)).status == "failed"
    shop.check([], unpin=("fd(zip -> city)",))
    assert shop.tier(ZIP_CITY) == "trusted"


def test_a_muted_rule_is_silent_until_it_is_unmuted(shop):
    assert events(shop.check([], mute=("unique(id)",)), "unique(id)") == ["muted"]
    assert shop.check(shop.rows(1, id=1), unmute=("unique(id)",)).status == "failed"
    outcome = shop.check(shop.rows(1, id=1))
    assert (outcome.status, outcome.findings) == ("passed", ())


def test_an_order_for_an_unknown_rule_is_refused(shop):
    with pytest.raises(UsageError, match=f'Did you mean "{ZIP_CITY.id}"'):
        shop.check([], pin=(ZIP_CITY.id[:-1],))


def test_rediscovery_starts_afresh_but_declared_rules_gate():
    shop = Shop(rules=["unique(id)"]).started()
    shop.check(shop.rows(1, zip=4, state="typo"), accept="keep")
    assert shop.check(shop.rows(1, id=1), rediscover=True).status == "failed"
    outcome = shop.check(typo(shop), rediscover=True)
    assert outcome.status == "baseline"
    assert "rediscovered" in [event.event for event in outcome.events]
    assert equals_rediscovery(shop)


def test_a_pinned_rule_on_a_column_that_has_gone_is_an_error(shop):
    shop.check([], pin=(ZIP_CITY.id,))
    for row in shop.history:
        del row["city"]
    shop.set(columns=("id", "zip", "state", "amount"))
    with pytest.raises(RuleError, match=f"unpin {ZIP_CITY.id}"):
        shop.check([])
    assert shop.check([], unpin=(ZIP_CITY.id,)).status == "passed"
    assert equals_rediscovery(shop)


@pytest.mark.parametrize("seed", range(12))
def test_the_events_always_add_up_to_the_book(seed):
    draw, shop, in_force = random.Random(seed), Shop(rows=150), {}
    outcome = shop.check(shop.first)
    for _ in range(20):
        if outcome.status != "failed":
            for event in filter(lambda event: event.rule, outcome.events):
                arrives = event.event in ("discovered", "repaired")
                assert event.event in ("declared", "restored") or arrives != (
                    event.rule in in_force
                )
                in_force[event.rule] = event.tier
                if event.event in ("invalidated", "dropped"):
                    del in_force[event.rule]
            assert in_force == {entry.rule: entry.tier for entry in shop.rule_set.entries}
            if not any(entry.kept for entry in shop.rule_set.entries):
                assert equals_rediscovery(shop)
            shrunk = False
        if draw.random() < 0.2:
            shop.history, shrunk = draw.sample(shop.history, len(shop.history) * 2 // 3), True
        if draw.random() < 0.3:
            shop.set(
                rules=declare(
                    draw.sample([ZIP_CITY, "unique(id)", "unique(id, zip)"], draw.randint(0, 2))
                ),
                columns=(
                    "id",
                    "zip",
                    "city",
                    *draw.sample(["state", "amount"], draw.randint(0, 2)),
                ),
            )
        orders = {
            "accept": draw.choice([None, "keep", "repair"]),
            "rediscover": draw.random() < 0.1,
        }
        if draw.random() < 0.3:
            lasting = [
                e.rule.id
                for e in shop.rule_set.entries
                if {"id", "zip", "city"} >= set(e.rule.columns)
            ]
            orders[draw.choice(["pin", "unpin", "mute", "unmute"])] = draw.sample(
                lasting, min(2, len(lasting))
            )
        bad = draw.choice([[], [], typo(shop), shop.rows(1, id=3)])
        outcome = shop.check(shop.rows(20) + bad, shrunk, **orders)


def test_an_emptied_table_keeps_its_rules_for_the_reload(shop):
    rows, shop.history = shop.history, []
    assert shop.check(shop.rows(1), shrunk=True).events == ()
    bad = typo(shop)
    assert blamed(shop.check(rows + bad)) == ids(bad)
    assert shop.check(rows[:30]).status == "passed"
    assert equals_rediscovery(shop)


def test_rediscovery_of_a_table_too_small_for_it_waits_for_a_new_baseline(shop):
    shop.history = []
    assert shop.check(shop.rows(1), shrunk=True, rediscover=True).status == "passed"
    assert shop.rule_set.entries == ()
    assert shop.check(shop.rows(50)).status == "baseline"
