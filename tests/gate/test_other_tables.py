"""`references` and `fresh`, which run in the warehouse."""

from datetime import datetime

import pytest

from evidc_airflow import gate
from evidc_airflow.errors import RuleError
from tests.gate.site import SALES, keys

each_engine = pytest.mark.parametrize("engine", ["local", "sql"])


def with_areas(site):
    site.create({"zip": "INTEGER PRIMARY KEY"}, "areas")
    site.insert([{"zip": zip_} for zip_ in range(13)], "areas")
    return site


@each_engine
def test_a_value_that_the_other_table_lacks_is_blamed_and_null_is_not(site):
    with_areas(site).with_baseline(rules=["references(zip -> areas.zip)"], learn=[])
    orphans = site.sales(2, zip=77, day=5)
    site.insert([*site.sales(50, day=5), *site.sales(1, zip=None, day=5), *orphans])
    run = site.check()
    assert (run.status, run.blamed) == ("failed", keys(*orphans))
    site.insert([{"zip": 77}], "areas")
    assert site.check().status == "passed"


@pytest.mark.parametrize("rule", ["references(zip -> nowhere.zip)", "references(zip -> areas.no)"])
def test_a_reference_that_cannot_be_checked_never_passes(site, rule):
    with_areas(site).with_baseline()
    with pytest.raises(RuleError, match="cannot be checked"):
        site.check(rules=[rule])


@pytest.mark.on("sqlite")  # It declares foreign keys and does not enforce them.
def test_a_foreign_key_of_the_catalog_is_learned(site):
    with_areas(site).create(SALES | {"zip": "INTEGER REFERENCES areas (zip)"})
    site.insert([row for day in range(1, 9) for row in site.sales(100, day=day)])
    site.check()
    site.sql("DELETE FROM areas WHERE zip = 12")
    site.insert([*site.sales(99, day=9), *(orphan := site.sales(1, zip=12, day=9))])
    run = site.check()
    assert (run.status, run.blamed) == ("failed", keys(*orphan))
    assert run.result.findings[0]["rules"][0]["rule"] == "references(zip -> areas.zip)"


@each_engine
def test_freshness_is_held_against_the_end_of_the_data_interval(site):
    site.create({"id": "INTEGER", "day": "DATE"})
    site.settings["rules"] = ["fresh(day, '36h')"]
    site.insert([{"id": 1, "day": "2025-03-01"}])

    def status(end):
        return site.check(task=gate.RunInfo(data_interval_end=end)).status

    assert status(datetime(2025, 3, 2, 12)) != "failed"
    assert status(datetime(2025, 3, 2, 13)) == status(None) == "failed"
    site.insert([{"id": 2, "day": "2025-03-02"}])
    assert status(datetime(2025, 3, 2, 13)) != "failed"


@pytest.mark.on("sqlite")
def test_freshness_needs_a_column_of_times(sales):
    with pytest.raises(RuleError, match="fresh"):
        sales.check(rules=["fresh(amount, '1d')"])
