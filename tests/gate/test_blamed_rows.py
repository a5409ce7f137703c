"""Every blamed row can be had, from `evidc rows` and from the quarantine table."""

import pytest

from evidc_airflow import gate
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.audit import Audit
from tests.gate.site import keys

each_engine = pytest.mark.parametrize("engine", ["local", "sql"])


def quarantined(site):
    return sorted(site.column("SELECT id FROM bad_rows"))


def listed(site):
    settings = gate.Settings(**site.settings)
    rows = gate.blamed_rows(settings, warehouse=site.warehouse, store=site.store)
    return sorted(rows["id"].to_pylist())


@each_engine
def test_rows_of_every_kind_of_rule_are_held_once(site):
    site.with_baseline(quarantine_table="bad_rows", max_samples=1, rules=["not(t.amount < 0)"])
    wrong = [site.wrong(day=5), *site.sales(1, amount=-1, day=5), *site.sales(30, zip=None, day=5)]
    site.insert([*wrong, *site.sales(68, day=5)])
    for _ in range(2):
        assert site.check().status == "failed"
        assert quarantined(site) == listed(site) == sorted(map(int, keys(*wrong)))


@each_engine
@pytest.mark.on("duckdb")
def test_fifty_thousand_rows_are_all_held(site):
    site.with_baseline(quarantine_table="bad_rows", rules=["not(t.amount < 0)"], learn=[])
    site.sql(
        "INSERT INTO sales SELECT 1000 + i, 0, 'City 0', 1 - i % 2 * 2, 5 FROM range(100000) r(i)"
    )
    assert site.run().summary["blamed_rows"] == 50_000
    assert quarantined(site) == listed(site) == list(range(1001, 101_000, 2))


@pytest.mark.on("sqlite", "postgresql")
@pytest.mark.parametrize("has_own_audit", [False, True])
def test_a_run_that_does_not_commit_leaves_no_rows(site, has_own_audit, new_database, monkeypatch):
    if has_own_audit:
        site.audit = type(site)(new_database("sqlite"), None).audit
    site.with_baseline(quarantine_table="bad_rows")
    site.insert([site.wrong(day=5)])

    def killed(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Audit, "_keep_incident", killed)
    with pytest.raises(KeyboardInterrupt):
        site.run()
    assert site.query("SELECT id FROM bad_rows", site.warehouse) == []


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("name", ["sales", "other", "evidc_runs"])
def test_a_table_of_someone_else_is_never_written(sales, name):
    sales.create(table="other")
    with pytest.raises(UsageError, match="quarantine_table"):
        sales.check(quarantine_table=name)
