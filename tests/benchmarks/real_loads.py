"""Real tables in time order, load by load: false alarms, and everyday faults caught."""

import numpy as np
import pyarrow as pa

from tests.benchmarks import faults
from tests.benchmarks.in_memory import Monitored
from tests.benchmarks.scores import Draw, Score, without_rows

CURSOR = "batch"
BASELINE, LOADS, FAULT_LOAD = 20, 20, 6


def score(table, seed=0, **settings):
    """Faults go into the first load from `FAULT_LOAD` on that passes untouched."""
    batches, found = table[CURSOR].to_numpy(), Score(LOADS)
    monitored = Monitored.baseline(table.filter(batches <= BASELINE), CURSOR, **settings)
    for batch in range(BASELINE + 1, BASELINE + LOADS + 1):
        rows = table.filter(batches == batch)
        after = monitored.appended(rows)
        if after.has_failed:
            found.alarms.append((batch, without_rows(after.outcome.findings[0])))
        elif not found.draws and batch >= BASELINE + FAULT_LOAD:
            _try_faults(monitored, rows, found, seed)
        monitored = after
    return found


def _try_faults(monitored, load, found, seed):
    rows = load.drop_columns(CURSOR)
    for place, fault in enumerate(faults.ALL):
        random = np.random.default_rng([seed, place])
        for columns, faulty in faults.drawn(fault, rows, rows.column_names, random):
            stamped = faulty.append_column(CURSOR, pa.repeat(load[CURSOR][0], len(faulty)))
            tried = monitored.appended(stamped.select(load.column_names), accept=None)
            found.draws[fault].append(Draw.of(tried.outcome, columns))
