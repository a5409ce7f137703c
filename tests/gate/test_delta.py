"""Every row gets checked, however it arrives."""

import pytest
import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.core.rules import Rule
from tests.gate.site import BASE_ROWS, ZIP_DECIDES_CITY, keys

# Small tables' exact ledger is covered by the other files of this suite.
pytestmark = pytest.mark.usefixtures("sketched")


def test_appended_rows_are_counted_exactly_and_an_empty_delta_is_audited(sales):
    sales.insert(sales.sales(37, day=5))
    run = sales.check()
    assert (run.status, run.delta_rows, run.late_rows) == ("passed", 37, 0)
    assert run.table_rows == BASE_ROWS + 37
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 0)
    assert sales.query("SELECT status, delta_rows FROM evidc_runs ORDER BY revision") == [
        ("baseline", BASE_ROWS),
        ("passed", 37),
        ("passed", 0),
    ]


@pytest.mark.parametrize("day", [5, 4, 2, 0, None], ids=["new", "tie", "late", "early", "null"])
def test_a_wrong_row_fails_until_it_is_fixed(sales, day):
    wrong = sales.wrong(day=day)
    sales.insert([*sales.sales(3, day=day), wrong, *sales.sales(5, day=6)])
    before = sales.history()
    run = sales.check()
    assert (run.status, run.delta_rows) == ("failed", 9)
    assert [set(f["keys"]) for f in run.result.findings if f["severity"] == "fail"] == [keys(wrong)]
    assert run.late_rows == (0 if day == 5 else 4)
    assert sales.history() == before
    sales.sql(f"UPDATE sales SET city = 'City 3' WHERE id = {wrong['id']}")
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 9)


@pytest.mark.on("postgresql", "duckdb", "mariadb")  # SQLite has one writer at a time
def test_a_row_that_commits_after_a_higher_id_is_checked(site):
    site.with_baseline(cursor="id")
    slow, quick = site.wrong(), site.sales(1)
    with site.warehouse.begin() as writer:
        writer.execute(sa.text("INSERT INTO sales VALUES (:id, :zip, :city, :amount, :day)"), slow)
        site.insert(quick)
        assert site.check().delta_rows == 1
    run = site.check()
    assert (run.status, run.delta_rows, run.blamed) == ("failed", 1, keys(slow))


def test_a_partition_loaded_again_with_as_many_rows_is_checked(sales):
    rows = sales.query("SELECT id, zip, city, amount, day FROM sales WHERE day = 2 ORDER BY id")
    rows = [dict(zip(("id", "zip", "city", "amount", "day"), row, strict=True)) for row in rows]
    sales.sql("DELETE FROM sales WHERE day = 2")
    sales.insert(rows)
    assert sales.check().delta_rows == 0
    sales.sql("DELETE FROM sales WHERE day = 2")
    rows[5]["city"] = "Atlantis"
    sales.insert(rows)
    run = sales.check()
    assert (run.status, run.blamed) == ("failed", keys(rows[5]))


@pytest.mark.parametrize("cursor", ["day", "9"], ids=["cursor stays", "cursor moves"])
def test_an_updated_row_is_checked_but_not_against_its_old_version(site, cursor):
    site.with_baseline(rules=["unique(id)"])
    site.sql(f"UPDATE sales SET amount = (amount + 1) % 40, day = {cursor} WHERE id = 150")
    run = site.check()
    assert (run.status, run.delta_rows) == ("passed", 1)
    site.sql(f"UPDATE sales SET city = 'Atlantis', day = {cursor} WHERE id = 250")
    run = site.check()
    assert (run.status, run.delta_rows, run.blamed) == ("failed", 1, {"250"})


def test_values_swapped_between_two_rows_are_seen(sales):
    (a, city_a), *rest = sales.query("SELECT id, city FROM sales WHERE day = 1 ORDER BY id")
    b, city_b = next(row for row in rest if row[1] != city_a)
    sales.sql(
        f"UPDATE sales SET city = '{city_b}' WHERE id = {a}",
        f"UPDATE sales SET city = '{city_a}' WHERE id = {b}",
    )
    assert sales.check().blamed == {str(a), str(b)}


def test_a_late_copy_of_an_old_row_counts_once(sales):
    sales.sql("INSERT INTO sales SELECT * FROM sales WHERE id = 7")
    run = sales.check()
    assert (run.status, run.delta_rows, run.blamed_rows) == ("failed", 1, 1)


def test_a_late_row_that_comes_twice_leaves_its_load_checked(sales):
    sales.insert(sales.sales(1, day=2) * 2)
    run = sales.check()
    assert (run.status, run.delta_rows) == ("failed", 2)


@pytest.mark.parametrize("day", [5, 2], ids=["new", "late"])
def test_a_row_written_during_the_check_is_seen_once(sales, day):
    if sales.dialect == "sqlite":
        sales.query("PRAGMA journal_mode = WAL")  # or the writer would wait for the check
    wrong, written = sales.wrong(day=day), []
    sales.insert(sales.sales(10, day=5))

    def write_once(stage, done, total):
        if not written:
            written.append(sales.insert([wrong]))

    with progress.listen(write_once):
        during = sales.check()
    assert written
    after = sales.check()
    assert during.blamed | after.blamed == keys(wrong)
    assert (after.status, after.blamed) == ("failed", keys(wrong))


def test_an_accepted_row_does_not_alarm_when_a_late_one_lands_beside_it(sales):
    sales.insert([sales.wrong(day=4)])
    assert sales.check(accept="keep").status == "accepted"
    sales.insert(sales.sales(2, day=4, zip=0, city="City 0"))
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 2)
    again = sales.insert([sales.wrong(day=4, zip=5)])
    assert sales.check().blamed == keys(*again)


def test_a_rule_is_restored_when_the_rows_that_broke_it_go(sales):
    rule, baseline = Rule.parse(ZIP_DECIDES_CITY), set(sales.rules())
    sales.insert([sales.wrong(day=5)])
    assert sales.check(accept="repair").status == "accepted"
    assert set(sales.rules()) > baseline  # its repairs, beside a rule that nearly holds
    sales.sql("DELETE FROM sales WHERE day = 5")
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 0)
    assert ("restored", rule) in sales.events(run)
    assert set(sales.rules()) == baseline


def test_an_empty_table_passes_and_gets_its_baseline_later(site):
    site.create()
    run = site.check()
    assert (run.status, run.learned, run.rules) == ("passed", False, 0)
    site.insert(site.sales(3))
    run = site.check()
    assert (run.status, run.learned, run.delta_rows) == ("passed", False, 3)
    site.insert(site.sales(BASE_ROWS, day=2))
    assert site.check().status == "baseline"
    assert site.rules()[Rule.parse(ZIP_DECIDES_CITY)] == "trusted"


def test_an_emptied_table_fails_and_what_is_loaded_next_is_checked(site):
    site.with_baseline(rules=[ZIP_DECIDES_CITY])
    site.sql("DELETE FROM sales")
    assert site.check().status == "failed"
    assert site.check(accept="repair").status == "accepted"
    wrong = site.wrong(day=1)
    site.insert([*site.sales(BASE_ROWS, day=1), wrong])
    assert site.check().blamed == keys(wrong)
