"""Rules with a usual share, through the gate and on real databases."""

import json

import pytest

from evidc_airflow import gate
from evidc_airflow.core.rules import Rule, export_rules
from tests.gate.site import SALES, ZIP_DECIDES_CITY, keys

DAYS = 8


@pytest.fixture
def daily(site):
    site.create()
    site.insert([row for day in range(DAYS) for row in site.sales(100, day=day)])
    assert site.check().status == "baseline"
    return site


def without_amounts(site, day, table="sales"):
    site.insert([*(lost := site.sales(30, day=day, amount=None)), *site.sales(70, day=day)], table)
    return lost


def test_a_lost_column_is_told_audited_and_accepted(daily):
    lost = without_amounts(daily, DAYS)
    run = daily.check()
    message = "Load 8: amount is NULL in 30% of the rows (30 rows); usually none."
    assert (run.status, run.blamed, run.result.findings[0]["message"]) == (
        "failed",
        keys(*lost),
        message,
    )
    assert daily.query("SELECT suspect_column, blamed_rows, share FROM evidc_findings") == [
        ("amount", 30, 0.3)
    ]
    assert daily.check(accept="repair").status == "accepted"
    without_amounts(daily, DAYS + 1)
    assert daily.check().status == "passed"
    (shares,) = daily.column("SELECT shares FROM evidc_rules WHERE rule = 'not(t.amount is null)'")
    assert [share for share, _ in json.loads(shares)[-3:]] == [0, 0.3, 0.3]


@pytest.mark.parametrize("mode", ["where", "staging", "none"])
@pytest.mark.on("sqlite", "duckdb")
def test_partial_loads_are_seen_however_new_rows_are_named(site, mode):
    site.create()
    site.create(table="staged")
    site.insert([row for day in range(DAYS) for row in site.sales(100, day=day)])

    def check(day, rows):
        named = {
            "where": {"cursor": None, "where": f"day = {day}"},
            "staging": {"staging_table": "staged"},
            "none": {"cursor": None},
        }[mode]
        site.insert(site.sales(rows, day=day), "staged" if mode == "staging" else "sales")
        status, again = (
            site.check(**named).status,
            site.check(**named, min_rows=int(mode != "none")),
        )
        site.sql("INSERT INTO sales SELECT * FROM staged", "DELETE FROM staged")
        return status, again.status

    assert check(DAYS, 100) == ("baseline", "passed")
    for day in range(DAYS + 1, DAYS + 6):
        assert check(day, 100) == ("passed", "passed")
    assert check(DAYS + 6, 10) == ("failed", "failed")


def test_copies_of_rows_whose_key_holds_null_fail(site):
    site.settings["key"] = ["id", "line"]
    site.create(SALES | {"line": "INTEGER"})
    rows = [
        row | {"line": row["id"] % 5 or None}
        for day in range(4)
        for row in site.sales(100, day=day)
    ]
    site.insert([row | {"id": row["id"] // 5} for row in rows])
    site.check()
    site.sql(
        "INSERT INTO sales SELECT id, zip, city, amount, 9, line FROM sales WHERE line IS NULL"
    )
    run = site.check()
    assert (run.status, run.blamed_rows, run.findings) == ("failed", 80, 1)


def test_a_drop_lists_the_rules_that_it_takes_and_the_cover_that_is_left(daily, caplog):
    assert (daily.check().covered_columns, daily.check().uncovered_columns) == (4, [])
    daily.sql("ALTER TABLE sales DROP COLUMN city")
    run = daily.check()
    (finding,) = run.result.findings
    assert (run.status, finding["severity"], finding["column"]) == ("passed", "warn", "city")
    assert ZIP_DECIDES_CITY in {rule["rule"] for rule in finding["rules"]}
    assert finding["message"].startswith("city was dropped, which takes away ")
    muted = [str(rule) for rule in daily.rules() if "amount" in rule.columns]
    run = daily.check(orders={"mute": tuple(muted)})
    assert (run.covered_columns, run.uncovered_columns) == (2, ["amount"])
    assert "No gating rule covers amount any more." in run.warnings
    assert "No gating rule covers amount any more." in caplog.text


@pytest.mark.on("postgresql", "duckdb")
def test_a_retype_lists_the_rules_that_it_takes(daily):
    daily.sql("ALTER TABLE sales ALTER COLUMN amount TYPE VARCHAR")
    (finding,) = daily.check().result.findings
    assert finding["message"].startswith("amount was retyped, which takes away ")
    assert "in_range(amount)" in finding["message"]


@pytest.mark.on("sqlite")
def test_an_export_reads_back_and_gates_alike(daily, tmp_path):
    listed = gate.current_rules(daily.audit, "sales")
    assert all(Rule.parse(rule["rule"]).id == rule["rule_id"] for rule in listed)
    (file := tmp_path / "rules.yaml").write_text(export_rules(listed))
    daily.settings |= {
        "rules_file": file,
        "monitor": "exported",
        "learn": [],
        "fail_on": "declared",
    }
    assert daily.check().status == "baseline"
    daily.insert([*daily.sales(99, day=DAYS), *daily.sales(1, day=DAYS, amount=None)])
    assert daily.check().status == "passed"
    daily.insert([row | {"amount": row["amount"] * 100} for row in daily.sales(100, day=DAYS + 1)])
    assert daily.check().result.findings[0]["rules"][0]["rule"] == "level(amount)"


@pytest.mark.on("sqlite")
def test_no_value_reaches_the_log_the_result_or_the_audit(daily, caplog):
    caplog.set_level("INFO")
    daily.insert(
        [
            row | {"city": row["city"].upper(), "amount": 987654}
            for row in daily.sales(100, day=DAYS)
        ]
    )
    told = [daily.run(accept="repair"), caplog.text]
    told += [daily.query(f"SELECT * FROM {table}") for table in daily.tables() if table != "sales"]
    assert told[0].summary["status"] == "accepted"
    assert not any(value in str(told) for value in ("CITY ", "City ", "987654"))


@pytest.mark.on("sqlite")
def test_a_backtest_shows_the_load_that_lost_a_column(daily):
    without_amounts(daily, DAYS)
    daily.insert(daily.sales(100, day=DAYS + 1))
    loads = list(gate.backtest(gate.Settings(**daily.settings), warehouse=daily.warehouse))
    assert [load["first"] for load in loads if load["status"] == "failed"] == [str(DAYS)]
