"""What becomes of old rows: tables that are rebuilt, roll on, or keep a history of their own."""

import pytest

from tests.stories.parcels import TODAY, on

DAMAGE = {
    "half of the old rows are lost": "DELETE FROM parcels WHERE NOT {} AND id % 2 = 0",
    "a week is lost": "DELETE FROM parcels WHERE id // 1000 BETWEEN 14 AND 20",
    "only the first page came": "DELETE FROM parcels WHERE {} AND id % 1000 >= 20",
    "the cursor is NULL": "UPDATE parcels SET scanned = NULL WHERE {}",
    "the cursor is 1970": "UPDATE parcels SET scanned = '1970-01-01' WHERE {}",
    "the cursor is far ahead": "UPDATE parcels SET scanned = scanned + INTERVAL 700 YEAR WHERE {}",
}
each_engine = pytest.mark.parametrize("engine", ["local", "sql"])


@each_engine
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damage_to_the_table_fails(daily, damage):
    assert daily.load(TODAY, then=damage).verdict() == "failed"


def test_a_rolling_window_passes(carrier):
    carrier.load(*range(21)).verdict()
    rolled = (
        carrier.load(day, then="DELETE FROM parcels WHERE {}", day=day - 21).verdict()
        for day in range(21, 30)
    )
    assert set(rolled) == {"passed"}


def rebuild(carrier, last_day, then=None):
    carrier.sql("DROP TABLE IF EXISTS parcels")
    carrier.load(*range(last_day + 1), then=then)
    carrier.sql(f"ALTER TABLE parcels ADD COLUMN build INTEGER DEFAULT {last_day}")
    return carrier.check()


@each_engine
@pytest.mark.parametrize("cursor", [None, "scanned", "build"])
def test_a_rebuilt_table_is_judged_by_its_new_rows(carrier, cursor):
    carrier.settings["cursor"] = cursor
    *_, last = runs = [rebuild(carrier, day) for day in range(TODAY - 7, TODAY) if day % 7 < 6]
    assert {run.status for run in runs[1:]} == {"passed"}
    new_rows = f"SELECT count(*) FROM parcels WHERE {on(TODAY - 1)}"
    assert carrier.query(new_rows, carrier.warehouse) == [(last.delta_rows,)]

    assert rebuild(carrier, TODAY, "DELETE FROM parcels WHERE id % 3 = 0").status == "failed"
    assert rebuild(carrier, TODAY, "UPDATE parcels SET kg = NULL WHERE {}").status == "failed"
    assert rebuild(carrier, TODAY).status == "passed"


def change_plans(carrier, day, closing="hash(member, {0}) % 20 = 0"):
    today = f"date '2024-03-01' + {day}"
    carrier.sql(
        f"UPDATE plans SET until = {today} WHERE until IS NULL AND {closing.format(day)}",
        f"INSERT INTO plans SELECT i, 'tier ' || hash(i + {day}) % 3, {today}, NULL "
        f"FROM range(1200) r(i) WHERE hash(i, {day}) % 20 = 0",
    )


@each_engine
def test_a_dimension_must_close_its_old_versions_and_only_those(carrier):
    carrier.settings |= {"table": "plans", "cursor": "since"}
    carrier.sql(
        "CREATE TABLE plans AS SELECT i AS member, 'tier ' || hash(i) % 3 AS tier, "
        "date '2024-03-01' AS since, NULL::date AS until FROM range(1200) r(i)"
    )
    for day in range(1, 25):
        change_plans(carrier, day)
        assert day < 18 or carrier.verdict() != "failed"
    carrier.sql("CREATE TABLE kept AS FROM plans")
    for closing, expected in (("false", "failed"), ("true", "failed"), (None, "passed")):
        carrier.sql("CREATE OR REPLACE TABLE plans AS FROM kept")
        change_plans(carrier, 25, *filter(None, [closing]))
        assert carrier.verdict() == expected, closing


@each_engine
def test_a_daily_snapshot_has_each_key_once_a_day(carrier):
    carrier.settings |= {"table": "stock", "cursor": "taken"}
    stock = (
        "SELECT date '2024-03-01' + {0} AS taken, i AS shelf, (hash(i, {0}) % 900)::int AS units "
        "FROM range(350) r(i)"
    )
    carrier.sql(f"CREATE TABLE stock AS {stock.format(0)}")
    for day in range(1, 9):
        carrier.verdict(accept="repair")
        carrier.sql(f"INSERT INTO stock {stock.format(day)}")
    assert carrier.verdict() == "passed"
    carrier.sql(f"INSERT INTO stock {stock.format(9)}")
    carrier.sql(
        f"INSERT INTO stock SELECT taken, shelf, units + 1 FROM ({stock.format(9)}) LIMIT 25"
    )
    assert carrier.verdict() == "failed"


def test_a_finding_on_changed_rows_says_so(daily):
    daily.sql("UPDATE parcels SET kg = NULL WHERE id % 97 = 0")
    assert daily.run().findings[0]["message"].startswith("Late or changed rows: kg is NULL")
