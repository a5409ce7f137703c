"""No value is rounded, folded or lost between the warehouse and the rules."""

import logging

import pytest

from evidc_airflow.warehouse.dialects import generic
from evidc_airflow.warehouse.dialects.postgresql import adbc
from tests.gate.site import Raw
from tests.gate.values import ORDERED, SKIPPED, UNORDERED


@pytest.fixture
def typed(site):
    """Makes a table with one column for each type, whose row i holds each type's value i."""
    if site.dialect == "postgresql":
        site.sql("CREATE TYPE mood AS ENUM ('sad', 'Sad')", "CREATE DOMAIN price AS NUMERIC(8, 2)")
    site.settings |= {"cursor": "id", "fail_on": "declared"}

    def make(types):
        site.create({"id": "INTEGER", **{f"c{n}": type_ for n, type_ in enumerate(types)}})
        return {f"c{n}": list(map(Raw, values)) for n, values in enumerate(types.values())}

    return make


def fill(site, columns):
    """One row at a time, since some databases give all the rows of a VALUES list one type."""
    for place in range(max(map(len, columns.values())) + 1):
        row = {name: values[place] for name, values in columns.items() if place < len(values)}
        site.insert([{"id": place, **row}])


def test_ordered_values_keep_their_order_and_stay_apart(site, typed):
    columns = typed(ORDERED[site.dialect])
    fill(site, columns)
    site.settings["rules"] = [f"not(t.id < s.id and t.{name} >= s.{name})" for name in columns]
    run = site.check()
    assert [rule for event, rule in site.events(run) if event == "preexisting"] == []
    for number, (name, values) in enumerate(columns.items()):
        site.insert([{"id": 100 + number, name: values[-1]}])
    assert site.check().blamed == {str(100 + number) for number in range(len(columns))}


def test_unordered_values_are_compared_exactly(site, typed):
    columns = typed(UNORDERED[site.dialect])
    site.settings["rules"] = [f"unique({name})" for name in columns]
    site.check()
    fill(site, columns)
    assert site.check().blamed_rows == 0
    for number, (name, values) in enumerate(columns.items()):
        site.insert([{"id": 100 + number, name: values[0]}])
    assert site.check().blamed == {str(100 + number) for number in range(len(columns))}


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("types", [ORDERED, UNORDERED], ids=["ordered", "unordered"])
def test_rows_read_the_same_with_and_without_adbc(site, typed, types, monkeypatch):
    fill(site, typed(types["postgresql"]))
    site.sql(f"ALTER DATABASE {site.url.database} SET TimeZone = 'Pacific/Kiritimati'")
    site.warehouse.dispose()
    site.check()
    monkeypatch.setattr(adbc, "join", lambda connection: None)
    assert site.check().delta_rows == 0


@pytest.mark.on("postgresql", "duckdb", "mariadb")
def test_nan_and_zero_dates_are_null(site, typed):
    nulls = {
        "postgresql": {"NUMERIC": ["'NaN'"], "NUMERIC(5, 2)": ["'NaN'"], "REAL": ["'NaN'"]},
        "duckdb": {"DOUBLE": ["'NaN'"]},
        "mariadb": {type_: ["'0000-00-00'"] for type_ in ("DATE", "DATETIME", "TIMESTAMP NULL")},
    }
    columns = typed(nulls[site.dialect])
    site.settings["rules"] = [f"unique({name})" for name in columns]
    site.check()
    for key in (1, 2):
        site.insert([{"id": key, **{name: values[0] for name, values in columns.items()}}])
    run = site.check()
    assert (run.status, run.delta_rows) == ("passed", 2)


@pytest.mark.on("sqlite")
def test_an_integer_equals_its_float_in_a_mixed_column(site, typed):
    typed({"": []})
    site.insert([{"id": 1, "c0": 1}, {"id": 2, "c0": "x"}])
    site.check(rules=["unique(c0)"])
    site.insert([{"id": 3, "c0": Raw("1.0")}])
    assert site.check(rules=["unique(c0)"]).blamed == {"3"}


def test_a_column_may_be_all_null_in_some_batches(site, monkeypatch):
    monkeypatch.setattr(generic, "VALUES_PER_BATCH", 100)
    site.settings["learn"] = ["pairs"]  # A load of NULLs is a fault of its own.
    site.create()
    site.insert(site.sales(100, city=None, amount=None) + site.sales(400, day=2))
    assert site.check().status == "baseline"
    site.insert(site.sales(50, day=3, city=None, amount=None))
    assert site.check().status == "passed"
    site.insert([wrong := site.wrong(day=4)])
    assert site.check().blamed == {str(wrong["id"])}


def test_json_arrays_and_geometry_are_skipped_and_the_log_says_so(site, typed, caplog):
    columns = typed({type_: [value] for type_, value in SKIPPED[site.dialect].items()})
    fill(site, columns)
    with caplog.at_level(logging.INFO, "evidc_airflow"):
        assert site.check().table_rows == 2
    (line,) = [line for line in caplog.messages if line.startswith("Skipping columns")]
    assert all(f'"{name}"' in line for name in columns)
