"""A table of orders in memory, reviewed load by load as the gate does it."""

import json
import random
from dataclasses import replace

import pyarrow as pa

from evidc_airflow.core import Rule
from evidc_airflow.core.judge import Orders, RuleSet, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.rules import declare
from evidc_airflow.core.settings import Settings

ZIP_CITY = Rule.parse("fd(zip -> city)")


class Shop:
    def __init__(self, rows=600, extra=None, rules=(), **settings):
        """`extra` gives further columns for a row, from its number and the load's."""
        self.random, self.extra = random.Random(0), extra or (lambda n, load: {})
        self.history, self.rule_set, self.made, self.loads = [], RuleSet(), 0, 0
        first = self.rows(rows)
        columns = tuple(column for column in first[0] if column != "load")
        self.settings = Settings(
            table="table", columns=columns, cursor="load", rules=declare(rules), **settings
        )
        self.first = first

    def started(self):
        assert self.check(self.first).status == "baseline"
        return self

    def rows(self, count, **values):
        made = []
        for number in range(self.made, self.made + count):
            zip_ = values.get("zip", self.random.randrange(30))
            row = {"id": number, "zip": zip_, "city": f"city {zip_ // 2}", "state": f"S{zip_ % 4}"}
            row |= {"amount": self.random.randrange(50), "load": self.loads}
            made.append(row | self.extra(number, self.loads) | values)
        self.made += count
        return made

    def check(self, delta, shrunk=False, **orders):
        table, old = pa.Table.from_pylist(self.history + delta), len(self.history)
        load = StreamedLoad(table.schema, table[old:], [table[:old]].copy, shrunk)
        outcome = review(self.rule_set, load, self.settings, Orders(**orders))
        self.loads += 1
        if outcome.status != "failed":
            self.history += delta
            stored = json.loads(json.dumps(outcome.rule_set.to_json()))
            self.rule_set = RuleSet.from_json(stored, outcome.rule_set.arrays())
            assert self.rule_set == outcome.rule_set
        return outcome

    def set(self, **settings):
        self.settings = replace(self.settings, **settings)

    def tier(self, rule):
        rule = Rule.parse(str(rule))
        return next((entry.tier for entry in self.rule_set.entries if entry.rule == rule), None)


def blamed(outcome):
    ids = {pair.row["id"] for finding in outcome.findings for pair in finding.pairs}
    assert len(ids) == outcome.blamed_rows
    return ids


def ids(rows):
    return {row["id"] for row in rows}


def events(outcome, rule):
    return [event.event for event in outcome.events if event.rule == Rule.parse(str(rule))]
