"""How often the SQL engine reads the old rows."""

import json

import pytest

from evidc_airflow.engines.sql import screening
from evidc_airflow.warehouse.dialects.duckdb import DuckDB
from tests.benchmarks.engines_sql import append
from tests.gate.site import keys

OLD, NEW = 100_000, 5000


def scans_in(plan):
    is_scan = plan.get("extra_info", {}).get("Table", "").endswith("tax")
    below = [*plan.get("children", ()), *plan.get("operator", ())]
    return (is_scan and plan["intermediate_rows"] > NEW) + sum(map(scans_in, below))


@pytest.mark.on("duckdb")
def test_a_clean_load_takes_at_most_six_scans_by_the_databases_plans(site, monkeypatch):
    site.settings |= {"table": "tax", "cursor": "id", "max_predicates": 3}
    append(site, 0, OLD)
    site.check()
    append(site, OLD, OLD + NEW)
    fetch, scans = DuckDB.fetch, []

    def explained(dialect, query):
        opened = dialect.connection.connection.driver_connection
        plan = opened.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {dialect.render(query)}").fetchone()
        scans.append(scans_in(json.loads(plan[1])))
        return fetch(dialect, query)

    monkeypatch.setattr(DuckDB, "fetch", explained)
    run = site.check()
    assert run.status == "passed" and run.rules > 80
    assert 2 < sum(scans) <= 6 + 2 * run.invalidated, scans


@pytest.mark.parametrize("few_values", [0, 10**6], ids=["in one pass", "by distinct values"])
def test_a_null_in_an_old_row_keeps_a_rule_from_following_from_others(
    site, monkeypatch, few_values
):
    """The rule on zips would follow from that on cities, if every old row had a city."""
    monkeypatch.setattr(screening, "FEW_VALUES", few_values)
    site.create()
    rows = [row | {"amount": int(row["city"][-1])} for row in site.sales(400)]
    site.insert([*rows, *site.sales(1, zip=50, city=None, amount=1)])
    site.check(learn=["pairs"])
    wrong = site.sales(1, zip=50, city="City 2", amount=2, day=2)
    site.insert([*wrong, *(row | {"id": -row["id"], "day": 2} for row in rows[:50])])
    assert site.check(learn=["pairs"], fail_on="any").blamed == keys(*wrong)


@pytest.mark.on("sqlite", "postgresql")
def test_lookback_leaves_older_loads_unhashed_until_it_is_lifted(site):
    site.with_baseline(lookback=1)
    for day in (5, 6):
        site.insert(site.sales(100, day=day))
        site.check()
    site.sql("UPDATE sales SET city = 'Atlantis' WHERE id = 450")
    assert site.check().delta_rows == 0
    assert site.check(lookback=2).blamed == site.check(lookback=None).blamed == {"450"}
    site.insert([late := site.wrong(day=1, zip=4)])  # Rows are still counted.
    assert site.check().blamed >= keys(late)
