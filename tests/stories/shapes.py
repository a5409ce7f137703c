"""A ferry line's tickets in memory, at many sizes and rhythms and with many kinds of cursor."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa

from tests.benchmarks.in_memory import Monitored

START = datetime(2023, 5, 1)
"""A Monday."""
PORTS = {"Oban": 0.46, "Mallaig": 0.27, "Uig": 0.17, "Tarbert": 0.1}
DAY, HOUR = timedelta(1), timedelta(hours=1)


@dataclass(frozen=True)
class Shape:
    rows: int
    cursor: Callable
    """From a load's number and its rows' times to their cursor."""
    step: timedelta = DAY
    season: tuple = (1,)
    growth: float = 1
    """From one load to the next."""
    loads: int = 42
    """Those that have been let in. The last four were checked one by one."""
    has_text_keys: bool = False
    is_named: bool = True
    """Whether the gate is told the cursor."""
    seed: int = 0

    def load(self, number):
        random = np.random.default_rng([self.seed, number])
        usual = self.rows * self.season[number % len(self.season)] * self.growth**number
        rows = round(random.normal(usual, usual**0.5))
        times = START + number * self.step + np.sort(random.random(rows)) * self.step
        route, seats = random.integers(0, 24, rows), random.integers(1, 6, rows)
        serial, fare = number * 100_000 + np.arange(rows), np.round(6.45 + route * 1.85, 2)
        tokens = [f"{token:016x}" for token in random.integers(0, 2**63, rows)]
        return pd.DataFrame(
            {
                "ticket": tokens if self.has_text_keys else serial,
                "sold": self.cursor(number, pd.Series(times, dtype="M8[us]")),
                "traveller": random.integers(1000, 9000, rows),
                "port": random.choice(list(PORTS), rows, p=list(PORTS.values())),
                "route": [f"R-{each:02}" for each in route],
                "fare": fare,
                "seats": seats,
                "paid": np.round(fare * seats + random.uniform(0, 7, rows), 2),
                "load": number,
            }
        )

    def table(self, numbers):
        return pd.concat([rows for n in numbers if len(rows := self.load(n))], ignore_index=True)

    def checked(self, history=lambda rows: rows):
        """`history` changes the baseline's rows."""
        rows = history(self.table(range(self.loads - 4)))
        first = pa.Table.from_pandas(rows.drop(columns="load"), preserve_index=False)
        line = Line(self, rows, Monitored.baseline(first, "sold" if self.is_named else None))
        for number in range(self.loads - 4, self.loads):
            line = line.adding(self.load(number), accept="repair")
        return line


@dataclass(frozen=True)
class Line:
    """The table and its monitor, which a failed run leaves as it was."""

    shape: Shape
    rows: pd.DataFrame
    monitored: Monitored
    has_failed: bool = False
    findings: tuple = ()

    def adding(self, *loads, accept=None):
        filled = [rows for rows in (self.rows, *loads) if len(rows)]
        return self.holding(pd.concat(filled, ignore_index=True), accept)

    def holding(self, rows, accept=None):
        table = pa.Table.from_pandas(rows, self.monitored.table.schema, preserve_index=False)
        after = self.monitored.replaced(table, accept)
        kept = self.monitored if after.outcome.status == "failed" else after
        return Line(self.shape, rows, kept, after.has_failed, after.outcome.findings)


def _days(number, times):
    return times.dt.date


def _batch(number, times):
    return np.full(len(times), 500 + number)


_WEEK, _WORKDAYS = (1, 1, 1, 1, 1.1, 0.6, 0.4), (1, 1, 1, 1, 1, 0, 0)
_NIGHT_AND_DAY = (1,) * 12 + (0.7, 0.5) + (0.3,) * 8 + (0.5, 0.7)
SHAPES = {
    "small days": Shape(70, _days, season=_WEEK),
    "large days": Shape(3000, _days, season=_WEEK, has_text_keys=True),
    "timestamps": Shape(200, lambda _, times: times, season=_WEEK, has_text_keys=True),
    "workdays": Shape(
        150, lambda _, times: times.dt.strftime("%Y%m%d").astype(int), DAY, _WORKDAYS
    ),
    "days as text": Shape(250, lambda _, times: times.dt.strftime("%Y-%m-%d"), season=_WEEK),
    "growing": Shape(120, _days, season=_WEEK, growth=1.025),
    "hours": Shape(150, lambda _, times: times.dt.floor("h"), HOUR, _NIGHT_AND_DAY, loads=120),
    "timestamps by the hour": Shape(150, lambda _, times: times, HOUR, loads=120),
    "weeks": Shape(300, lambda n, _: date(2023, 5, 1) + 7 * n * DAY, 7 * DAY, loads=20),
    "timestamps by the week": Shape(400, lambda _, times: times, 7 * DAY, loads=20),
    "batches": Shape(120, _batch, loads=24, has_text_keys=True),
    "batches with a week": Shape(200, _batch, season=_WEEK),
    "named batches": Shape(200, lambda n, _: f"export-{n * 7919 % 1000:03}", loads=24),
    "a jittering load time": Shape(
        200, lambda n, _: START + n * DAY + timedelta(seconds=7200 + n * 7919 % 3000), season=_WEEK
    ),
    "a serial number": Shape(200, lambda n, times: n * 1000 + np.arange(len(times))),
    "no cursor": Shape(200, _days, season=_WEEK, is_named=False),
}


@cache
def checked(shape):
    return shape.checked()
