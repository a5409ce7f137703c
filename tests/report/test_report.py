"""What the page says about each kind of run."""

import html
import re

import pytest
import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.errors import UsageError
from evidc_airflow.report import render_report
from evidc_airflow.warehouse.schema import audit_tables
from tests.orders import Orders
from tests.report.story import Gate

ZIP_RULE = "Rows with the same zip have the same city."


def words(orders, **options):
    body = render_report(orders.engine, "orders", **options).split("<main>")[1]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def test_a_failed_run_on_every_database(database_url, tmp_path):
    orders = Orders(database_url)
    check = Gate(orders, tmp_path)
    check()
    key = orders.corrupt()
    failed = check(sample_columns=["city"])

    text = words(orders)

    assert text.startswith("Failed 1 row of orders breaks its rules")
    assert f"Suspect column: city. Broken rule trusted {ZIP_RULE}" in text
    assert f"Blamed order_id city {key} Atlantis {key} conflicts with " in text
    assert f"Broken rules {failed['invalidated']} " in text
    repairs = re.findall(r"(\d+) proposed repair", text)
    assert sum(map(int, repairs)) == failed["repaired"] > 0
    assert f"Current rules {failed['rules']} " in text
    assert "evidc accept --keep-rules" in text


def test_each_verdict_has_its_own_headline(orders, check):
    rules = check()["rules"]
    assert words(orders).startswith(f"Baseline The baseline of orders has {rules} rules")
    check()
    assert words(orders).startswith("Passed orders had no new rows")
    orders.load()
    check()
    assert words(orders).startswith("Passed 30 new rows of orders passed")
    orders.corrupt()
    check(tolerance=1)
    assert words(orders).startswith("Passed orders passed, with a warning about 1 row")
    orders.corrupt()
    check(accept="keep")
    text = words(orders)
    assert text.startswith("Accepted This load of orders was accepted with 1 blamed row")
    assert "Stays in force" in text
    assert "What to do" not in text


def test_an_old_failure_says_what_came_of_it(orders, check):
    check()
    orders.corrupt()
    failed = check(run=gate.RunInfo(dag_id="sales", task_id="check", run_id="night", map_index=0))
    orders.fix()
    check()

    text = words(orders, run_key=failed["run_key"])

    assert "sales.check [0], in night" in text
    assert re.search(r"The latest check, at [\d :-]+ UTC, passed", text)
    assert '"accept"' not in text  # There is nothing left to accept.


def test_declared_rules_show_their_names_and_their_history(orders, check):
    named = {"name": "cheap", "rule": "not(t.amount > 150)"}
    (blamed,) = orders.column("SELECT count(*) FROM orders WHERE amount > 150")
    check(rules=[named])
    text = words(orders)
    assert "The table already holds rows that break its rules" in text
    assert "cheap: There is no row where amount" in text
    assert "onflicts with" not in text
    assert f"100 of {blamed} shown" in text


def test_a_table_too_small_to_learn_from_says_so(tmp_path):
    orders = Orders(f"sqlite:///{tmp_path}/small.db", rows=2)
    Gate(orders, tmp_path)()
    assert "still too small to learn" in words(orders)
    assert "No rule is in force yet" in words(orders)


def test_what_is_not_there_is_refused_and_nothing_is_created(orders, check, tmp_path):
    with pytest.raises(UsageError, match="no database at"):
        render_report(sa.create_engine(f"sqlite:///{tmp_path}/typo.db"), "orders")
    assert not (tmp_path / "typo.db").exists()
    with pytest.raises(UsageError, match='no run of "orders"'):
        words(orders)
    assert orders.tables() == ["orders"]

    check()
    with pytest.raises(UsageError, match='Did you mean "orders"'):
        render_report(orders.engine, "order")
    with pytest.raises(UsageError, match='has no run "nope"'):
        words(orders, run_key="nope")


def test_a_newer_format_is_refused(orders, check):
    check()
    with orders.engine.begin() as connection:
        connection.execute(audit_tables().monitors.update().values(format_version=99))
    with pytest.raises(UsageError, match="format 99"):
        words(orders)


def test_audit_tables_in_their_own_schema(new_database, tmp_path):
    orders = Orders(new_database("postgresql"))
    with orders.engine.begin() as connection:
        connection.execute(sa.schema.CreateSchema("Data Quality"))
    Gate(orders, tmp_path)(audit_schema="Data Quality")
    assert words(orders, audit_schema="Data Quality").startswith("Baseline")


@pytest.fixture
def seasoned(orders, check):
    """A monitor that has seen enough loads to know their usual size."""
    check()
    for _ in range(8):
        orders.load(200)
        check()
    return orders


def test_a_learned_rule_shows_why_it_fired(seasoned, check):
    seasoned.load(200)
    with seasoned.engine.begin() as connection:
        connection.exec_driver_sql("UPDATE orders SET amount = NULL WHERE order_id > 2300")
    check()
    with seasoned.engine.begin() as connection:
        connection.exec_driver_sql("UPDATE evidc_findings SET message = message || ' `<i>` <b>'")
    page, text = render_report(seasoned.engine, "orders"), words(seasoned)
    assert "<code>&lt;i&gt;</code> &lt;b&gt;" in page
    assert "amount is NULL in 50% of the rows (100 rows); usually none." in page
    assert re.search(r"This load: 50%, expected 0%, limit [\d.]+%", text)
    assert re.search(r"not\(t.amount is null\) trusted .{0,600} usually 0%, limit", text)
    assert page.count('<g class="failed">') == page.count('<line class="limit"') == 1


def test_a_load_can_fail_without_a_blamed_row(seasoned, check):
    seasoned.load(30)
    check()
    text = words(seasoned)
    assert text.startswith("Failed This load of orders breaks its rules")
    assert re.search(
        r"30 rows came; usually about 200\..* This load: 30 rows, expected 200, limit \d+ to", text
    )


def test_uncovered_columns_and_warnings_are_shown(orders, check):
    check(learn=["pairs"])
    summary, text = check(learn=["pairs"]), words(orders)
    assert "amount" in summary["uncovered_columns"]
    assert f"No gating rule covers {' , '.join(summary['uncovered_columns'])} ." in text
    assert f"{summary['covered_columns']} of " in text
    assert summary["warnings"][0] in text
