"""A verdict does not depend on how loads are grouped into runs."""

from functools import cache

import numpy as np
import pyarrow as pa
import pytest

from tests.benchmarks import faults, quiet_faults
from tests.benchmarks.in_memory import Monitored
from tests.stories.parcels import TODAY, parcels

FAULTS = (
    lambda rows, random: rows,
    faults.twice,
    faults.missing,
    lambda rows, random: faults.unit(rows, random, "kg"),
    lambda rows, random: faults.shuffle(rows, random, "tariff"),
    lambda rows, random: quiet_faults.with_nulls(rows, "sender", 0.25, random),
)


def day(number):
    return parcels(number).drop_columns("box")


@cache
def baseline():
    return Monitored.baseline(pa.concat_tables(map(day, range(TODAY))), "scanned")


def verdicts(loads, cuts):
    """For each run, how many loads have come, and whether it failed. Nobody accepts."""
    monitored, checked = baseline(), 0
    for cut in cuts:
        after = monitored.appended(pa.concat_tables(loads[checked:cut]), accept=None)
        yield cut, after.has_failed
        if not after.has_failed:
            monitored, checked = after, cut


@pytest.mark.parametrize("seed", range(12))
def test_every_run_from_the_bad_load_on_fails_and_no_other(seed):
    random = np.random.default_rng(seed)
    loads = [rows for rows in map(day, range(TODAY, TODAY + 20)) if len(rows)]
    bad, fault = random.integers(8), FAULTS[seed % len(FAULTS)]
    loads[bad] = fault(loads[bad], random)
    for runs in (1, 3, 6):
        cuts = [*np.sort(random.choice(range(1, len(loads)), runs - 1, False)), len(loads)]
        for cut, has_failed in verdicts(loads, cuts):
            assert has_failed == (fault is not FAULTS[0] and cut > bad), (cuts, cut)
