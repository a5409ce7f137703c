"""SQLite columns keep their type and their rules, whatever a load puts in them."""

import pyarrow as pa
import pytest

from evidc_airflow.core import Rule
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.strays import stray_rows
from evidc_airflow.warehouse.dialects.sqlite import settling
from evidc_airflow.warehouse.source import open_source
from tests.gate.site import Raw

pytestmark = pytest.mark.on("sqlite")
FEE_NEVER_FALLS = Rule.parse("not(t.fee > s.fee and t.kg <= s.kg)")
DAYS = [f"'2026-01-0{day}'" for day in range(1, 6)]
NUMBERS = list("12345")


@pytest.fixture(params=["local", "sql"])
def engine(request):
    return request.param


def parcel(key, kg, fee=None):
    return {"id": key, "kg": kg, "fee": kg // 10 + 3 if fee is None else fee, "day": key // 100}


def with_parcels(site, blank_every=0):
    site.create(dict.fromkeys(("id", "kg", "fee", "day"), "INTEGER"))
    site.insert(parcels(0, 400, blank_every))
    assert site.check().status == "baseline"
    assert site.rules()[FEE_NEVER_FALLS] == "trusted"


def parcels(start, end, blank_every=0):
    rows = [parcel(key, key * 37 % 1000) for key in range(start, end)]
    return [
        row | {"kg": ""} if blank_every and row["id"] % blank_every == 0 else row for row in rows
    ]


def assert_a_stray_is_blamed(site):
    with_parcels(site)
    site.insert([*parcels(400, 498), parcel(498, 900, fee=0), parcel(499, "", fee=5)])
    run = site.check()
    assert (run.status, run.blamed) == ("failed", {"498", "499"})


def test_a_stray_is_blamed_and_the_rules_stay(site):
    assert_a_stray_is_blamed(site)
    site.sql("DELETE FROM sales WHERE id = 498")
    run = site.check()
    (finding,) = run.result.findings
    assert (run.status, run.blamed, finding["column"]) == ("failed", {"499"}, "kg")
    assert site.check(accept="repair").status == "accepted"
    assert site.rules()[FEE_NEVER_FALLS] == "trusted"
    site.insert(parcels(500, 600))
    assert site.check().status == "passed"
    site.insert([*parcels(600, 698), parcel(698, 900, fee=0), parcel(699, 10)])
    assert site.check().blamed == {"698"}


def test_blanks_that_every_load_has_pass_until_there_are_many_more(site):
    with_parcels(site, blank_every=10)
    site.insert(parcels(400, 500, blank_every=10))
    assert site.check().status == "passed"
    site.insert(parcels(500, 600, blank_every=1))
    assert site.check().status == "failed"


def test_a_stray_in_the_cursor_or_in_the_staging_table_is_blamed(site):
    with_parcels(site)
    site.sql("CREATE TABLE staged AS SELECT * FROM sales WHERE 0")
    site.insert([*parcels(400, 499), parcel(499, "", fee=5)], "staged")
    assert site.check(staging_table="staged").blamed == {"499"}
    site.insert([*parcels(400, 499), parcel(499, 10) | {"day": ""}])
    assert site.check().blamed == {"499"}
    assert site.check(accept="repair").status == "accepted"
    assert site.column("SELECT watermark FROM evidc_monitors") == ["4"]


def test_a_monitor_that_read_the_column_as_mixed_text_goes_on(site, monkeypatch):
    site.create(dict.fromkeys(("id", "kg", "fee", "day"), "INTEGER"))
    site.insert(parcels(0, 400, blank_every=10))
    with monkeypatch.context() as before:
        before.setattr(settling.Survey, "_mixed", lambda _, column: settling._as_literals(column))
        site.check(learn=["pairs"])
    site.insert(parcels(400, 500, blank_every=10))
    assert (site.check().status, site.rules()[FEE_NEVER_FALLS]) == ("passed", "trusted")
    assert site.check().delta_rows == 0


def assert_a_timestamp_with_a_zone_keeps_its_order(site):
    site.create({"id": "INTEGER", "at": "TIMESTAMP"})
    site.settings |= {"cursor": "at", "rules": ["od(id -> at)"], "fail_on": "declared"}
    site.insert([{"id": n, "at": f"2026-01-0{n} 10:00:00"} for n in (1, 2)])
    site.check()
    site.insert([{"id": 3, "at": "2026-01-03T10:00:00+02:00"}])
    assert (site.check().status, site.check().delta_rows) == ("passed", 0)
    site.insert([{"id": 4, "at": "2026-01-03 08:00:00.5"}, {"id": 5, "at": "2026-01-03T09:00Z"}])
    run = site.check()
    assert (run.blamed, run.delta_rows) == (set(), 2)
    site.insert([{"id": 6, "at": "2026-01-03T11:59:59.1234567+0300"}])
    assert site.check().blamed == {"6"}


def test_a_timestamp_with_a_zone_keeps_its_order(site):
    assert_a_timestamp_with_a_zone_keeps_its_order(site)


@pytest.mark.parametrize("engine", ["local"])
@pytest.mark.parametrize(
    ("declared", "values", "strays", "kind"),
    [
        ("INTEGER", ["1", "NULL"], ["''", "''", "''", "x'00'"], "number"),
        ("INTEGER", [], ["''"], "number"),
        ("REAL", ["1.5", "2"], ["'1,5'"], "number"),
        ("BOOLEAN", list("01010101"), ["2", "'yes'"], "boolean"),
        ("BOOLEAN", NUMBERS, [], "number"),
        ("DATE", DAYS, ["''", "'2026-02-30'", "'now'", "20260101", "'0000-00-00'"], "moment"),
        ("DATE", [*DAYS, "'2026-01-06 10:00'", "'2026-01-06T10:00:00Z'"], ["'soon'"], "moment"),
        ("TIMESTAMP", NUMBERS, ["''"], "number"),
        ("TIME", ["'10:00'", "'23:59:59.5'"], ["'24:00:00'", "''"], "time"),
        ("TEXT", ["''", "'1'", "'a'", "'b'", "'c'"], ["x'00'"], "text"),
        ("", NUMBERS, ["'n/a'"], "number"),
        ("", ["1", "2", "'a'"], [], "text"),
        ("INTEGER", ["1", "'A1'", "'B2'"], [], "text"),
        ("DATE", ["'31/01/2026'", "''"], [], "text"),
    ],
)
def test_a_column_has_the_type_of_most_of_its_values(site, declared, values, strays, kind):
    site.create({"id": "INTEGER", "c": declared})
    site.insert([{"id": n, "c": Raw(value)} for n, value in enumerate(values + strays)])
    with open_source(site.warehouse, Settings(table="sales"), None) as source:
        rows = pa.concat_tables(batch for _, batch in source.rows())
    is_stray = [False] * len(values) + [True] * len(strays)
    assert (family(rows["c"].type), stray_rows(rows, "c").tolist()) == (kind, is_stray)
    assert rows["c"].null_count == len(strays) + values.count("NULL")
