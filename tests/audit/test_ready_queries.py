"""The queries and the column lists in docs/audit-tables.md, run as they are printed."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pytest
import sqlalchemy as sa

from evidc_airflow.core.rules import Rule
from evidc_airflow.warehouse import retention
from evidc_airflow.warehouse.schema import audit_tables
from tests.audit.older import copy_released
from tests.orders import ZIP_DECIDES_CITY, Orders
from tests.report.story import Gate

PAGE = (Path(__file__).parents[2] / "docs" / "audit-tables.md").read_text()
SECTIONS = dict(re.findall(r"^### (.*?)\n(.*?)(?=^##|\Z)", PAGE, re.MULTILINE | re.DOTALL))
QUERIES = {
    title: found[1]
    for title, text in SECTIONS.items()
    if (found := re.search(r"```sql\n(.*?)```", text, re.DOTALL))
}
SHIPPED_AFTER_ORDERED = "not(t.shipped < t.ordered)"


@dataclass
class Story:
    orders: Orders
    wrong_cities: list
    rules_by_day: dict


def tell(orders, check):
    """One run each night of January 2025, at 02:00."""
    story, runs = Story(orders, [], {}), audit_tables().runs

    def night(expected, **options):
        summary = check(rules=SHIPPED_AFTER_ORDERED, **options)
        assert summary["status"] == expected
        day = len(story.rules_by_day) + 1
        times = dict.fromkeys(("started_at", "finished_at"), datetime(2025, 1, day, 2))
        with orders.engine.begin() as connection:
            connection.execute(runs.update().filter_by(run_key=summary["run_key"]).values(times))
        story.rules_by_day[day] = set(orders.query("SELECT rule_id, rule, tier FROM evidc_rules"))

    night("baseline")
    orders.corrupt()
    night("failed")
    orders.fix()
    night("passed")
    orders.load(300)
    night("passed")
    story.wrong_cities = [orders.corrupt(), orders.corrupt()]
    night("failed")
    night("accepted", accept="repair")
    # Copies of rows with another city break the repairs too. Those are candidates, so they pass.
    with orders.engine.begin() as connection:
        twins = connection.execute(orders.table.select().limit(2)).mappings().all()
        for number, twin in enumerate(twins):
            changes = {"order_id": 9000 + number, "city": f"Twin {number}"}
            connection.execute(orders.table.insert(), {**twin, **changes})
    night("passed")
    return story


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def story(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    if request.param == "sqlite":
        orders = Orders(f"sqlite:///{folder}/warehouse.db")
        yield tell(orders, Gate(orders, folder))
    else:
        with request.getfixturevalue("postgresql_server").database() as url:
            orders = Orders(url)
            yield tell(orders, Gate(orders, folder))


def ask(story, title, **replacements):
    return answer(story.orders.engine, title, replacements)


def answer(engine, title, replacements):
    query = QUERIES[title]
    if title == "Time to resolve" and engine.name == "sqlite":
        hours = re.search(r"On SQLite, the hours are `(.*?)`", PAGE)[1]
        replacements = {"extract(epoch FROM closed_at - opened_at) / 3600": hours}
    for old, new in replacements.items():
        assert old in query
        query = query.replace(old, new)
    with engine.connect() as connection:
        return connection.exec_driver_sql(query).all()


@pytest.mark.on("sqlite", "postgresql")
def test_incidents_that_were_fixed_accepted_and_muted(database_url, tmp_path):
    story = Story(orders := Orders(database_url), [], {})
    check = Gate(orders, tmp_path)
    check()
    for day, ending in enumerate(("fixed", "accepted", "muted"), 2):
        orders.corrupt()
        assert check()["status"] == check()["status"] == "failed"
        (now,) = ask(story, "Can I trust this table now?")
        assert now.failing_since
        assert "the same city" in now.message
        if ending == "fixed":
            orders.fix()
        check(
            **{"accepted": {"accept": "keep"}, "muted": {"mute": [ZIP_DECIDES_CITY]}}.get(
                ending, {}
            )
        )
        assert ask(story, "Can I trust this table now?")[0].failing_since is None
        days = {"2025-01-02": f"2025-01-{day:02}"}
        (past,) = ask(story, "Was this day's load ever bad, and how did it end?", **days)
        assert past.resolution == ending
    resolved = ask(story, "Time to resolve")
    assert [row.resolution for row in resolved] == ["fixed", "accepted", "muted"]
    assert all(row.failed_runs == 2 and 0 < row.hours < 1 for row in resolved)


@pytest.mark.on("sqlite", "postgresql")
def test_a_metrics_history(database_url, tmp_path):
    story = Story(orders := Orders(database_url, rows=200), [], {})
    check = Gate(orders, tmp_path)
    for day in range(16):
        orders.load(200)
        if day == 15:
            with orders.engine.begin() as connection:
                last = orders.table.update().where(orders.table.c.order_id > 3200)
                connection.execute(last.values(amount=orders.table.c.amount * 100))
        if day > 12:
            check()
    usual, wrong = ask(story, "A metric's history with its band")
    assert (usual.load_label, usual.status, wrong.status) == ("2025-01-16", "passed", "failed")
    assert usual.lower_limit < usual.observed < usual.upper_limit
    assert wrong.observed > wrong.upper_limit


@pytest.mark.on("sqlite", "postgresql")
@pytest.mark.parametrize("version", [1, 2])
def test_every_query_runs_on_upgraded_audit_tables(database_url, version):
    engine = sa.create_engine(database_url, poolclass=sa.NullPool)
    runs = copy_released(version, engine).tables["evidc_runs"]
    retention.prune(engine, None, datetime(2000, 1, 1))  # which upgrades them
    for title in QUERIES:
        answer(engine, title, {})
    with engine.connect() as connection:
        statuses = dict(
            connection.execute(
                sa.select(runs.c.monitor, runs.c.status).order_by(runs.c.finished_at)
            ).all()
        )
    for monitor, status in statuses.items():
        (now,) = answer(engine, "Can I trust this table now?", {"'orders'": f"'{monitor}'"})
        assert bool(now.failing_since) == (status == "failed")


def test_what_broke_last_night(story):
    ((started_at, monitor, column, rows, message),) = ask(story, "What broke last night")
    assert str(started_at).startswith("2025-01-05 02:00")
    assert (monitor, column, rows) == ("orders", "city", 2)
    assert "Rows with the same zip have the same city" in message


def test_a_family_tree(story):
    root, *repairs = tree = ask(story, "A rule's family tree of repairs")
    assert (root.generation, root.rule) == (0, ZIP_DECIDES_CITY)
    assert {repair.generation for repair in repairs} == {1, 2}
    by_id = {row.rule_id: row for row in tree}
    for repair in repairs:
        parent = by_id[repair.parent_rule_id]
        assert repair.generation == parent.generation + 1
        assert set(Rule.parse(repair.rule).columns) >= set(Rule.parse(parent.rule).columns)


def test_the_rules_in_force_on_each_date(story):
    assert story.rules_by_day[1] != story.rules_by_day[4] != story.rules_by_day[7]
    for day, expected in story.rules_by_day.items():
        noon = {"2025-01-04": f"2025-01-{day:02}"}
        assert set(ask(story, "The rules in force on a given date", **noon)) == expected


def test_the_noisiest_columns(story):
    assert ask(story, "The noisiest columns") == [("orders", "city", 2, 3)]


def test_no_query_goes_untested():
    tests = Path(__file__).read_text()
    assert len(QUERIES) == PAGE.count("```sql")
    assert [title for title in QUERIES if f'ask(story, "{title}"' not in tests] == []


def test_the_page_lists_every_column():
    tables = audit_tables()
    for table in set(tables.all()) - {tables.checkpoints}:
        column_list = SECTIONS[table.name].split("| Event |")[0]
        first_cells = " ".join(re.findall(r"^\| (`.*?) \|", column_list, re.MULTILINE))
        assert set(re.findall(r"`(\w+)`", first_cells)) == set(table.c.keys()), table.name
