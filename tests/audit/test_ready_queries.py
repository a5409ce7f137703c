"""The queries and the column lists in docs/audit-tables.md, run as they are printed."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.warehouse.schema import audit_tables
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
    query = QUERIES[title]
    for old, new in replacements.items():
        assert old in query
        query = query.replace(old, new)
    with story.orders.engine.connect() as connection:
        return connection.exec_driver_sql(query).all()


def test_what_broke_last_night(story):
    ((started_at, monitor, column, rows, message),) = ask(story, "What broke last night")
    assert str(started_at).startswith("2025-01-05 02:00")
    assert (monitor, column, rows) == ("orders", "city", 2)
    assert "Rows with the same zip have the same city" in message


def test_which_rows(story):
    rows = [(str(row.order_id), row.city) for row in ask(story, "Which rows")]
    assert rows == [(key, f"Atlantis {key}") for key in story.wrong_cities]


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
