"""Rules on one row and on the load: what they catch, what they let be, and what an accept does."""

import copy
import json
import math
import random
import re
from functools import cache

import numpy as np
import pytest

from evidc_airflow.core import Rule
from evidc_airflow.core.judge.measured.limits import chance_limit
from evidc_airflow.errors import RuleError
from tests.core.shop import blamed, events, ids
from tests.core.store import CITIES, ROWS, Store, with_

CURSORS = ["batch", "timestamp", "serial", "backfill", None]


@cache
def _running(cursor):
    store = Store(cursor)
    store.pass_days(5)
    return store


def running(cursor="batch"):
    store = copy.copy(_running(cursor))
    store.random = copy.deepcopy(store.random)
    return store


@pytest.fixture
def store():
    return running()


def shuffled(column):
    def change(rows):
        values = random.Random(0).sample([row[column] for row in rows], len(rows))
        return [row | {column: value} for row, value in zip(rows, values, strict=True)]

    return change


def swapped(a, b):
    return lambda rows: [row | {a: row[b], b: row[a]} for row in rows]


FAULTS = {
    "all null": (with_("email", None), "not_null(email)", "email"),
    "some null": (with_("net", None, every=3), "not_null(net)", "net"),
    "cents": (with_("net", lambda net: net * 100), "level(net)", "net"),
    "thousands": (with_("net", lambda net: net / 1000), "level(net)", "net"),
    "case": (with_("status", str.upper), "spelling(status)", "status"),
    "typo": (
        with_("status", lambda s: s[0] + "x" + s[2:], every=ROWS),
        "spelling(status)",
        "status",
    ),
    "stuck": (with_("status", "open"), "varied(status)", "status"),
    "new codes": (with_("status", lambda s: str(len(s)) + s[0]), "known(status)", "status"),
    "form": (with_("email", lambda e: e and e.replace("@", " at ")), "form(email)", "email"),
    "swap": (swapped("net", "gross"), "not(t.net > t.gross)", None),
    "missing": (lambda rows: rows[::10], "volume()", None),
    "twice": (
        lambda rows: rows + [row | {"id": row["id"] + 10**6} for row in rows],
        "no_copies()",
        None,
    ),
}


@pytest.mark.parametrize("cursor", CURSORS)
@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_is_one_finding(cursor, fault):
    store, (change, rule, column) = running(cursor), FAULTS[fault]
    outcome = store.check(change(store.next_day()))
    assert outcome.status == "failed"
    (finding,) = [finding for finding in outcome.findings if finding.severity == "fail"]
    assert (finding.rules[0], finding.column) == (Rule.parse(rule), column)
    assert "usual" in finding.figures


def test_a_finding_gives_the_figures_and_blames_the_rows(store):
    rows = with_("email", None, every=3)(
        with_("email", lambda e: e or "u1@example.org")(store.next_day())
    )
    outcome = store.check(rows)
    figures = r"Load 26: email is NULL in 33% of the rows \(50 rows\); usually [\d.]+%\."
    assert re.fullmatch(figures, outcome.findings[0].figures)
    assert blamed(outcome) == ids(rows[::3])
    assert events(outcome, "not_null(email)") == ["exceeded"]


def test_two_faults_are_two_findings(store):
    outcome = store.check(with_("email", None, every=3)(FAULTS["cents"][0](store.next_day())))
    assert {finding.column for finding in outcome.findings} == {"email", "net"}


def test_a_broken_declared_rule_is_not_lost_in_another_fault(store):
    store.set(rules=["between(kg, 1, 60)"])
    outcome = store.check(with_("kg", 61, every=ROWS)(FAULTS["all null"][0](store.next_day())))
    assert {finding.column: finding.blamed_rows for finding in outcome.findings} == {
        "email": ROWS - 1,
        "kg": 1,
    }


def test_a_column_that_has_come_loose_from_its_rows_fails():
    store = Store(learn=["comparisons"])
    (finding,) = store.check(shuffled("city")(store.next_day())).findings
    assert finding.rules[0] == Rule.parse("related(zip, city)")


@pytest.mark.parametrize("cursor", CURSORS)
def test_calendars_counters_growth_and_seasons_pass(cursor):
    running(cursor).pass_days(25)  # into a new month and a new year


def test_a_new_category_passes(store):
    store.pass_days(3, with_("status", "gifted", every=8))


@pytest.mark.parametrize("cursor", CURSORS)
def test_several_loads_a_rerun_and_a_correction_are_no_volume_faults(cursor):
    store = running(cursor)
    assert store.check([row for _ in range(6) for row in store.next_day()]).status == "passed"
    rerun = store.check([])
    assert (rerun.status, rerun.warnings) == (
        "passed",
        ("No new rows have come since the last run.",),
    )
    assert store.check(store.next_day(3)).status == "passed"
    assert store.check(store.next_day(15)).status == "failed"


def test_late_and_changed_rows_are_no_load(store):
    assert store.check(with_("loaded", 3)(store.next_day(30))).status == "passed"
    store.history = [store.history[0][30:], *store.history[1:]]
    assert store.check(store.next_day(30), shrunk=True).status == "passed"


def test_a_batch_far_too_large_fails(store):
    assert store.check(store.next_day(6 * ROWS)).findings[0].rules[0] == Rule.parse("volume()")


def test_min_rows_fails_a_small_load_whatever_is_learned(store):
    store.set(min_rows=5, learn=["pairs"], tolerance=100)
    for rows in ([], store.next_day(4)):
        (finding,) = store.check(rows).findings
        assert (finding.severity, finding.figures) == (
            "fail",
            f"This load has {len(rows)} new rows; min_rows is 5.",
        )
    assert store.check(store.next_day(5)).status == "passed"


def test_an_emptied_table_fails_until_it_is_accepted(store):
    store.history = []
    assert (
        store.check([], shrunk=True).findings[0].figures == "The table had rows, and is now empty."
    )
    assert store.check([], shrunk=True, accept="repair").status == "accepted"
    assert store.check([]).status == "passed"


@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "typo"])
def test_an_accepted_change_is_the_new_normal(store, fault):
    change = FAULTS[fault][0]
    if fault == "twice":
        store.set(learn=["volume"])
        change = lambda rows: rows * 6  # noqa: E731
    assert store.check(change(store.next_day()), accept="repair").status == "accepted"
    store.pass_days(3, change)


@pytest.mark.parametrize("fault", [name for name in FAULTS if name not in ("typo", "form")])
def test_an_accepted_incident_does_not_blind_the_rule(store, fault):
    """Accepted spellings and forms, though, are known from then on."""
    change = FAULTS[fault][0]
    assert store.check(change(store.next_day()), accept="repair").status == "accepted"
    store.pass_days(1)
    assert store.check(change(store.next_day())).status == "failed"


def test_what_is_accepted_twice_is_a_season(store):
    for expected in ("accepted", "accepted", "passed"):
        assert store.check(store.next_day(20), accept="repair").status == expected
        store.pass_days(3)


def test_an_accept_that_keeps_the_rules_teaches_nothing(store):
    change = FAULTS["all null"][0]
    assert store.check(change(store.next_day()), accept="keep").status == "accepted"
    assert store.check(change(store.next_day())).status == "failed"


def test_learned_rules_can_be_muted_and_pinned(store):
    store.check([], mute=("not_null(email)",), pin=("in_range(net)",))
    store.set(fail_on="declared")
    assert store.check(FAULTS["all null"][0](store.next_day())).findings == ()
    assert store.check(FAULTS["stuck"][0](store.next_day())).status == "passed"
    assert store.check(FAULTS["cents"][0](store.next_day())).status == "failed"
    store.check([], unpin=("in_range(net)",))
    assert store.tier("in_range(net)") == "trusted"


def test_only_the_chosen_kinds_gate(store):
    store.set(learn=["pairs"])
    for fault in ("all null", "case", "missing", "swap"):
        assert store.check(FAULTS[fault][0](store.next_day())).status == "passed"
    store.set(learn=["ranges"])
    store.pass_days(1, with_("city", "Exeter", every=7))
    assert {str(entry.rule)[:8] for entry in store.rule_set.entries} == {"in_range"}


def test_a_declared_rule_has_its_own_tolerance(store):
    store.set(rules=[{"rule": "not_null(net)", "tolerance": "5%"}, "unique(id)"])
    outcome = store.check(with_("net", None, every=25)(store.next_day()))
    assert (outcome.status, outcome.blamed_rows) == ("passed", 6)
    assert store.check(with_("net", None, every=15)(store.next_day())).status == "failed"


def test_a_rule_that_cannot_measure_its_column_is_refused(store):
    store.set(rules=["in_range(city)"])
    with pytest.raises(RuleError, match='cannot check "city"'):
        store.check([])


def test_a_column_that_fills_up_later_is_learned_then():
    store = Store(spoil=with_("email", None))
    assert store.baseline.uncovered == ("email",)
    store.pass_days(3)
    assert store.check(with_("email", None)(store.next_day())).status == "failed"


def test_no_value_is_kept(store):
    stored = json.dumps(store.rule_set.to_json())
    assert not any(text in stored for text in [*CITIES, "returned", "example.org"])
    bounds = next(
        e.facts["bounds"] for e in store.rule_set.entries if str(e.rule) == "in_range(net)"
    )
    assert all(float(end).is_integer() for ends in bounds for end in ends)


@pytest.mark.parametrize(("rate", "trials"), [(0.001, 5000), (0.05, 40), (0.5, 200), (0.9, 1000)])
def test_chance_exceeds_a_limit_no_more_often_than_promised(rate, trials):
    def tail(share):
        def chance(k):
            ways = math.lgamma(trials + 1) - math.lgamma(k + 1) - math.lgamma(trials - k + 1)
            return math.exp(ways + k * math.log(rate) + (trials - k) * math.log(1 - rate))

        return sum(map(chance, range(int(share * trials) + 1, trials + 1)))

    (limit,) = chance_limit(*np.array([[rate], [1e9], [trials], [8]]), 1, np.array([True]))
    assert math.exp(-8) / 100 < tail(limit) <= math.exp(-8)
