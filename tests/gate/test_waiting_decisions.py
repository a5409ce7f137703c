"""Decisions wait in the audit tables for the next run, and an accept covers what was seen."""

import pytest
import sqlalchemy as sa

from evidc_airflow.core.rules import Rule
from evidc_airflow.gate import decisions
from evidc_airflow.gate.records import now
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.decisions import Decision, DecisionLog
from tests.gate.site import ZIP_DECIDES_CITY, keys

RULE = Rule.parse(ZIP_DECIDES_CITY)
on_sqlite = pytest.mark.on("sqlite")


def log(site):
    return DecisionLog(Audit(site.audit, None, "sales"))


def decide(site, action, run, rule_id=None, in_force=False):
    made = {"decided_by": "admin", "reason": "Größe\0", "decided_at": now()}
    decision = Decision(action=action, run_key=run.run_key, rule_id=rule_id, **made)
    return log(site).add(decision, in_force)


def outcomes(site):
    return [(decision.action, decision.outcome) for decision in log(site).read()]


def fail(site, count=1):
    wrong = [site.wrong(day=5) for _ in range(count)]
    site.insert(site.sales(100 - count, day=5) + wrong)
    run = site.check()
    assert (run.status, run.blamed) == ("failed", keys(*wrong))
    return run, wrong


def test_an_accept_covers_the_rows_that_were_seen_and_newer_ones_are_checked(sales):
    seen, wrong = fail(sales)
    assert log(sales).is_writable()
    assert decide(sales, "accept_keep", seen)
    assert not decide(sales, "accept_repair", seen)
    sales.insert([*sales.sales(99, day=6), unseen := sales.wrong(day=6, zip=4)])
    run = sales.check()
    assert (run.status, run.blamed) == ("failed", keys(*wrong, unseen))
    assert outcomes(sales) == [("accept_keep", None)]

    sales.sql(f"DELETE FROM sales WHERE id = {unseen['id']}")
    run = sales.check()
    assert (run.status, run.delta_rows) == ("accepted", 199)
    assert ("kept", RULE) in sales.events(run)
    assert [(d.outcome, d.settled_run_key) for d in log(sales).read()] == [("applied", run.run_key)]


@pytest.mark.on("postgresql", "mariadb", "duckdb")
def test_a_connection_that_only_reads_is_known_before_a_click(sales):
    arguments = {
        "postgresql": {"options": "-c default_transaction_read_only=on"},
        "mariadb": {"init_command": "SET SESSION TRANSACTION READ ONLY"},
        "duckdb": {"read_only": True},
    }
    sales.audit.dispose()
    sales.audit = sa.create_engine(sales.url, connect_args=arguments[sales.dialect])
    assert (log(sales).read(), log(sales).is_writable()) == ([], False)


@on_sqlite
@pytest.mark.parametrize("most", [100, 2], ids=["listed", "as one digest"])
@pytest.mark.parametrize(
    ("change", "listed", "digested"),
    [
        ("SELECT 1", "accepted", "accepted"),
        ("DELETE FROM sales WHERE id = {}", "accepted", "failed"),
        ("UPDATE sales SET city = 'Mu' WHERE id = {}", "failed", "failed"),
        ("INSERT INTO sales SELECT * FROM sales WHERE id = {}", "failed", "failed"),
    ],
)
def test_what_may_change_under_an_accept(sales, monkeypatch, most, change, listed, digested):
    monkeypatch.setattr(decisions, "MAX_HASHES", most)
    seen, wrong = fail(sales, 3)
    decide(sales, "accept_repair", seen)
    sales.sql(change.format(wrong[0]["id"]))
    assert sales.check().status == (listed if most == 100 else digested)


@on_sqlite
def test_an_accept_of_too_few_rows_covers_only_that_many(sales):
    seen = sales.check(min_rows=50)
    assert (seen.status, seen.blamed_rows) == ("failed", 0)
    decide(sales, "accept_keep", seen)
    (row,) = sales.insert(sales.sales(1, day=5))
    assert sales.check(min_rows=50).status == "failed"
    sales.sql(f"DELETE FROM sales WHERE id = {row['id']}")
    assert sales.check(min_rows=50).status == "accepted"


@on_sqlite
def test_an_accept_that_was_withdrawn_or_not_needed_does_nothing(sales):
    seen, (wrong,) = fail(sales)
    decide(sales, "accept_keep", seen)
    decide(sales, "withdraw", seen)
    assert sales.check().status == "failed"
    decide(sales, "accept_keep", seen)
    sales.sql(f"DELETE FROM sales WHERE id = {wrong['id']}")
    assert sales.check().status == "passed"
    assert {outcome for _, outcome in outcomes(sales)} == {"lapsed"}
    decide(sales, "accept_keep", seen)  # as by a click while that run was under way
    sales.insert([wrong])
    assert sales.check().status == "failed"


@on_sqlite
def test_decisions_on_rules_outlast_a_failed_run(sales):
    seen, _ = fail(sales)
    assert decide(sales, "pin", seen, RULE.id)
    assert not decide(sales, "pin", seen, RULE.id)
    assert not decide(sales, "unmute", seen, RULE.id)
    assert sales.check().status == "failed"
    decide(sales, "mute", seen, RULE.id)
    decide(sales, "mute", seen, "a rule that has gone")
    run = sales.check()
    assert run.status == "passed"
    assert {("pinned", RULE), ("muted", RULE)} <= set(sales.events(run))
    assert outcomes(sales) == [("pin", "applied"), ("mute", "applied"), ("mute", "lapsed")]


@on_sqlite
def test_the_runs_own_orders_win(sales):
    seen, _ = fail(sales)
    decide(sales, "mute", seen, RULE.id)
    assert sales.check(orders={"unmute": ("fd(zip -> city)",)}).status == "failed"
