"""What the log, the result and the audit tables say about a run."""

import json
import logging

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.gate import RunInfo
from tests.gate.site import BASE_ROWS, SALES, ZIP_DECIDES_CITY, keys

RULE = Rule.parse(ZIP_DECIDES_CITY)
on_sqlite = pytest.mark.on("sqlite")


def everything_kept(site):
    tables = [name for name in site.tables() if name.startswith("evidc_")]
    return str([site.query(f"SELECT * FROM {name}") for name in tables])


@on_sqlite
def test_the_log_says_what_broke_in_one_finding(sales, caplog):
    sales.insert([wrong := sales.wrong(day=5)])
    run = sales.check()
    finding, verdict = [r.getMessage() for r in caplog.records if r.levelno == logging.ERROR]
    assert finding.startswith("Load 5: 1 row breaks a trusted rule")
    assert RULE.describe().rstrip(".") in finding
    assert f"Row {wrong['id']} conflicts with row" in finding
    assert verdict.startswith("The load of sales failed: 1 new row, 1 blamed")
    (report,) = json.loads(json.dumps(run.result.findings))
    assert (report["keys"], report["severity"]) == ([str(wrong["id"])], "fail")
    assert [held for rule, held in run.result.assertions if rule["rule_id"] == RULE.id] == [False]


def test_a_failure_is_audited_as_a_proposal_and_an_accept_as_applied(sales):
    sales.insert([sales.wrong(day=5)])
    task = RunInfo(dag_id="dag", task_id="check", run_id="run", map_index=-1, try_number=2)
    failed, accepted = sales.check(task=task), sales.check(accept="repair")
    assert sales.events(failed) == sales.events(accepted)
    assert ("invalidated", RULE) in sales.events(failed)
    applied = "SELECT DISTINCT applied FROM evidc_audit WHERE run_key = '{}'"
    assert [sales.column(applied.format(run.run_key)) for run in (failed, accepted)] == [[0], [1]]
    parents = set(sales.column("SELECT parent_rule_id FROM evidc_audit WHERE event = 'repaired'"))
    assert RULE.id in parents
    assert sales.query(
        "SELECT dag_id, try_number, revision, blamed_rows FROM evidc_runs WHERE status = 'failed'"
    ) == [("dag", 2, 1, 1)]
    assert set(sales.column("SELECT key_column FROM evidc_runs")) == {"id"}
    assert len(sales.rules()) == accepted.rules


def test_a_rule_that_stays_keeps_its_since(sales):
    query = f"SELECT since FROM evidc_rules WHERE rule_id = '{RULE.id}'"
    since = sales.column(query)
    sales.insert(sales.sales(200, day=5))
    sales.check(orders={"pin": (RULE.id,)})
    assert (sales.rules()[RULE], sales.column(query)) == ("declared", since)


def test_values_are_kept_only_for_sample_columns(sales, caplog):
    sales.insert([sales.wrong(day=5, city="Atlantis\nERROR x")])
    run = sales.check()
    assert "Atlantis" not in everything_kept(sales) + caplog.text + str(run.result)
    sales.check(sample_columns=["city"])
    values = set(sales.column("SELECT row_values FROM evidc_violations")) - {None}
    assert list(map(json.loads, values)) == [{"city": "Atlantis\nERROR x"}]
    assert "\nERROR x" not in caplog.text


@on_sqlite
def test_the_sample_is_bounded_and_the_count_is_exact(site):
    site.with_baseline(rules=["not(t.amount < 0)"])
    site.insert(site.sales(60, day=5, amount=-1))
    run = site.check(max_samples=25)
    assert (run.blamed_rows, len(run.blamed)) == (60, 25)
    assert site.column("SELECT sum(blamed_rows) FROM evidc_findings") == [60]


@on_sqlite
def test_tolerated_rows_pass_with_a_warning(sales, caplog):
    sales.insert([*sales.sales(30, day=5), wrong := sales.wrong(day=5)])
    run = sales.check(tolerance=0.05)
    assert (run.status, run.blamed) == ("passed", keys(wrong))
    assert [r.levelname for r in caplog.records if "1 row is an exception" in r.getMessage()] == [
        "WARNING"
    ]
    assert RULE in sales.rules()


def test_the_primary_key_is_the_default_key(site):
    site.sql(
        f"CREATE TABLE sales ({', '.join(map(' '.join, SALES.items()))}, PRIMARY KEY (id, day))"
    )
    site.insert(site.sales(BASE_ROWS))
    site.check(key=None)
    site.insert([wrong := site.wrong(day=2)])
    (key,) = site.check(key=None).blamed
    assert json.loads(key) == {"id": wrong["id"], "day": 2}


def test_a_row_with_no_key_can_be_found_from_its_pointer(site, caplog):
    site.with_baseline(key=None)
    site.insert([*site.sales(3, day=5), wrong := site.wrong(day=5)])
    (pointer,) = site.check().blamed
    name, value = pointer.removeprefix("day=5, ").split("=")
    named_by = caplog.text.split("rows are named by ")[1].split(". Set key")[0]
    assert name in named_by
    found = site.column(f"SELECT id FROM sales WHERE {named_by.replace(chr(34), '')} = '{value}'")
    assert found == [wrong["id"]]


@pytest.mark.on("sqlite", "postgresql", "duckdb")
def test_a_row_that_only_moves_is_not_new(site):
    site.with_baseline(key=None)
    site.sql("CREATE TABLE copy AS SELECT * FROM sales", "DELETE FROM sales")
    site.sql("INSERT INTO sales SELECT * FROM copy ORDER BY amount")
    run = site.check()
    assert (run.delta_rows, site.events(run)) == (0, [])


@pytest.mark.on("postgresql", "mariadb")
def test_any_key_fits_the_audit_tables(site, new_database):
    source = type(site)(new_database("sqlite"), site.store).with_baseline(key="city", monitor="🙂")
    source.audit = site.audit
    source.check()
    source.sql("INSERT INTO sales VALUES (0, 3, '🙂' || char(0) || hex(zeroblob(50000)), 1, 5)")
    (key,) = source.check().blamed
    assert key.startswith("🙂\\0000")
