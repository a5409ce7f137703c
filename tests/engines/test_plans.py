"""No query pairs the history with the load, as the databases' own counters show."""

import json
import re
from dataclasses import replace

import pytest

from evidc_airflow.core.rules import Rule
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines.sql.checks import plan
from evidc_airflow.engines.sql.pairs import Pairs
from evidc_airflow.warehouse.dialects.postgresql import adbc
from evidc_airflow.warehouse.rows import Table
from evidc_airflow.warehouse.source import open_source

OLD, NEW = 4000, 2000
RULES = [
    "fd(half -> label)",
    "not(t.x < s.x and t.y > s.y)",
    "not(t.half = s.half and t.x < s.x and t.y > s.y)",
    "not(t.half = s.half and t.x < s.x and t.y < s.y and t.z > s.z)",
]


def sqlite_work(connection, query):
    """Rows met, at some twenty instructions each."""
    opened, ticks = connection.connection.driver_connection, []
    opened.set_progress_handler(lambda: ticks.append(1), 20_000)
    opened.execute(query).fetchall()
    return 1000 * len(ticks)


def postgresql_work(connection, query):
    explained = json.dumps(
        connection.exec_driver_sql(f"EXPLAIN (ANALYZE, FORMAT JSON) {query}").scalar()
    )
    return sum(
        map(float, re.findall(r'"(?:Actual Rows|Rows Removed by [\w ]+)": ([\d.]+)', explained))
    )


def mariadb_work(connection, query):
    def reads():
        counters = connection.exec_driver_sql("SHOW SESSION STATUS LIKE 'Handler_read%%'")
        return sum(int(count) for _, count in counters)

    before = reads()
    connection.exec_driver_sql(query).all()
    return reads() - before


WORK = {"sqlite": sqlite_work, "postgresql": postgresql_work, "mariadb": mariadb_work}


@pytest.mark.on(*WORK)
def test_a_key_with_two_values_or_none_costs_a_few_look_ups_a_row(site, monkeypatch):
    monkeypatch.setattr(adbc, "join", lambda connection: None)  # EXPLAIN needs the one connection
    site.create(
        {"id": "INTEGER", "half": "TEXT", "label": "TEXT", **dict.fromkeys("xyz", "INTEGER")}
    )
    places = [(n, n * 7919 % 100_003) for n in range(OLD + NEW)]
    site.insert(
        [
            {"id": n, "half": "ab"[n % 2], "label": "cd"[n % 2], "x": x, "y": 2 * x, "z": 3 * x}
            for n, x in places
        ]
    )
    settings = Settings(table="sales", key=("id",), where=f"id >= {OLD}")
    with open_source(site.warehouse, settings, None) as source:
        table = Table(source)
        with table.syntax.prepared():
            new = replace(table.fresh, known=table.fresh.fetch().rows)
            for check in plan(map(Rule.parse, RULES)):
                query = source.dialect.render(Pairs(check, new, table.settled).select(lambda _: {}))
                work = WORK[site.dialect](source.dialect.connection, query)
                assert OLD < work < OLD * NEW / 12, check.rules
