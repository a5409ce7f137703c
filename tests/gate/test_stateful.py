"""Random histories of a small table: the gate must keep agreeing with the naive verifier."""

import random
from collections import Counter
from contextlib import suppress

import pytest

from evidc_airflow.core import Rule
from evidc_airflow.core.judge.exact import restoring
from evidc_airflow.state import PathStore
from tests import naive
from tests.gate.faults import fault_at

COLUMNS = {"id": "INTEGER", "a": "INTEGER", "b": "INTEGER", "c": "VARCHAR(3)", "day": "INTEGER"}
LEARNED, ORDERED = ("a", "b", "c"), ("a", "b")
STEPS = 30


class Crash(BaseException):
    pass


def crash():
    raise Crash


class Model:
    """The table as a list of rows, and the rows that the last run let in."""

    def __init__(self, site, seed):
        self.site, self.random = site, random.Random(seed)
        self.rows, self.checked, self.day, self.last_id = [], [], 1, 0

    def values(self):
        a = self.random.randrange(6)
        row = {"a": a, "b": a // 2, "c": "xyz"[a % 3]}
        if self.random.random() < 0.15:
            column = self.random.choice(LEARNED)
            row[column] = self.random.choice([None, *("xyz" if column == "c" else range(6))])
        return row

    def add(self, count, day):
        ids = range(self.last_id + 1, self.last_id + count + 1)
        self.rows += self.site.insert([{"id": n, **self.values(), "day": day} for n in ids])
        self.last_id += count

    def append(self):
        self.day += self.random.randrange(2)
        self.add(self.random.randint(1, 3), self.day)

    def arrive_late(self):
        self.add(1, self.random.choice([None, self.random.randint(0, self.day)]))

    def delete(self):
        row = self.rows.pop(self.random.randrange(len(self.rows)))
        self.site.sql(f"DELETE FROM sales WHERE id = {row['id']}")
        return row

    def update(self):
        row = self.delete() | self.values()
        self.rows += self.site.insert([row])

    def unchecked(self):
        now, before = (
            Counter(tuple(r.items()) for r in rows) for rows in (self.rows, self.checked)
        )
        return [dict(row) for row in now - before]

    def true_rules(self):
        return naive.Table(self.rows, LEARNED, ORDERED).discover()

    def rules_in_force(self):
        # Two more rules are tried outside discovery: the cursor as a key, and no duplicate rows.
        exact = self.site.column(
            "SELECT rule FROM evidc_rules WHERE description NOT LIKE '%with few exceptions%'"
        )
        rules = naive.read(rule for rule in map(Rule.parse, exact) if "day" not in rule.columns)
        return naive.minimal(rules)


@pytest.mark.parametrize("seed", range(2))
def test_any_history_agrees_with_the_naive_verifier(site, seed, request, monkeypatch):
    if seed % 2:  # The whole table, and not the sample, then has to refute what a delete allows.
        request.getfixturevalue("sketched")
        monkeypatch.setattr(restoring, "SAMPLE_ROWS", 3)
    site.settings["history_cache"] = False if site.dialect == "mariadb" else "auto"
    site.create(COLUMNS)
    site.settings |= {"columns": LEARNED, "fail_on": "any"}
    model = Model(site, f"{site.dialect} {seed}")
    model.add(16, 1)
    assert site.check().status == "baseline"
    model.checked, statuses = list(model.rows), Counter()
    ways = [{}, {}, {"engine": "sql"}, {"history_cache": False}]
    ways += [{"history_cache": True}] * isinstance(site.store, PathStore)
    for _ in range(STEPS):
        changes = [model.append, model.arrive_late, model.update, model.delete, model.delete]
        for change in model.random.choices(changes if len(model.rows) > 10 else changes[:3], k=2):
            change()
        accept = model.random.choice([None, "repair"])
        if model.random.random() < 0.3:
            revision = site.column("SELECT revision FROM evidc_monitors")
            with fault_at(site, model.random.randint(1, 25), crash), suppress(Crash):
                site.run(accept=accept)
            if site.column("SELECT revision FROM evidc_monitors") != revision:
                model.checked = list(model.rows)

        before, new = model.rules_in_force(), model.unchecked()
        table = naive.Table(model.rows, LEARNED, ORDERED)
        is_broken = not all(map(table.holds, before))
        way = model.random.choice(ways)
        run = site.check(accept=accept, **way)
        assert run.delta_rows == len(new)
        assert run.status == (("accepted" if accept else "failed") if is_broken else "passed")
        assert run.blamed <= {str(row["id"]) for row in new}
        assert model.rules_in_force() == (before if run.status == "failed" else model.true_rules())
        if run.status != "failed":
            model.checked = list(model.rows)
        statuses[run.status] += 1
    assert statuses["passed"] and statuses["failed"] + statuses["accepted"]
