"""The table's columns change, or the settings do."""

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.errors import RuleError, UsageError
from evidc_airflow.gate import RunInfo
from tests.gate.site import BASE_ROWS, ZIP_DECIDES_CITY, keys

RULE = Rule.parse(ZIP_DECIDES_CITY)
on_sqlite = pytest.mark.on("sqlite")


def without(rules, column):
    return {rule for rule in rules if column not in rule.columns}


def retype(site, column, type_):
    if site.dialect == "sqlite":
        site.sql(
            f"ALTER TABLE sales ADD retyped {type_}",
            f"UPDATE sales SET retyped = {column}",
            f"ALTER TABLE sales DROP {column}",
            f"ALTER TABLE sales RENAME retyped TO {column}",
        )
    else:
        change = f"MODIFY {column}" if site.dialect == "mariadb" else f"ALTER {column} TYPE"
        site.sql(f"ALTER TABLE sales {change} {type_}")


def test_an_added_column_is_learned_and_hides_no_change(sales):
    before = set(sales.rules())
    sales.sql("ALTER TABLE sales ADD region INTEGER", "UPDATE sales SET region = zip % 3")
    sales.sql("UPDATE sales SET amount = amount + 1 WHERE id = 1 ")
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 1)
    assert ("column_added", None) in sales.events(run)
    assert {RULE, Rule.parse("fd(zip -> region)")} <= set(sales.rules())
    assert without(sales.rules(), "region") == before


def test_a_dropped_column_takes_only_its_own_rules(sales):
    sales.insert(sales.sales(5, day=5))
    sales.check()
    before = set(sales.rules())
    sales.insert(sales.sales(7, day=6))
    sales.sql("ALTER TABLE sales DROP COLUMN amount")
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 7)
    assert ("column_dropped", None) in sales.events(run)
    assert set(sales.rules()) == without(before, "amount")


def test_a_row_changed_while_a_column_goes_is_checked(sales):
    sales.sql("ALTER TABLE sales DROP COLUMN amount", "UPDATE sales SET city = 'X' WHERE id = 5")
    assert sales.check().blamed == {"5"}


@pytest.mark.parametrize("type_", ["DECIMAL(12, 2)", "VARCHAR(9)"])
def test_a_retyped_column_is_audited_and_old_rows_stay_old(sales, type_):
    before = set(sales.rules())
    retype(sales, "amount", type_)
    sales.insert(sales.sales(3, day=2))
    run = sales.check()
    assert (run.status, run.delta_rows) == ("passed", 3)
    assert ("column_retyped", None) in sales.events(run)
    assert without(sales.rules(), "amount") == without(before, "amount")


@on_sqlite
def test_a_retype_that_rewrites_the_values_is_no_new_load(sales):
    retype(sales, "amount", "TEXT")
    sales.sql("UPDATE sales SET amount = '$' || amount")
    assert sales.check().delta_rows == 0


@on_sqlite
def test_a_stray_value_that_retypes_a_column_is_still_checked(site):
    site.with_baseline(rules=["fd(city, id -> zip)", "fd(zip -> city)"])
    site.sql(
        "UPDATE sales SET city = x'00' WHERE id = 5", "UPDATE sales SET zip = 'N/A' WHERE id = 6"
    )
    run = site.check()
    assert (run.delta_rows, run.blamed) == (2, {"5", "6"})


def test_a_declared_rule_on_a_column_that_has_gone_is_an_error(site):
    site.with_baseline(rules=["not(t.amount < 0)"])
    site.sql("ALTER TABLE sales DROP COLUMN amount")
    with pytest.raises(RuleError, match='no column "amount"'):
        site.check()


def test_a_listed_column_may_go_but_not_be_mistyped(site):
    site.with_baseline(exclude_columns=["amount"])
    with pytest.raises(UsageError, match=r'Did you mean "city"\? Correct exclude_columns'):
        site.check(exclude_columns=["cty"])
    site.sql("ALTER TABLE sales DROP COLUMN amount")
    assert site.check().status == site.check().status == "passed"


def test_excluding_a_column_silences_it_and_including_it_learns_it_again(sales):
    sales.insert([sales.wrong(day=5)])
    run = sales.check(exclude_columns="city")
    assert (run.status, run.delta_rows) == ("passed", 1)
    assert without(sales.rules(), "city") == set(sales.rules())
    sales.sql("DELETE FROM sales WHERE day = 5")
    assert sales.check().status == "passed"
    assert RULE in sales.rules()


@pytest.mark.usefixtures("sketched")
def test_another_cursor_or_none_skips_no_row_and_repeats_none(sales):
    for cursor in ("id", None, "day"):
        sales.insert([*sales.sales(4, day=3), wrong := sales.wrong(day=3)])
        run = sales.check(cursor=cursor)
        assert (run.delta_rows, run.blamed) == (5, keys(wrong))
        sales.sql(f"DELETE FROM sales WHERE id = {wrong['id']}")
        assert sales.check(cursor=cursor).status == "passed"


def test_declared_rules_come_and_go_with_the_settings(sales):
    rule = Rule.parse("not(t.amount > 100)")
    sales.insert(rows := sales.sales(1, day=5, amount=101))
    assert sales.check(rules=[rule]).blamed == keys(*rows)
    assert sales.check(rules=[rule], fail_on="never").status == "passed"
    assert sales.rules()[rule] == "declared"
    assert ("dropped", rule) in sales.events(sales.check())


def test_a_lower_bound_on_predicates_drops_the_longer_rules(sales):
    longest = max(len(rule.predicates) for rule in sales.rules())
    assert sales.check(max_predicates=longest - 1).status == "passed"
    assert max(len(rule.predicates) for rule in sales.rules()) < longest


def task(task_id, run_id="run 1", map_index=-1):
    return RunInfo(dag_id="dag", task_id=task_id, run_id=run_id, map_index=map_index)


def test_a_monitor_name_cannot_be_shared_between_tables(sales):
    sales.sql("CREATE TABLE returns AS SELECT * FROM sales")
    sales.check(task=task("a", map_index=0))
    before = sales.history()
    for other in (None, task("b"), task("a", map_index=1)):
        with pytest.raises(UsageError, match=r'Monitor "sales" watches .*sales, not .*returns'):
            sales.check(table="returns", monitor="sales", task=other)
    assert sales.history() == before


def test_a_task_may_follow_its_table_to_a_new_name(sales):
    sales.check(task=task("a"))
    sales.sql("ALTER TABLE sales RENAME TO renamed")
    run = sales.check(table="renamed", monitor="sales", task=task("a", "run 2"))
    assert (run.status, run.delta_rows, run.table_rows) == ("passed", 0, BASE_ROWS)


def test_two_tasks_cannot_share_a_monitor_with_different_rules(sales):
    sales.check(task=task("a"))
    assert sales.check(task=task("b")).status == "passed"
    with pytest.raises(UsageError, match='Task "b" uses monitor "sales" with other'):
        sales.check(task=task("c"), rules=["unique(id)"])
    assert sales.check(task=task("renamed", "run 2"), rules=["unique(id)"]).status == "passed"


def test_tables_of_one_name_in_two_databases_cannot_share_a_monitor(sales, new_database):
    other = type(sales)(new_database("sqlite"), sales.store)
    other.create()
    other.audit = sales.audit
    schema = {"postgresql": "public", "mariadb": sales.url.database}.get(sales.dialect, "main")
    with pytest.raises(UsageError, match=rf"watches {schema}\.sales, not main\.sales in /"):
        other.check()
    assert other.check(orders={"rediscover": True}).status != "failed"


@pytest.mark.on("sqlite")
def test_accepted_values_outlast_a_rename_that_reorders_a_rules_columns(sales):
    sales.insert([sales.wrong(day=5), *sales.sales(99, day=5)])
    assert sales.check(accept="keep").status == "accepted"
    sales.sql("ALTER TABLE sales RENAME COLUMN zip TO area")
    for day in (6, 7):
        rows = sales.sales(100, day=day)
        sales.insert([{"area": row.pop("zip"), **row} for row in rows])
        run = sales.check()
        assert (run.status, run.blamed) == ("passed", set())
