"""Fields of JSON columns are checked like columns."""

import json

import pytest

from evidc_airflow import gate
from evidc_airflow.core.rules import Rule
from evidc_airflow.errors import UsageError
from tests.gate.site import SALES

RATE = "details['tax']['rate']"


def details(row, scale=1, **more):
    tax = {"rate": scale * (0.07, 0.19)[row["id"] % 2]}
    whole = {"device": ("ios", "mac", "it's")[row["id"] % 3], "tax": tax, "paid": row["id"] % 5 > 0}
    return row | {"details": json.dumps(whole | more)}


@pytest.fixture
def nested(site):
    site.create(SALES | {"details": "JSONB" if site.dialect == "postgresql" else "JSON"})
    site.insert([details(row) for day in range(1, 7) for row in site.sales(100, day=day)])
    assert site.check().status == "baseline"
    return site


def test_the_usual_fields_are_learned_and_a_clean_load_passes(nested):
    nested.insert([details(row, extra=[1]) for row in nested.sales(100, day=7)])
    run = nested.check()
    assert (run.status, run.delta_rows, run.uncovered_columns) == ("passed", 100, [])
    for name in (RATE, "details['device']", "details['paid']"):
        assert Rule.parse(f"not_null({name})") in nested.rules()


@pytest.mark.parametrize("change", [{"scale": 100}, {"tax": None}, {"tax": {"rate": "high"}}])
def test_a_field_that_changes_or_goes_fails(nested, change):
    nested.insert([details(row, **change) for row in nested.sales(100, day=7)])
    for _ in range(2):
        run = nested.check()
        assert (run.status, run.result.findings[0]["column"]) == ("failed", RATE)


def test_a_declared_rule_names_a_field(nested):
    rules = [f"between({RATE}, 0, 0.5)", "not(t.details['paid'] = false and t.amount > 99)"]
    rows = [details(row) for row in nested.sales(100, day=7)]
    rows[3], rows[4] = details(rows[3], 10), details(rows[4] | {"amount": 100}, paid=False)
    nested.insert(rows)
    run = nested.check(rules=rules)
    assert (run.status, run.blamed) == ("failed", {str(rows[3]["id"]), str(rows[4]["id"])})
    settings = gate.Settings(**nested.settings, rules=rules)
    blamed = gate.blamed_rows(settings, warehouse=nested.warehouse, store=nested.store)
    assert all("device" in json.loads(text) for text in blamed["details"].to_pylist())


def test_not_null_works_on_a_column_of_any_type(nested):
    rows = [details(row) for row in nested.sales(100, day=7)]
    nested.insert([rows[0] | {"details": None}, *rows[1:]])
    run = nested.check(rules=["not_null(details)"])
    assert (run.status, run.blamed) == ("failed", {str(rows[0]["id"])})


@pytest.mark.on("sqlite")
def test_a_misspelt_field_is_refused(nested):
    with pytest.raises(UsageError, match=r"Did you mean .*rate"):
        nested.check(rules=["not_null(details['tax']['rat'])"])


@pytest.mark.on("sqlite")
def test_a_column_without_fields_counts_as_uncovered(site):
    site.create(SALES | {"tags": "JSON"})
    site.insert(site.sales(200, tags="[1, 2]"))
    assert site.check().uncovered_columns == ["tags"]
