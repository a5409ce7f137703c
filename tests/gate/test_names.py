"""Names are data: any that the database takes must work."""

import pytest

from evidc_airflow.core import Rule
from evidc_airflow.errors import UsageError
from tests.gate.site import SALES, keys

ODD_COLUMNS = {
    "id": "select",
    "zip": 'Zip "Code" 100%',
    "city": "город.名前 `x`",
    "amount": "%s :amount ? it's",
    "day": "Order",
}


def gate_works(site, stored, written, columns=None):
    columns = columns or {name: name for name in SALES}

    def insert(rows):
        site.insert([{columns[name]: value for name, value in row.items()} for row in rows], stored)

    site.create({columns[name]: type_ for name, type_ in SALES.items()}, stored)
    site.settings |= {"table": written, "cursor": columns["day"], "key": columns["id"]}
    insert(site.sales(400))
    assert site.check().status == "baseline"
    insert([wrong := site.wrong(day=2)])
    run = site.check()
    assert (run.delta_rows, run.late_rows, run.blamed) == (1, 0, keys(wrong))
    assert site.check(accept="repair").status == "accepted"
    return run


def test_odd_column_names(site):
    run = gate_works(site, "sales", "sales", ODD_COLUMNS)
    assert ODD_COLUMNS["city"] in run.result.findings[0]["message"]


@pytest.mark.parametrize("name", ["Order", 'my "Sales" 100% `таблица`', "sales.2024"])
def test_odd_table_names(site, name):
    gate_works(site, site.quoted(name), name)


@pytest.mark.on("postgresql", "duckdb", "mariadb")
def test_a_table_and_the_audit_in_schemas_of_their_own(site):
    schema, audit = f"Raw {site.url.database[-6:]}".replace(".", ""), f"audit_{id(site)}"
    site.sql(f"CREATE SCHEMA {site.quoted(schema)}", f"CREATE SCHEMA {audit}")
    site.settings |= {"audit_schema": audit, "monitor": "sales"}
    gate_works(site, f"{site.quoted(schema)}.{site.quoted('a.b')}", f"{schema}.a.b")
    assert site.check(table=f'"{schema}"."a.b"').revision == 3
    assert not [name for name in site.tables() if name.startswith("evidc_")]


def test_the_default_schema_may_be_named_or_not(sales):
    schema = {"postgresql": "public", "mariadb": sales.url.database}.get(sales.dialect, "main")
    assert sales.check(table=f"{schema}.sales", monitor="sales").status == "passed"


@pytest.mark.on("sqlite")
def test_sqlite_finds_a_table_in_any_case(sales):
    assert sales.check(table="SALES", key=None).status == "baseline"


def test_columns_may_be_written_in_any_case(site):
    site.with_baseline(cursor="DAY", key="Id", rules="unique(ID)", sample_columns="CITY")
    site.insert([wrong := site.wrong(day=5)])
    run = site.check(exclude_columns="AMOUNT")
    assert (run.delta_rows, run.blamed) == (1, keys(wrong))
    assert wrong["city"] in site.column("SELECT row_values FROM evidc_violations")[0]
    assert site.rules()[Rule.parse("unique(id)")] == "declared"


@pytest.mark.on("postgresql")
def test_a_name_is_taken_as_written_before_its_case_is_folded(site):
    site.sql('CREATE TABLE sales (a int, "A" int)', 'CREATE TABLE "Sales" (a int)')
    site.sql("INSERT INTO sales VALUES (1, -1)")
    site.settings |= {"cursor": None, "key": None}
    assert site.check(table="Sales").table_rows == 0
    assert site.check(table=f"{site.url.database}.PUBLIC.SALES").table_rows == 1
    assert site.check(rules="not(t.a < 0)", monitor="lower").blamed_rows == 0
    with pytest.raises(UsageError, match="There is no table"):
        site.check(table='"SALES"')


def test_monitors_whose_names_differ_only_in_case_are_apart(sales):
    assert sales.check(monitor="SALES").status == "baseline"


def test_a_name_is_never_run_as_sql(sales):
    with pytest.raises(UsageError, match="There is no table"):
        sales.check(table='sales"; DROP TABLE sales; --')
    assert sales.check().status == "passed"
