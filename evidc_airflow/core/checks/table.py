"""The table as a whole: the size of its loads, its old rows and its cursor.

These numbers are not those of single rows. The judge takes them from the timeline of loads.
"""

from collections.abc import Iterator

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.rules import LearnedRule, Rule

VOLUME, OLD_ROWS = LearnedRule("volume"), LearnedRule("old_rows")

ROWS = Metric("rows", "{seen} rows came", "log", "both", is_make_up=True, counts_rows=True)
RUN_ROWS = Metric(
    "rows in a run", "{seen} rows came", "log", "down", is_make_up=True, counts_rows=True
)
LOST = Metric("lost", "the table has lost {seen} of its rows")
LOST_IN_A_LOAD = Metric("lost in a load", "{seen} of the rows that were checked before have gone")
CHANGED = Metric("changed", "{seen} of the table's earlier rows have changed or gone")
CHANGED_IN_A_LOAD = Metric(
    "changed in a load", "{seen} of the rows that were checked before have changed"
)
STRAY = Metric(
    "stray", "{0} is NULL or far from every load in {seen} of a load's rows", names_first=True
)


class _OfTheTable(Check):
    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        return iter(())


class Volume(_OfTheTable):
    kind, metrics = "volume", (ROWS, RUN_ROWS)

    def propose(self, past: Loads) -> Iterator[Rule]:
        yield VOLUME


class OldRows(_OfTheTable):
    kind, metrics = "table", (LOST, CHANGED, LOST_IN_A_LOAD, CHANGED_IN_A_LOAD)

    def propose(self, past: Loads) -> Iterator[Rule]:
        yield OLD_ROWS


class Timely(_OfTheTable):
    kind, metrics = "table", (STRAY,)

    def propose(self, past: Loads) -> Iterator[Rule]:
        if (cursor := past.settings.cursor) and past.column(cursor).filled:
            yield LearnedRule("timely", cursor)
