"""A column that each rebuild writes anew is no part of a row, in a table of any size."""

import pytest

from tests.gate.site import BASE_ROWS, SALES, Raw, keys

pytestmark = [pytest.mark.usefixtures("sketched"), pytest.mark.on("sqlite", "postgresql")]
each_way = pytest.mark.parametrize(
    ("engine", "has_cache", "store_kind"),
    [("local", True, "files"), ("local", False, "files"), ("sql", False, "files")],
)
STAMPS = {
    "INTEGER": lambda night, row: night,
    "VARCHAR(9)": lambda night, row: f"run-{9 - night}",
    "TIMESTAMP": lambda night, row: Raw(f"'2026-01-0{night} 00:00:{row['id'] % 60:02}'"),
}


def rebuild(site, rows, night, type_="INTEGER"):
    site.sql("DROP TABLE IF EXISTS sales")
    site.create(SALES | {"version": "INTEGER", "synced": type_})
    site.insert([row | {"version": 1, "synced": STAMPS[type_](night, row)} for row in rows])
    return site.check()


@each_way
@pytest.mark.parametrize(
    ("cursor", "type_"), [(None, "VARCHAR(9)"), ("day", "INTEGER"), ("synced", "TIMESTAMP")]
)
def test_the_first_rebuild_has_only_its_new_rows_checked(site, has_cache, cursor, type_):
    site.settings |= {"cursor": cursor, "history_cache": has_cache}
    rows = [row for day in (1, 2, 3, 4) for row in site.sales(100, day=day)]
    rebuild(site, rows, 1, type_)
    rows += [*site.sales(99, day=5), wrong := site.wrong(day=5)]
    run = rebuild(site, rows, 2, type_)
    assert (run.delta_rows, run.blamed) == (100, keys(wrong))
    run = rebuild(site, rows[:-1], 3, type_)
    assert (run.status, run.delta_rows) == ("passed", 99)
    assert "new value of synced," in run.warnings[0]
    site.sql("UPDATE sales SET version = 2 WHERE id = 5")  # It only looked like a stamp.
    assert site.check().delta_rows == 1


@each_way
def test_a_table_that_is_replaced_by_other_rows_has_no_stamp(site, has_cache):
    site.settings |= {"cursor": None, "history_cache": has_cache}
    rebuild(site, site.sales(BASE_ROWS), 1)
    run = rebuild(site, site.sales(BASE_ROWS), 2)
    assert run.delta_rows == BASE_ROWS and "new value of" not in str(run.warnings)


@each_way
def test_the_only_day_of_a_young_table_is_no_stamp(site, has_cache):
    site.settings["history_cache"] = has_cache
    site.create()
    site.insert(site.sales(BASE_ROWS, day=5))
    site.check()
    site.insert(site.sales(BASE_ROWS, day=6))
    run = site.check()
    assert run.delta_rows == BASE_ROWS and "new value of" not in str(run.warnings)
