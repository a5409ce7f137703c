"""A row's name leads to that row and no other, in every kind of table."""

import hashlib
import re

import pytest
import sqlalchemy as sa

from tests.gate.site import SALES

RULE = "not(t.amount < 0)"
COLUMNS = {"city": "VARCHAR(20)", "note": "VARCHAR(20)", "amount": "DOUBLE PRECISION"}
COLUMNS |= {"paid": "DATE", "day": "INTEGER"}
# Alike in their integers and their text, or in all but the place of a NULL.
ALIKE = [
    {"city": "a", "note": None, "amount": -1.5, "paid": "2024-01-01", "day": 2},
    {"city": None, "note": "a", "amount": -1.5, "paid": "2024-01-01", "day": 2},
    {"city": "a", "note": None, "amount": -2.5, "paid": "2024-01-01", "day": 2},
    {"city": "a", "note": None, "amount": -1.5, "paid": "2024-01-02", "day": 2},
]


@pytest.fixture(params=["local", "sql"])
def engine(request):
    return request.param


def named_by(caplog):
    return re.findall(r"rows are named by (.*)\. Set key", caplog.text, re.DOTALL)[-1]


def as_condition(name):
    """`day=5, ctid=(0,1)` as SQL."""
    return " AND ".join("{} = '{}'".format(*part.split("=")) for part in name.split(", "))


def test_the_printed_expression_finds_each_row_of_a_view(site, caplog):
    site.create(COLUMNS, "stored")
    site.sql("CREATE VIEW sales AS SELECT * FROM stored")
    site.settings |= {"key": None, "rules": RULE}
    site.insert([{**ALIKE[0], "amount": 1, "day": 1}], "stored")
    site.check()
    site.insert(ALIKE, "stored")
    names = site.check().blamed
    assert len(names) == len(ALIKE)

    with site.warehouse.connect() as connection:
        if site.dialect == "sqlite":  # as its extensions define it
            connection.connection.create_function(
                "md5", 1, lambda text: hashlib.md5(text.encode()).hexdigest()
            )
        found = connection.scalars(sa.text(f"SELECT {named_by(caplog)} FROM sales WHERE day = 2"))
        assert {f"day=2, md5={digest}" for digest in found} == names


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("kind", ["partitioned", "inherited"])
def test_rows_in_the_parts_of_a_table_have_names_of_their_own(site, kind):
    columns = "(id int, amount int, day int, part int"
    if kind == "partitioned":
        site.sql(f"CREATE TABLE sales {columns}) PARTITION BY LIST (part)")
    else:  # The key does not hold across the parts.
        site.sql(f"CREATE TABLE sales {columns}, PRIMARY KEY (id))")
    for part in (1, 2):
        tie = f"PARTITION OF sales FOR VALUES IN ({part})"
        site.sql(
            f"CREATE TABLE p{part} " + (tie if kind == "partitioned" else "() INHERITS (sales)")
        )
    site.settings |= {"key": None, "rules": RULE}
    site.check()
    for part in (1, 2):
        site.insert([{"id": 1, "amount": -1, "day": 1, "part": part}], f"p{part}")
    names = site.check().blamed
    found = [site.column(f"SELECT part FROM sales WHERE {as_condition(name)}") for name in names]
    assert sorted(found) == [[1], [2]]


@pytest.mark.on("postgresql")
@pytest.mark.parametrize("key", ["", ", PRIMARY KEY (secret)"])
def test_grants_on_some_columns_are_enough(site, caplog, key):
    role = f"reader_{site.url.database}"
    site.sql(
        f"CREATE TABLE sales (amount int, day int, secret serial{key})",
        f"CREATE ROLE {role} LOGIN PASSWORD 'made up'",
        f"GRANT SELECT (amount, day) ON sales TO {role}",
    )
    site.warehouse = sa.create_engine(site.url.set(username=role, password="made up"))
    site.settings |= {"key": None, "rules": RULE, "columns": ["amount"]}
    assert not site.run().failed
    with site.audit.begin() as connection:
        connection.exec_driver_sql("INSERT INTO sales VALUES (1, 1), (-1, 1)")
    (name,) = site.check().blamed
    digest = name.rpartition("=")[2]
    assert site.column(f"SELECT amount FROM sales WHERE {named_by(caplog)} = '{digest}'") == [-1]


@pytest.mark.on("sqlite", "postgresql", "duckdb")
def test_a_staged_copy_is_blamed_and_not_the_published_row(site):
    site.with_baseline(key=None, rules="unique(id)")
    site.create(SALES, "staged")
    site.settings["staging_table"] = "staged"
    site.insert(site.sales(20, day=5), "staged")
    assert site.check().status == "passed"
    site.sql("DELETE FROM staged", "INSERT INTO staged SELECT * FROM sales WHERE id = 1")
    assert site.check().status == "failed"
    ((blamed, other),) = site.query("SELECT DISTINCT row_key, other_row_key FROM evidc_violations")
    assert blamed.endswith(", staged")
    assert site.column(f"SELECT id FROM sales WHERE {as_condition(other)}") == [1]
