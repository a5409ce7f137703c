"""Each load is judged on its own, whatever came before it or with it."""

import pytest

from tests.stories.parcels import TODAY, on, parcels

FAULTS = {
    "one depot in grams": "UPDATE parcels SET kg = kg * 1000 WHERE {} AND depot = 'Bristol'",
    "a third NULL": "UPDATE parcels SET kg = NULL WHERE {} AND id % 3 = 0",
    "a tenth of the rows": "DELETE FROM parcels WHERE {} AND id % 10 > 0",
    "doubled": "INSERT INTO parcels FROM parcels WHERE {}",
}
each_fault = pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
each_engine = pytest.mark.parametrize("engine", ["local", "sql"])


@each_engine
@each_fault
def test_an_ignored_fault_goes_on_failing(daily, fault):
    assert daily.load(TODAY, then=fault).verdict() == "failed"
    assert daily.load(TODAY + 1).verdict() == "failed"
    assert daily.load(*range(TODAY + 2, TODAY + 30)).verdict() == "failed"


@each_engine
@each_fault
def test_one_bad_day_shows_in_a_catch_up(daily, fault):
    run = daily.load(*range(TODAY, TODAY + 14), then=fault, day=TODAY + 2).run()
    assert run.summary["status"] == "failed"
    assert run.findings[0]["message"].startswith("Load 2024-10-17: ")


@each_engine
def test_a_day_that_never_came_is_missed(daily):
    assert daily.load(TODAY, TODAY + 2, TODAY + 3).verdict() == "failed"


@each_engine
def test_clean_days_pass_at_once(daily):
    assert daily.load(*range(TODAY, TODAY + 14)).verdict() == "passed"


def test_clean_days_pass_one_by_one(daily):
    assert {daily.load(day).verdict() for day in range(TODAY, TODAY + 15)} == {"passed"}


@each_fault
def test_a_fault_that_happened_before_still_fails(carrier, fault):
    carrier.until_today(then=fault, day=TODAY - 14)
    assert carrier.load(TODAY, then=fault).verdict() == "failed"


@each_engine
def test_one_row_from_the_future_does_not_blind_the_volume(carrier):
    carrier.until_today(then="UPDATE parcels SET scanned = '2051-05-01' WHERE id = 22007")
    assert carrier.load(TODAY, then=FAULTS["a tenth of the rows"]).verdict() == "failed"


def test_a_day_may_come_in_parts(daily):
    """The first part cannot be told from a partial load, so it is accepted once."""
    seen = []
    for rows in map(parcels, range(TODAY, TODAY + 4)):
        for start in range(0, len(rows), size := len(rows) // 3 + 1):
            seen.append(
                daily.add(rows[start : start + size]).verdict(accept=None if seen else "repair")
            )
    assert set(seen[1:]) == {"passed"}


def test_an_empty_partition_fails_whatever_else_is_unchecked(carrier):
    carrier.load(*range(TODAY)).verdict(cursor=None, where=on(TODAY - 1))
    carrier.load(TODAY + 1)
    assert carrier.verdict(cursor=None, where=on(TODAY), min_rows=1) == "failed"


def test_a_partition_may_be_checked_again(daily):
    daily.load(TODAY)
    assert [daily.verdict(where=on(TODAY), min_rows=1) for _ in range(2)] == ["passed"] * 2


def test_a_partition_that_comes_back_short_fails(daily):
    daily.sql(FAULTS["a tenth of the rows"].format(on(TODAY - 4)))
    assert daily.verdict(where=on(TODAY - 4)) == "failed"


def test_a_mute_outlasts_a_run_that_fails_for_another_reason(daily):
    daily.load(TODAY, then=FAULTS["a third NULL"]).sql(FAULTS["doubled"].format(on(TODAY)))
    assert daily.verdict(orders={"mute": ("not_null(kg)",)}) == "failed"
    daily.sql("DELETE FROM parcels WHERE rowid NOT IN (SELECT min(rowid) FROM parcels GROUP BY id)")
    assert daily.verdict() == "passed"
