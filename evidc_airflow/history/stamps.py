"""Stamps: columns such as `_synced_at` that a rebuild writes anew in every row.

A row is the same row without them. A run that finds nearly every row new keeps a hash of some rows
without the columns that could be stamps. If the next run finds those rows again, they were.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.checks.values import packed, unpacked
from evidc_airflow.core.jit import Array
from evidc_airflow.core.load import SAMPLE_ROWS, Load, StreamedLoad
from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tables.values import plain
from evidc_airflow.core.tuning import REGULAR
from evidc_airflow.history.sketch import Quota

_LONGEST_REBUILD_SECONDS = 12 * 3600
_LEAST_FOUND = 0.5


@dataclass(frozen=True)
class PossibleStamps:
    highest: Mapping[str, int]
    """By column, the hash of its highest value."""
    others: tuple[str, ...]
    rows: str
    """Packed hashes of the other columns, in all rows or in a sample."""
    is_complete: bool

    @classmethod
    def of(
        cls, load: Load, names: Collection[str], needed: Collection[str]
    ) -> PossibleStamps | None:
        """`names` are the table's columns. The `needed` ones must be read whatever they are."""
        rows = load.sample(SAMPLE_ROWS)
        found = [n for n in names if n not in needed and len(rows) and _could_be_a_stamp(rows[n])]
        if not found or not (others := tuple(sorted(set(names).difference(found)))):
            return None
        highest = {
            name: int(_hashes(pa.table([[pc.max(rows[name])]], [name]))[0]) for name in found
        }
        hashes = packed(np.sort(_hashes(rows.select(others))))
        return cls(highest, others, hashes, len(rows) == load.rows)

    def confirmed(self, load: Load) -> tuple[str, ...]:
        """The stamps, if the load is the same table over again with new values in them."""
        new = load.delta
        if not (load.shrunk and is_all_new(load) and {*self.others} <= {*new.column_names}):
            return ()
        if np.isin(unpacked(self.rows), _hashes(new.select(self.others))).mean() < _LEAST_FOUND:
            return ()
        return tuple(
            name
            for name, old in self.highest.items()
            if name in new.column_names
            and _could_be_a_stamp(new[name])
            and old not in _hashes(new.select([name]))
        )

    def as_load(self, rows: pa.Table) -> Load:
        """The whole table, split into the rows that were there before and the others."""
        known = unpacked(self.rows).astype(np.uint64)
        is_old = np.zeros(len(rows), np.bool_)
        if self.is_complete:  # A sample cannot tell, so then every row is checked again.
            is_old = Quota(known).take(_hashes(rows.select(self.others)).astype(np.uint64))
        history = [rows.filter(is_old)]
        return StreamedLoad(
            rows.schema, rows.filter(~is_old), history.copy, is_old.sum() < len(known)
        )


def is_all_new(load: Load) -> bool:
    return len(load.delta) >= REGULAR * load.rows > 0


def _could_be_a_stamp(column: pa.ChunkedArray) -> bool:
    """One run's number or id, or the times of one rebuild. A word that changes is no stamp."""
    kind = family(column.type)
    if column.null_count or kind not in ("moment", "number", "text"):
        return False
    low, high = pc.min_max(plain(column)).as_py().values()
    if kind == "moment":
        return bool((high - low).total_seconds() <= _LONGEST_REBUILD_SECONDS)
    if low is None or low != high:
        return False
    return any(map(str.isdigit, low)) if kind == "text" else not pa.types.is_floating(column.type)


def _hashes(rows: pa.Table) -> Array:
    return (fingerprints(rows) >> np.uint64(32)).astype(np.uint32)
