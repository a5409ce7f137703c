"""Changes that break a learned rule and are no fault, each beside the fault that it resembles."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.benchmarks.in_memory import Monitored

TOWNS = [f"{a}{b}" for a in ("Ash", "Elm", "Oak", "Yew", "Fir") for b in ("by", "ford", "wick")]
TOWNS += [f"Upper {town}" for town in TOWNS]


def table(*frames):
    return pa.Table.from_pandas(pd.concat(frames), preserve_index=False)


def race(week, town=None):
    """Each week's race is in a town of its own. The runners come again and again."""
    random, day = np.random.default_rng(week), date(2022, 1, 1) + timedelta(7 * week)
    runners = random.integers(0, 90, 60)
    return pd.DataFrame(
        {
            "held": int(f"{day:%Y%m%d}"),
            "town": town or TOWNS[week],
            "course": f"C{week * 37 % 101}",
            "runner": runners,
            "club": [f"{TOWNS[runner % 5]} Harriers" for runner in runners],
            "minutes": random.normal(45, 6, 60).round(2),
            "note": np.where(random.random(60) < 0.6, None, "personal best"),
        }
    )


@pytest.fixture(scope="module")
def season():
    return Monitored.baseline(table(*map(race, range(len(TOWNS)))))


def test_keys_that_come_again_for_the_first_time_may_have_new_values(season):
    for week in (40, 44):
        season = season.appended(table(*(race(week + n, TOWNS[week - 40 + n]) for n in range(4))))
        assert not season.has_failed


def test_but_their_new_rows_must_agree(season):
    rows = race(40, TOWNS[0])
    assert season.appended(table(rows.assign(course=["C1000", "C2000"] * 30))).has_failed


def test_a_value_that_seldom_comes_may_be_spelt_anew_but_not_a_regular_one(season):
    assert not season.appended(table(race(40, "UPPER Ashby"))).has_failed
    rows = race(40, "Newtown")
    assert season.appended(table(rows.replace("Ashby Harriers", "ASHBY Harriers"))).has_failed


@pytest.mark.parametrize(("change", "fails"), [("{} ", False), ("Old {}", True)])
def test_one_row_fails_a_dependency_unless_only_its_spelling_differs(season, change, fails):
    rows = race(40, "Newtown")
    rows.loc[0, "club"] = change.format(rows.club[0])
    after = season.appended(table(rows))
    assert (after.has_failed, after.outcome.findings[0].column) == (fails, "club")


@pytest.mark.parametrize(("flips", "fails"), [(6, False), (60, True)])
def test_a_flag_may_flip_in_a_few_rows_under_a_weak_dependency(flips, fails):
    def visits(members, flips=0):
        is_junior = (members * 7919 % 13 < 4) != (np.arange(len(members)) < flips)
        minutes = np.random.default_rng(len(members)).normal(45, 6, len(members))
        return pa.table({"member": members, "is_junior": is_junior, "minutes": minutes})

    monitored = Monitored.baseline(visits(np.arange(2000) % 1000))
    after = monitored.appended(visits(np.arange(0, 1000, 8), flips))
    assert (after.has_failed, bool(after.outcome.findings)) == (fails, True)


def test_a_new_lookup_is_known_to_a_later_load_of_the_same_run():
    def entries(week):
        rows = race(week % 30).assign(week=week)[["week", "runner", "club", "minutes"]]
        return rows[rows.runner != 7]

    def moved(week, rows):
        own = entries(week)[:rows].assign(runner=7, club="Elmby Harriers")
        return entries(week), own.assign(minutes=own.minutes + 0.5)

    old = [entries(week) for week in range(20)]
    old[3] = pd.concat([old[3], old[3][:5].assign(runner=7, club="Ashwick Harriers", minutes=44.1)])
    monitored = Monitored.baseline(table(*old), "week")
    assert monitored.appended(table(*moved(20, 1))).has_failed
    assert not monitored.appended(table(*moved(20, 2), *moved(21, 1))).has_failed


def test_corrected_rows_are_no_fair_sample(season):
    rows = season.table.to_pandas()
    rows.loc[rows.index[rows.note.isna()][:90], "minutes"] += 0.25
    assert not season.replaced(table(rows)).has_failed


def test_the_past_is_learned_again_from_a_rewritten_table(season):
    in_seconds = season.table.to_pandas().assign(minutes=lambda rows: rows.minutes * 60)
    season, rows = season.replaced(table(in_seconds)), race(40, "Newtown")
    assert not season.appended(table(rows.assign(minutes=rows.minutes * 60))).has_failed
    assert season.appended(table(rows)).has_failed


@pytest.mark.parametrize(("movers", "fails"), [(1, False), (30, True)])
def test_a_key_of_a_snapshot_may_change_its_lookup(movers, fails):
    def members(day, movers=0):
        numbers = np.arange(80)
        clubs = [TOWNS[number % 5 + (number < movers)] for number in numbers]
        points = np.random.default_rng(day).integers(0, 500, 80)
        return pd.DataFrame({"day": day, "member": numbers, "club": clubs, "points": points})

    monitored = Monitored.baseline(table(*map(members, range(15))), "day")
    after = monitored.appended(table(members(15, movers)))
    assert (after.has_failed, bool(after.outcome.findings)) == (fails, True)


def test_short_events_in_a_large_table_are_not_versions():
    random, rows = np.random.default_rng(0), 200_000
    start = np.datetime64("2024-01-01", "s") + np.sort(random.integers(0, 20 * 86_400, rows))
    visits = {"shop": random.integers(0, 40, rows), "came": start}
    visits["left"] = start + random.integers(1, 60, rows)
    rules = Monitored.baseline(pa.table(visits), "came").rule_set.entries
    assert not [e.rule for e in rules if len(e.rule.columns) == 3 and not e.rule.is_plain]
