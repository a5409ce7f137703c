"""Real tables, a calendar day at a time: false alarms, and quiet faults caught."""

import numpy as np
import pyarrow as pa

from tests.benchmarks import quiet_faults
from tests.benchmarks.in_memory import Monitored
from tests.benchmarks.scores import Draw, Score, without_rows

CURSOR = "load_date"
BASELINE_DAYS, DAYS, FAULT_DAYS = 56, 112, (70, 94)


def score(table, days=DAYS, fault_days=FAULT_DAYS, seed=0, **settings):
    numbers = table[CURSOR].cast(pa.date32()).cast(pa.int32()).to_numpy()
    loads = [table.filter(numbers == numbers.min() + day) for day in range(DAYS)]
    first = pa.concat_tables(loads[:BASELINE_DAYS])
    monitored = Monitored.baseline(first, CURSOR, sample_columns="*", **settings)
    found, due = Score(days - BASELINE_DAYS), list(fault_days)
    for day in range(BASELINE_DAYS, days):
        after = monitored.appended(loads[day])
        usual = np.median([len(load) for load in loads[day - 14 : day]])
        if after.has_failed:
            found.alarms.append((day, without_rows(after.outcome.findings[0])))
        elif due and day >= due[0] and len(loads[day]) >= max(usual, 1):
            _try_faults(monitored, loads, day, found, [seed, due.pop(0)])
        monitored = after
    return found


def _try_faults(monitored, loads, day, found, seed):
    def stamped(rows, day):
        dates = loads[day][CURSOR].take(np.zeros(len(rows), int))
        return rows.append_column(CURSOR, dates).select(loads[day].column_names)

    rows = loads[day].drop_columns(CURSOR)
    known = quiet_faults.segments(rows, [load for load in loads[:day] if len(load)][-14:])
    for place, fault in enumerate(quiet_faults.ALL):
        random = np.random.default_rng([*seed, place])
        for column, segment, faulty in quiet_faults.drawn(fault, rows, known, random):
            tried = monitored.appended(stamped(faulty, day), accept=None)
            for later in range(1, 6) if fault is quiet_faults.creep else ():
                if not tried.has_failed and day + later < len(loads):
                    worse = quiet_faults.with_nulls(
                        loads[day + later], column, 0.05 * (later + 1), random
                    )
                    tried = tried.appended(worse, accept=None)
            found.draws[fault].append(Draw.of(tried.outcome, (column,) if column else (), segment))
