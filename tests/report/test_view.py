"""Paging and search in the database, and the chart's scale."""

from types import SimpleNamespace

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.report.by_column import main_column
from evidc_airflow.report.chart import draw
from evidc_airflow.report.reader import read_audit
from evidc_airflow.report.view import build_view
from tests.orders import ZIP_DECIDES_CITY, Orders
from tests.report.story import Gate


def test_pages_and_search_on_every_database(database_url, tmp_path):
    orders = Orders(database_url)
    Gate(orders, tmp_path)(rules=[{"name": "100% Größe", "rule": "not(t.amount < 0)"}])
    with read_audit(orders.engine, None) as reader:
        (run,) = reader.latest_runs()

        def rules(**query):
            return build_view(reader, run, query).rules

        last = rules(rules="99").number
        paged = [row for number in range(1, last + 1) for row in rules(rules=str(number)).rows]
        assert sorted(r.rule_id for r in paged) == sorted(
            orders.column("SELECT rule_id FROM evidc_rules")
        )
        gating = [r for r in paged if r.tier != "candidate"]
        assert paged[: len(gating)] == gating
        columns = [main_column(r.rule) for r in gating]
        assert columns == sorted(columns)
        assert main_column(ZIP_DECIDES_CITY) == "city"
        assert last == -(-len(paged) // 20) > 1
        assert [r.rule for r in rules(search="CITY t.zip", tier="trusted").rows] == [
            ZIP_DECIDES_CITY
        ]
        for search in ("%", "größe", Rule.parse("not(t.amount < 0)").id):
            assert [r.name for r in rules(search=search).rows] == ["100% Größe"]
        assert rules(search="z_p").total == 0


def test_the_chart_shows_the_runs_around_the_chosen_one(orders, check):
    keys = [check()["run_key"] for _ in range(6)]
    with read_audit(orders.engine, None) as reader:
        for chosen, expected in [(0, keys[:2]), (3, keys[2:5]), (5, keys[3:])]:
            (run,) = reader.runs(run_key=keys[chosen])
            assert [run.run_key for run in reader.runs_around(run, 3)] == expected


@pytest.mark.parametrize(
    ("loads", "heights"),
    [([1000, 50, 100], [1, 0.5, 1]), ([1000, 0], [1, 0]), ([0, 0], [0, 0]), ([10, 40], [0.25, 1])],
)
def test_the_baseline_does_not_flatten_the_loads(loads, heights):
    runs = [SimpleNamespace(status="passed", delta_rows=rows, blamed_rows=0) for rows in loads]
    runs[0].status = "baseline"
    assert [column.new_rows for column in draw(runs).columns] == heights
