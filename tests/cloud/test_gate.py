"""A monitor's life on each warehouse, from its Airflow connection."""

import random
import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

START = datetime(2025, 1, 1, 0, 0, 0, 123456, UTC)
VERSIONS = {"snowflake": " AT (", "bigquery": " AS `", "databricks": " VERSION AS OF "}


def day_of(number, count=200):
    pick = random.Random(number).randrange
    ids, areas = range(number * 200, number * 200 + count), [pick(12) for _ in range(count)]
    loaded_at = START + timedelta(number)
    return [[i, area, f"City {area % 4}", loaded_at] for i, area in zip(ids, areas, strict=True)]


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_a_baseline_a_clean_load_a_failing_load_and_an_accept(warehouse, engine, tmp_path):
    table = warehouse.create(id="integer", zip="integer", city="text", loaded_at="instant")
    names = {"cursor": warehouse.written("loaded_at"), "key": warehouse.written("id")}
    gate = {"engine": engine, "table": f"{warehouse.catalog}.{table.name}", **names}
    gate["state"] = str(tmp_path)  # so the local engine keeps a cache
    days = 6 if warehouse.name == "redshift" else 1  # past one fetch of Redshift's
    table.insert([row for day in range(days) for row in day_of(day)])
    run = table.check(**gate)
    assert run["status"] == "baseline"
    assert ("The history cache" in run["log"]) == (engine == "local")

    table.insert(day_of(days))
    run = table.check(**gate)
    assert (run["status"], run["delta_rows"], run["late_rows"]) == ("passed", 200, 0)

    *clean, wrong = day_of(days + 1)
    late = [wrong[0] + 1, 5, "Lemuria", START]  # behind the cursor
    table.insert([*clean, [wrong[0], 3, "Atlantis", wrong[3]], late])
    run = table.check(**gate)
    assert (run["status"], run["delta_rows"], run["late_rows"]) == ("failed", 201, 1)
    assert run["blamed"] == {str(wrong[0]), str(late[0])}
    if version := VERSIONS.get(warehouse.name):
        place = re.escape(table.name.split(".")[1])
        reads = [
            e["sql"] for e in run["sent"] if re.search(rf"(?s)^(SELECT|WITH).*{place}", e["sql"])
        ]
        after = [
            re.findall(rf'\.[`"]{place}[`"](.{{{len(version)}}})', sql + " " * 20) for sql in reads
        ]
        assert {text for each in after for text in each} == {version}

    accept = {"evidc": {gate["table"]: {"accept": "repair"}}}
    assert table.check(accept, **gate)["status"] == "accepted"
    assert "made-up'" not in run["log"]


TYPES = ("integer", "text", "real", "decimal", "boolean", "date", "timestamp", "instant")
MOMENT = START.replace(tzinfo=None)
BASE = [2**53, "it's 5% \\ ${x}", 0.1 + 0.2, Decimal(10**20), True, date(2025, 1, 1), MOMENT, START]
NEAR = [
    2**53 + 1,
    BASE[1] + " ",
    0.3,
    BASE[3] + Decimal("0.0000001"),
    False,
    date(9999, 12, 31),
    MOMENT + timedelta(microseconds=1),
    START + timedelta(microseconds=1),
]


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_every_type_is_read_exactly_and_a_row_with_no_key_is_found(warehouse, engine):
    table = warehouse.create(**{f"a_{kind}": kind for kind in TYPES})
    columns = ", ".join(map(warehouse.written, table.columns))
    text = BASE[1].replace("'", "''")
    odd = f"not(t.a_text != '{text}' and t.a_real > 0 and t.a_date < '2030-01-01')"
    gate = {"engine": engine, "rules": [f"unique({columns})", odd], "learn": []}
    gate["cursor"] = "a_timestamp"
    table.insert([BASE, [None] * len(BASE)])
    assert not table.check(**gate)["blamed"]

    # Each differs from the first row by the least that its type allows.
    table.insert([[*BASE[:i], NEAR[i], *BASE[i + 1 :]] for i in range(len(BASE))])
    run = table.check(**gate)
    assert (run["delta_rows"], run["late_rows"], run["blamed_rows"]) == (8, 7, 1)
    (name,) = run["blamed"]
    expression = re.search(r"rows are named by (.*?)\. Set key", run["log"])[1]
    query = f"SELECT a_text FROM {table.name} WHERE {expression} = '{name.rpartition('=')[2]}'"
    assert warehouse.sql(query) == [(NEAR[1],)]


def test_every_type_reaches_the_quarantine(warehouse):
    table = warehouse.create(**{f"a_{kind}": kind for kind in TYPES})
    gate = {"rules": ["not(t.a_integer > 0)"], "quarantine_table": f"{table.name}_bad"}
    table.insert([[0, *NEAR[1:]]])
    table.check(**gate)
    table.insert([BASE, [1, *[None] * (len(BASE) - 1)]])
    assert table.check(**gate)["blamed_rows"] == 2
    query = f"SELECT {', '.join(table.columns)} FROM {{}} WHERE a_integer > 0 ORDER BY a_integer"
    assert warehouse.sql(query.format(f"{table.name}_bad")) == warehouse.sql(
        query.format(table.name)
    )


def test_the_sql_engine_checks_order_rules_on_floats_and_staged_rows(warehouse):
    columns = {"id": "integer", "price": "real", "tax": "real", "fee": "integer"}
    table, staged = warehouse.create(**columns), warehouse.create(**columns)
    table.insert([[i, i / 4, i / 8, i] for i in range(100)])
    rules = [
        "not(t.price < s.price and t.tax > s.tax)",
        "not(t.price < s.price and t.tax < s.tax and t.fee > s.fee)",
    ]
    gate = {"engine": "sql", "key": "id", "rules": rules, "learn": []}
    gate |= {"staging_table": staged.name, "staging_mode": "merge"}
    staged.insert([*([i, i / 4, i / 8, i] for i in range(90, 170)), [7, 7 / 4, 5.01, 7]])
    run = table.check(**gate)
    assert (run["status"], run["blamed"]) == ("failed", {"7"})


def test_names_as_users_write_them(warehouse):
    table = warehouse.create(id="integer")
    table.insert([[1]])
    schema, name = table.name.split(".")
    parts = [warehouse.written(warehouse.catalog), schema, name]
    quoted = ".".join(warehouse.quote + part + warehouse.quote for part in parts)
    others = {
        "snowflake": [name, name.lower(), f"SHOP..{name}"],
        "bigquery": [f"`{'.'.join(parts)}`", f"{warehouse.catalog}:{table.name}"],
        "databricks": [name.upper()],
        "redshift": [name.upper()],
    }
    # One monitor, which would refuse another table.
    for written in [table.name, quoted, *others[warehouse.name]]:
        table.pipeline.dag_id += "x"
        assert table.check(table=written, monitor=name, key="ID")["table_rows"] == 1
    assert "There is no table or view" in table.run(table=table.name + "s").log


def test_a_mistake_is_not_retried(warehouse):
    table = warehouse.create(id="integer")
    run = table.run(where="no_such_column = 1", retries=1)
    warehouse.sent = []
    assert (run.state, run.tries["check"]) == ("failed", 1)
    assert "no_such_column" in run.log.lower().partition("could not read")[2]


def test_fields_references_freshness_and_the_quarantine(warehouse):
    areas = warehouse.create(zip="integer")
    areas.insert([[1], [2]])
    table = warehouse.create(id="integer", zip="integer", details="json", sent="instant")
    rules = [f"references(zip -> {areas.name}.zip)", "not(t.details['rate'] > 1)"]
    gate = {"engine": "sql", "key": "id", "cursor": "id", "rules": rules}
    gate["quarantine_table"] = bad_rows = table.name + warehouse.written("_bad")
    table.insert([[n, 1, {"rate": 0.07}, START] for n in range(3)])
    # Blamed rows add a column to an empty quarantine, which BigQuery's emulator would not list.
    at_first = {"quarantine_table": None} if warehouse.name == "bigquery" else {}
    assert not table.check(**gate | at_first)["blamed"]

    new = [[3, 2, {"rate": 0.19}], [4, 3, {"rate": 0.19}], [5, 1, {"rate": 19}]]
    table.insert([[*row, START] for row in new])
    rules += ["fresh(sent, '1d')", "fresh(sent, '36500d')"]
    for engine in ("sql", "local"):
        run = table.check(**gate | {"engine": engine})
        assert (run["blamed"], run["findings"]) == ({"4", "5"}, 3)
        assert sorted(warehouse.sql(f"SELECT id FROM {bad_rows}")) == [(4,), (5,)]
    incidents = f"SELECT failed_runs FROM evidc_incidents WHERE monitor = '{table.name}'"
    assert warehouse.audit(incidents) == [(2,)]


# The other two stand-ins have no constraints.
@pytest.mark.parametrize("warehouse", ["redshift", "snowflake"], indirect=True)
def test_a_foreign_key_of_the_catalog_is_learned(warehouse):
    warehouse.sql(
        "CREATE TABLE areas (zip BIGINT PRIMARY KEY)",
        f"INSERT INTO areas VALUES ({'), ('.join(map(str, range(12)))})",
    )
    warehouse.types = warehouse.types | {"area": "BIGINT REFERENCES areas (zip)"}
    table = warehouse.create(id="integer", zip="area", city="text", loaded_at="instant")
    table.columns["zip"] = "integer"
    table.insert(day_of(0))
    monitor = table.check()["monitor"]
    rules = warehouse.audit(f"SELECT rule FROM evidc_rules WHERE monitor = '{monitor}'")
    assert any(re.fullmatch(r"references\(zip -> .*areas.zip\)", rule) for (rule,) in rules)
