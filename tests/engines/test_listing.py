"""The queries of `evidc rules --sql` list what the naive verifier lists."""

import random

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.engines.sql import violation_queries
from evidc_airflow.errors import RuleError, UsageError
from tests import naive
from tests.engines.random_rules import COLUMNS, ODD_CELL, TEXTS, fill, random_rows, random_rule


def listed(site, rules, table="sales"):
    """Each rule's rows, with the query sent as an analyst would paste it."""
    queries = violation_queries(site.warehouse, table, [Rule.parse(rule) for rule in rules])
    opened = site.warehouse.raw_connection()
    try:
        for query in queries:
            if query.startswith("--"):  # There is none, or it comes with a caveat.
                yield None
                continue
            cursor = opened.cursor()
            cursor.execute(query)
            names = [column[0] for column in cursor.description]
            yield [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]
    finally:
        opened.close()


@pytest.mark.parametrize("identity", ["primary key", "view"])
def test_random_rules_list_the_pairs_that_break_them(site, identity):
    chance = random.Random(f"{site.dialect} {identity}")
    rows = random_rows(chance, 25)
    site.create({"id": "INTEGER" + " PRIMARY KEY" * (identity != "view"), **COLUMNS})
    if identity == "view":  # with nothing to tell two rows apart
        rows.append(rows[0])
        site.sql("CREATE VIEW seen AS SELECT * FROM sales")
    fill(site, rows)
    rules = [random_rule(chance) for _ in range(60)]
    rules += [f"not(t.{ODD_CELL} = '{text.replace(chr(39), 2 * chr(39))}')" for text in TEXTS[:-1]]
    results = listed(site, rules, "seen" if identity == "view" else "sales")
    for rule, found in zip(rules, results, strict=True):
        pairs = [(r.get("t_id", r.get("s_id")), r.get("s_id", r.get("t_id"))) for r in found]
        wanted = [(rows[t]["id"], rows[s]["id"]) for t, s in naive.breaks(rule, rows)]
        assert sorted(pairs) == sorted(wanted), rule


def test_a_table_with_no_key_lists_copies_but_no_row_with_itself(site):
    site.create({"a": "INTEGER"})
    site.insert([{"a": 1}, {"a": 1}, {"a": 2}])
    (found,) = listed(site, ["unique(a)"])
    assert [(row["t_a"], row["s_a"]) for row in found] == [(1, 1), (1, 1)]


# Each type with a smaller and a larger value as SQL, and a constant equal to the larger.
DAY = ("'2024-01-30'", "'2024-01-31'", "'2024-01-31'")
MOMENT = ("'2024-01-31 12:00:00.999998'", *["'2024-01-31 12:00:00.999999'"] * 2)
ZONED = ("'2024-01-31 13:00:00+02'", "'2024-01-31 12:00:00+00:00'", "'2024-01-31 15:00+03:00'")
NOON = ("'11:59:59.5'", "'12:00:00'", "'12:00:00'")
SHARED = {
    "BIGINT": ("9007199254740992", "9007199254740993", "9007199254740993"),
    "DOUBLE PRECISION": ("0.05", "0.1", "0.1"),
    "DECIMAL(9, 2)": ("1.01", "1.02", "1.020"),
    "DATE": DAY,
}
STANDARD = {
    "TIMESTAMP": MOMENT,
    "TIMESTAMPTZ": ZONED,
    "TIME": NOON,
    "BOOLEAN": ("false", "true", "true"),
}
SPANS = {"INTERVAL": ("'1 hour'", "'1 month'", "'30 days'"), "BYTEA": ("'a'", "'b'", "'b'")}
CONSTANTS = {
    "sqlite": {**STANDARD, "BLOB": ("x'61'", "x'62'", "'b'"), "": ("'1'", "1", "'1'")},
    "postgresql": STANDARD | SPANS,
    "duckdb": STANDARD | SPANS,
    "mariadb": {
        "DATETIME(6)": MOMENT,
        "TIMESTAMP NULL": ("from_unixtime(59)", "from_unixtime(60)", "'1970-01-01 00:01'"),
        "TIME(6)": ("'-30:00:00'", "'30:00:00.5'", "'30 hours 500 milliseconds'"),
        "BLOB": ("'a'", "'b'", "'b'"),
    },
}


@pytest.mark.on("sqlite")
def test_a_rule_with_no_exact_query_gets_a_comment_or_a_refusal(site):
    site.create()
    rules = ["not(t.zip * 0.5 > 1)", "not(lower(t.city) = 'a')"]
    inexact, cased = violation_queries(site.warehouse, "sales", [*map(Rule.parse, rules)])
    assert inexact.startswith("-- No query, as the database cannot compute")
    assert cased.startswith("-- SQLite changes the case of A to Z only") and site.query(cased) == []
    with pytest.raises(UsageError, match="has no query"):
        list(listed(site, rules[:1]))


@pytest.mark.on("postgresql", "duckdb")
def test_nan_is_null(site):
    site.create({"id": "INTEGER PRIMARY KEY", "x": "DOUBLE PRECISION"})
    site.insert([{"id": n, "x": x} for n, x in enumerate(["NaN", "NaN", "1"])])
    assert list(listed(site, ["unique(x)", "not(t.x > 5)", "not(t.x != s.x)"])) == [[], [], []]


@pytest.mark.on("sqlite")
def test_a_rule_that_does_not_fit_is_refused(site):
    site.create()
    with pytest.raises(RuleError, match='Did you mean "city"'):
        list(listed(site, ["unique(cty)"]))
    with pytest.raises(RuleError, match="cannot compare"):
        list(listed(site, ["not(t.zip = 'x')"]))
