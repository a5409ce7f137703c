"""Real tables in time order, load by load: false alarms, and everyday faults caught."""

import copy
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from evidc_airflow.core.judge import Orders, RuleSet, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.settings import Settings
from tests.benchmarks import faults

CURSOR = "batch"
BASELINE, LOADS = 20, 20


class Timeline:
    """A table whose column `batch` numbers its loads, with a cursor of the chosen kind."""

    def __init__(self, table, cursor="batch", **settings):
        self.batches, self.kind = table[CURSOR].to_numpy(), cursor
        self.table = table.drop_columns(CURSOR)
        columns = tuple(self.table.column_names)
        self.settings = Settings(table="table", columns=columns, cursor=CURSOR, **settings)
        self.history, self.rule_set, self.batch = [], RuleSet(), BASELINE + 1
        first = [self._stamped(self.rows(n), n) for n in range(1, BASELINE + 1)]
        self.baseline = self._review(pa.concat_tables(first))
        self.history, self.rule_set = first, self.baseline.rule_set

    def rows(self, batch):
        return self.table.filter(self.batches == batch)

    def _stamped(self, rows, batch):
        """As the warehouse would stamp them, so a faulty load's rows get cursor values too."""
        places = np.arange(len(rows))
        if self.kind == "timestamp":
            seconds = 1_700_000_000 + batch * 86_400 + places * 86_000 // max(len(rows), 1)
            cursor = pa.array(seconds, pa.timestamp("s"))
        elif self.kind == "serial":
            cursor = pa.array(np.count_nonzero(self.batches < batch) + places)
        else:
            cursor = pa.array(np.full(len(rows), batch))
        return rows.append_column(CURSOR, cursor)

    def _review(self, delta, **orders):
        load = StreamedLoad(delta.schema, delta, self.history.copy)
        return review(self.rule_set, load, self.settings, Orders(**orders))

    def try_out(self, rows):
        return self._review(self._stamped(rows, self.batch))

    def next_load(self):
        """The next batch's outcome. If it fails it is accepted. Call the result to let it in."""
        delta = self._stamped(self.rows(self.batch), self.batch)
        outcome = self._review(delta, accept="repair")

        def let_in():
            self.history = [pa.concat_tables([*self.history, delta]).combine_chunks()]
            self.rule_set, self.batch = outcome.rule_set, self.batch + 1

        return outcome, let_in


@dataclass
class Score:
    alarms: list = field(default_factory=list)
    """The batch and the first finding of each."""
    draws: dict = field(default_factory=lambda: defaultdict(lambda: defaultdict(list)))
    """By load and fault: the columns of each draw, and its outcome."""
    repeats: dict = field(default_factory=dict)
    """By load: whether the load before it was caught when sent again."""

    def caught(self, load):
        return {
            fault: np.mean([outcome.status == "failed" for _, outcome in draws])
            for fault, draws in self.draws[load].items()
        }


def score(table, cursor="batch", fault_loads=(6,), seed=0, **settings):
    """Faults go into the first load, from each of `fault_loads` on, that passes untouched.

    If none does, they go into the last that did.
    """
    timeline, found, due = Timeline(table, cursor, **settings), Score(), list(fault_loads)
    for number in range(1, LOADS + 1):
        outcome, let_in = timeline.next_load()
        if outcome.status == "passed":
            passing = copy.copy(timeline)
        else:
            found.alarms.append((timeline.batch, outcome.findings[0]))
        if due and number >= due[0] and (outcome.status == "passed" or number == LOADS):
            load, rows = due.pop(0), passing.rows(passing.batch)
            for place, fault in enumerate(faults.ALL):
                random = np.random.default_rng([seed, place])
                for columns, faulty in faults.drawn(fault, rows, rows.column_names, random):
                    found.draws[load][fault].append((columns, passing.try_out(faulty)))
            again = passing.try_out(passing.rows(passing.batch - 1))
            found.repeats[load] = again.status == "failed"
        let_in()
    return found


def shares(scores, load=6):
    """Each fault's share caught: the mean over draws, then over tables."""
    by_table = [found.caught(load) for found in scores]
    means = {fault: [c[fault] for c in by_table if fault in c] for fault in faults.ALL}
    return {fault: np.mean(caught) for fault, caught in means.items() if caught}
