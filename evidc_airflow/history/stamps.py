"""Stamps: columns such as `_synced_at` that a rebuild writes anew in every row.

A row is the same row without them. A run that finds nearly every row new also records the ledger
that it would have without the columns that could be stamps. If the next run finds a new value of
them in every row, and most rows in that ledger, they were.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tables.values import plain
from evidc_airflow.history.columns import if_most_are_kept
from evidc_airflow.history.ledger import NO_HASH, Ledger
from evidc_airflow.history.summariser import Summariser, record

_LONGEST_REBUILD_SECONDS = 12 * 3600


@dataclass(frozen=True)
class PossibleStamps:
    marks: Mapping[str, int]
    """By column: its latest time, or else the hash of its one value."""
    ledger: Ledger

    @classmethod
    def of(
        cls, table: Summariser, sample: pa.Table, rows: int, needed: Collection[str]
    ) -> PossibleStamps | None:
        """The `needed` columns must be read whatever they are."""
        names = [name for name in table.columns if name not in needed and len(sample)]
        found = [name for name in names if _could_be_a_stamp(sample[name])]
        others = {name: type_ for name, type_ in table.columns.items() if name not in found}
        if not (found and others) or table.function == NO_HASH:
            return None
        marks = {name: _mark(pc.max(sample[name])) for name in found}
        return cls(marks, record(table.by(others), rows))

    def rewritten(self, table: Summariser) -> tuple[str, ...]:
        """Those that have a new value in every row. One row is enough to rule most out."""
        marks = {name: mark for name, mark in self.marks.items() if name in table.columns}
        row = table.any_row(list(marks)) if marks else {}
        moved = [name for name in marks if _is_past(row[name], marks[name])]
        return tuple(name for name in moved if _is_past(table.ends(name), marks[name]))

    def are_confirmed(self, table: Summariser) -> bool:
        """Whether most of the rows are still there, but for those columns."""
        ledger = self.ledger
        fits = ledger.function == table.function and set(ledger.columns) <= set(table.columns)
        return fits and if_most_are_kept(ledger, table) is not None


def _could_be_a_stamp(column: pa.ChunkedArray) -> bool:
    """One run's number or id, or the times of one rebuild. A word that changes is no stamp."""
    kind = family(column.type)
    if column.null_count or not len(column) or kind not in ("moment", "number", "text"):
        return False
    low, high = pc.min_max(plain(column)).values()
    if kind == "moment":
        return _mark(high) - _mark(low) <= _LONGEST_REBUILD_SECONDS * 10**6
    if not low.is_valid or low != high:
        return False
    is_text = kind == "text"
    return any(map(str.isdigit, low.as_py())) if is_text else not pa.types.is_floating(column.type)


def _is_past(values: pa.ChunkedArray, mark: int) -> bool:
    if not _could_be_a_stamp(values):
        return False
    lowest = _mark(pc.min(values))
    return lowest > mark if family(values.type) == "moment" else lowest != mark


def _mark(value: pa.Scalar) -> int:
    values = pa.repeat(value, 1)
    if family(value.type) == "moment":
        moment = pa.timestamp("us", getattr(value.type, "tz", None))
        return int(values.cast(moment, safe=False)[0].value)
    return int(fingerprints(pa.table([values], ["value"]))[0]) >> 32
