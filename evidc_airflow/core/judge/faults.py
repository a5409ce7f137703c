"""Rules beyond their limits, grouped by the fault that explains them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles import CHECKS, Reading, check_of
from evidc_airflow.core.judge.profiles.checks.pairs import parts_of
from evidc_airflow.core.rules import Rule

_OVERLAP = 0.8
_MAX_SENTENCES = 3


@dataclass
class Fault:
    readings: list[Reading]
    """The most telling first."""
    fails: bool

    @property
    def rows(self) -> Array:
        return reduce(np.union1d, (reading.offending_rows for reading in self.readings))

    @property
    def columns(self) -> set[str]:
        return {column for reading in self._leads for column in reading.rule.columns}

    @property
    def suspect(self) -> str | None:
        lead = self.readings[0].rule
        if len(lead.columns) < 2:
            return next(iter(lead.columns), None)
        shared = set.intersection(*(set(r.rule.columns) for r in self.readings if r.rule.columns))
        parts = parts_of(lead)
        return shared.pop() if len(shared) == 1 else parts and parts.dependent

    @property
    def figures(self) -> str:
        return " ".join(reading.sentence for reading in self._leads[:_MAX_SENTENCES])

    @property
    def _leads(self) -> list[Reading]:
        """The first reading, and the first of each further column that is wrong by itself."""
        leads = {self.readings[0].rule.columns: self.readings[0]}
        for reading in self.readings:
            if len(reading.rule.columns) == 1 and self.readings[0].rule.columns:
                leads.setdefault(reading.rule.columns, reading)
        return list(leads.values())

    def explains(self, reading: Reading) -> bool:
        check, rows = check_of(reading.rule), reading.offending_rows
        if check_of(self.readings[0].rule) is CHECKS["no_copies"]:
            is_of_copies = len(rows) > 0 and bool(np.isin(rows, self.rows).mean() >= _OVERLAP)
            return check.kind in ("pairs", "volume") or is_of_copies
        if self.columns.intersection(reading.rule.columns):
            return True
        # Columns that were swapped, or lost by one join, go wrong in the same rows.
        if min(reading.found.share, self.readings[0].found.share) > _OVERLAP and len(rows):
            return True
        alike = (r.offending_rows for r in self.readings if check_of(r.rule).kind == check.kind)
        size = max if check.kind == "nulls" else min
        return any(
            0 < _OVERLAP * size(len(rows), len(other)) <= len(np.intersect1d(rows, other))
            for other in alike
        )


def faults_of(readings: Iterable[Reading], failing: Collection[Rule]) -> list[Fault]:
    checks = list(CHECKS.values())

    def weight(reading: Reading) -> tuple[bool, int, float, str]:
        place = checks.index(check_of(reading.rule))
        return reading.rule not in failing, place, -reading.found.share, reading.rule.id

    faults: list[Fault] = []
    for reading in sorted(readings, key=weight):
        if fault := next((fault for fault in faults if fault.explains(reading)), None):
            fault.readings.append(reading)
        else:
            faults.append(Fault([reading], reading.rule in failing))
    return faults
