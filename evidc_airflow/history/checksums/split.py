"""The table as new rows and old rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.history import Counts
from evidc_airflow.history.sketch import Quota
from evidc_airflow.warehouse.rows import Fetched, Rows, Table


class Sums(NamedTuple):
    """Of some rows' checksums: their count and total in each range, and their sketch."""

    sums: Array
    cells: Array


@dataclass(frozen=True)
class Split:
    new: Rows
    old: Rows
    delta: Fetched
    copies: Fetched
    """New rows that equal an old one. SQL cannot tell those apart, so both are in both sets."""
    summed: tuple[str, ...]
    """The columns behind the delta's checksums."""
    counts: Counts
    shrunk: bool
    fresh: Fetched
    settled: Sums | None
    """Of all rows but the `fresh` ones, by the ledger's ranges, if a scan has given it."""

    def without_new_copies(self, old: Fetched) -> Fetched:
        if not len(self.copies):
            return old
        new, found = (fingerprints(rows.rows.select(self.summed)) for rows in (self.copies, old))
        return old[~Quota(new).take(found[::-1])[::-1]]


@dataclass(frozen=True)
class Splitter:
    """The fresh rows, and the number of the others."""

    table: Table
    summed: tuple[str, ...]
    fresh: Fetched
    settled_rows: int
    settled: Sums | None = None

    def plain(self, shrunk: bool = False) -> Split:
        """The fresh rows are the new ones."""
        return self.split(self.table.fresh, self.table.settled, self.fresh, 0, shrunk)

    def nothing_new(self) -> Split:
        return self.split(self.table.none, self.table.all, self.table.nothing, 0, False)

    def all_new(self) -> Split:
        table = self.table
        delta = table.settled.fetch(summed=self.summed) + self.fresh
        return self.split(table.all, table.none, delta, self.settled_rows, True)

    def named(self, is_new: Array, late: Array, shrunk: bool) -> Split:
        """Some of the fresh rows, and a settled row for each checksum in `late`."""
        table, near = self.table, self.table.nothing
        if len(late):
            is_near = Fetched(near.rows, late).includes(self.summed)
            near = table.settled.where(is_near).fetch(summed=self.summed)
        is_late = Quota(late).take(near.checksums[::-1])[::-1]  # Of equal rows, the last read.
        fresh = self._part(table.fresh, self.fresh, is_new, is_whole=True)
        settled = self._part(table.settled, near, is_late, is_whole=False)
        new, old = fresh[0] + settled[0], fresh[1] + settled[1]
        split = self.split(new, old, near[is_late] + self.fresh[is_new], is_late.sum(), shrunk)
        return replace(split, copies=fresh[2] + settled[2])

    def _part(
        self, rows: Rows, fetched: Fetched, is_new: Array, is_whole: bool
    ) -> tuple[Rows, Rows, Fetched]:
        """The new rows, the old rows and the copies, told by whichever list is shorter."""
        is_listed = is_new if not is_whole or 2 * is_new.sum() <= len(is_new) else ~is_new
        is_shared = np.isin(fetched.checksums, fetched.checksums[~is_listed]) & is_listed
        listed = rows.where(fetched[is_listed].includes(self.summed))
        others = rows.without(fetched[is_listed & ~is_shared].includes(self.summed))
        copies = fetched[is_new & np.isin(fetched.checksums, fetched.checksums[~is_new])]
        return (listed, others, copies) if is_listed is is_new else (others, listed, copies)

    def split(self, new: Rows, old: Rows, delta: Fetched, late: int, shrunk: bool) -> Split:
        source, named = self.table.source, len(self.fresh)
        counts = Counts.of(source, self.settled_rows + named, named, len(delta), int(late))
        return Split(
            new=replace(new, known=delta.rows),
            old=old,
            delta=delta,
            copies=self.table.nothing,
            summed=self.summed,
            counts=counts,
            shrunk=bool(shrunk),
            fresh=self.fresh,
            settled=self.settled,
        )
