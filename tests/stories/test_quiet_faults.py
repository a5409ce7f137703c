"""Faults that break no rule on single rows, and healthy changes that look like them."""

import pytest

from tests.stories.parcels import TODAY

QUIET = {
    "a hundredth": ("kg", "SET kg = kg / 100 WHERE {}"),
    "negated": ("kg", "SET kg = -kg WHERE {}"),
    "rounded": ("kg", "SET kg = ceil(kg) WHERE {}"),
    "a quarter are 0": ("kg", "SET kg = 0 WHERE {} AND id % 4 = 0"),
    "a quarter are -1": ("sender", "SET sender = -1 WHERE {} AND id % 4 = 0"),
    "a small depot in grams": ("kg", "SET kg = kg * 1000 WHERE {} AND depot = 'Perth'"),
    "a constant goes": ("depot", "SET depot = 'Leeds' WHERE {}"),
}
IN_JSON = {
    "a field is gone": "json_object('material', box ->> 'material')",
    "a field is in cm": "json_merge_patch(box, json_object('size', "
    "json_object('height', 100 * (box -> 'size' ->> 'height')::double)))",
}
HEALTHY = {
    "a new tariff": "UPDATE parcels SET tariff = tariff + 0.2 WHERE {} AND service = 'SV11'",
    "a new service": "UPDATE parcels SET service = 'SV30', tariff = 23.4 WHERE {} AND id % 40 = 0",
    "three senders are erased": "DELETE FROM parcels WHERE sender IN (300, 301, 302)",
}


@pytest.mark.parametrize(("column", "change"), QUIET.values(), ids=QUIET)
def test_a_quiet_fault_fails_as_one_finding_on_its_column(daily, column, change):
    findings = daily.load(TODAY, then=f"UPDATE parcels {change}").run().findings
    assert [found["column"] for found in findings if found["severity"] == "fail"] == [column]


@pytest.mark.parametrize("engine", ["local", "sql"])
@pytest.mark.parametrize("value", IN_JSON.values(), ids=IN_JSON)
def test_a_fault_in_json_fails(daily, value):
    run = daily.load(TODAY, then=f"UPDATE parcels SET box = {value} WHERE {{}}").run()
    assert (run.summary["status"], run.findings[0]["column"]) == ("failed", "box['size']['height']")


def test_a_saturdays_volume_fails_on_a_weekday(daily):
    assert (
        daily.load(TODAY, then="DELETE FROM parcels WHERE {} AND id % 9 > 3").verdict() == "failed"
    )


def test_a_missing_segment_is_named(daily):
    daily.load(TODAY, then="DELETE FROM parcels WHERE {} AND depot = 'Norwich'")
    run = daily.run(segment_by=("depot",))
    assert run.summary["status"] == "failed"
    assert "Norwich" in run.findings[0]["message"]


def test_nulls_that_creep_in_fail_within_the_week(daily):
    for day, share in enumerate((2, 5, 9, 14, 20), TODAY):
        change = f"UPDATE parcels SET kg = NULL WHERE {{}} AND id % 100 < {share}"
        verdict = daily.load(day, then=change, day=day).verdict()
    assert verdict == "failed"


def test_one_absurd_value_is_named_in_a_warning(daily):
    change = f"UPDATE parcels SET sender = 4111111111111111 WHERE id = {TODAY * 1000 + 5}"
    run = daily.load(TODAY, then=change).run(key=("id",))
    assert [(f["column"], f["blamed_rows"]) for f in run.findings] == [("sender", 1)]


def test_a_lookup_that_changes_for_many_keys_fails(daily):
    change = "UPDATE parcels SET tariff = tariff + 0.2 WHERE {} AND service < 'SV15'"
    assert daily.load(TODAY, then=change).verdict() == "failed"


@pytest.mark.parametrize("change", HEALTHY.values(), ids=HEALTHY)
def test_a_healthy_change_passes(daily, change):
    assert daily.load(TODAY, then=change).verdict() == "passed"


def test_sensitivity_moves_the_limits(daily):
    daily.load(TODAY, then="UPDATE parcels SET kg = round(kg * 1.5, 2) WHERE {}")
    assert [daily.verdict(sensitivity=dial) for dial in ("normal", "low")] == ["failed", "passed"]


@pytest.mark.parametrize("rows", ["true", "id % 10 = 0"])
def test_a_constant_that_changes_fails_in_all_of_a_load_as_in_a_part(carrier, rows):
    carrier.load(*range(TODAY)).sql("ALTER TABLE parcels ADD COLUMN currency TEXT DEFAULT 'GBP'")
    assert carrier.verdict() == "baseline"
    carrier.load(TODAY, then=f"UPDATE parcels SET currency = 'EUR' WHERE {{}} AND {rows}")
    assert carrier.run().findings[0]["column"] == "currency"
    assert carrier.verdict() == "failed"
