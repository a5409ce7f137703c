"""Days of a made-up store's orders, with all that healthy data does, reviewed in memory."""

import json
import math
import random
from dataclasses import replace
from datetime import date, datetime, timedelta

import pyarrow as pa

from evidc_airflow.core.judge import Orders, RuleSet, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.settings import Settings

CITIES = ["Aberdeen", "Brighton", "Cardiff", "Dundee", "Exeter", "Falkirk", "Glasgow", "Harlow"]
FIRST_DAY, DAYS, ROWS = date(2025, 11, 20), 20, 150


class Orderbook:
    def __init__(self, cursor="batch", seed=0):
        self.random, self.cursor, self.day, self.made = random.Random(seed), cursor, 0, 0

    def next_day(self, rows=ROWS):
        self.day += 1
        return [self._row(place / rows) for place in range(rows)]

    def _row(self, part):
        draw, day = self.random, FIRST_DAY + timedelta(self.day)
        self.made += 1
        zip_, kg = draw.randrange(24), draw.randrange(1, 60)
        net = round(draw.lognormvariate(3, 0.5) * (1 + self.day / 100), 2)
        stamps = {
            "batch": self.day,
            "serial": self.made,
            "timestamp": datetime(day.year, day.month, day.day) + timedelta(part),
            "backfill": max(self.day, DAYS),
        }
        return {
            "id": self.made,
            "ordered": day,
            "month": day.month,
            "day": day.day,
            "zip": f"Z{zip_:02}",
            "city": CITIES[zip_ % 8],
            "status": draw.choice(["open", "paid", "paid", "returned"]),
            "email": None if draw.random() < 0.01 else f"u{self.made * 7919 % 100_003}@example.org",
            "kg": kg,
            "fee": 2 + kg // 5,
            "net": net,
            "gross": round(net * draw.uniform(1, 1.25), 2),
            "degrees": round(8 + 8 * math.cos(self.day / 40) + draw.gauss(0, 1), 1),
            "loaded": stamps.get(self.cursor, 0),
        }


class Store(Orderbook):
    def __init__(self, cursor="batch", spoil=None, **settings):
        """`spoil` changes the history before the baseline."""
        super().__init__(cursor)
        rows = [row for _ in range(DAYS) for row in self.next_day()]
        self.schema = pa.Table.from_pylist(rows).schema
        columns = tuple(name for name in self.schema.names if name != "loaded")
        self.settings = Settings(table="t", columns=columns, cursor=cursor and "loaded", **settings)
        self.history, self.rule_set = [], RuleSet()
        self.baseline = self.check(spoil(rows) if spoil else rows)
        assert self.baseline.status == "baseline"

    def check(self, rows, shrunk=False, **orders):
        delta = pa.Table.from_pylist(rows, self.schema)
        load = StreamedLoad(self.schema, delta, self.history.copy, shrunk)
        outcome = review(self.rule_set, load, self.settings, Orders(**orders))
        if outcome.status != "failed":
            self.history = [*self.history, delta]
            self.rule_set = RuleSet.from_json(json.loads(json.dumps(outcome.rule_set.to_json())))
            assert self.rule_set == outcome.rule_set
        return outcome

    def pass_days(self, days, change=list):
        for _ in range(days):
            outcome = self.check(change(self.next_day()))
            assert outcome.status == "passed", outcome.findings[0]

    def set(self, **settings):
        self.settings = replace(self.settings, **settings)

    def tier(self, text):
        return next((e.tier for e in self.rule_set.entries if e.rule == e.rule.parse(text)), None)


def with_(column, value, every=1):
    """A change to every so many rows. `value` may be a function of the old one."""

    def change(rows):
        return [
            row | {column: value(row[column]) if callable(value) else value}
            if place % every == 0
            else row
            for place, row in enumerate(rows)
        ]

    return change
