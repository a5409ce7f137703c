"""The table as new rows and old rows, both of which a query can name."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.errors import TransientError
from evidc_airflow.history import Counts
from evidc_airflow.history.reconciler import Changes
from evidc_airflow.history.sketch import Quota
from evidc_airflow.history.warehouse.ranges import lies_in, within
from evidc_airflow.history.warehouse.summariser import WarehouseSummariser
from evidc_airflow.warehouse.rows import Fetched, Rows, Table

MAX_NAMED_ROWS = 50_000
"""More late rows are not asked for by their checksums. The rows near them are read."""


@dataclass(frozen=True)
class Split:
    new: Rows
    old: Rows
    delta: Fetched
    late: Fetched
    """The rows of the delta that are not fresh."""
    back: Fetched
    """The fresh rows that are not in the delta."""
    copies: Fetched
    """New rows that equal an old one. SQL cannot tell those apart, so both are in both sets."""
    summed: tuple[str, ...]
    """The columns behind these checksums."""
    counts: Counts
    shrunk: bool

    @classmethod
    def of(cls, changes: Changes) -> Split:
        summariser = changes.summariser
        assert isinstance(summariser, WarehouseSummariser)
        table, names, fresh = summariser.table, summariser.names, summariser.fresh_rows()
        new, old, late, copies = _settled_sides(table, names, changes)
        if changes.is_new is None or changes.is_new.all():
            new, named, back = new + table.fresh, fresh, table.nothing
        else:
            named, back = fresh[changes.is_new], fresh[~changes.is_new]
            sides = _fresh_sides(table, names, fresh, changes)
            new, old, copies = new + sides[0], old + sides[1], copies + sides[2]
        delta, rows = late + named, changes.settled_rows + len(fresh)
        asked = len(fresh) if summariser.names_fresh else None
        counts = Counts.of(table.source.settings, rows, asked, len(delta), len(late))
        new = replace(new, known=delta.rows)
        return cls(new, old, delta, late, back, copies, names, counts, changes.shrunk)

    def without_new_copies(self, old: Fetched) -> Fetched:
        if not len(self.copies):
            return old
        new, found = (fingerprints(rows.rows.select(self.summed)) for rows in (self.copies, old))
        return old[~Quota(new).take(found[::-1])[::-1]]


def moved(table: Table) -> TransientError:
    return TransientError(
        f"The new rows of {table.source.settings.table} changed during the check; run it again, "
        "with no load running and no clock in where."
    )


def _settled_sides(
    table: Table, names: tuple[str, ...], changes: Changes
) -> tuple[Rows, Rows, Fetched, Fetched]:
    """The new rows and the old ones, then the new ones fetched, and the copies among them."""
    new, old, late, copies = table.none, table.settled, table.nothing, table.nothing
    if (span := changes.rewritten) and span.chosen.any():
        new, old = within(old, span), old.without(lies_in(span))
        late = new.fetch(summed=names)
    if len(changes.late):
        near, is_many = within(old, changes.near), len(changes.late) > MAX_NAMED_ROWS
        if not is_many:
            near = near.where(Fetched(table.nothing.rows, changes.late).includes(names))
        found = near.fetch(summed=names)
        is_late = Quota(changes.late).take(found.checksums[::-1])[::-1]  # Of equal rows, the last.
        if is_late.sum() < len(changes.late):
            raise moved(table)
        named, old, copies = _sides(old, names, found, is_late, is_many and changes.near.is_whole)
        new, late = new + named, late + found[is_late]
    return new, old, late, copies


def _fresh_sides(
    table: Table, names: tuple[str, ...], fresh: Fetched, changes: Changes
) -> tuple[Rows, Rows, Fetched]:
    is_new = np.asarray(changes.is_new)
    if not is_new.any():
        return table.none, table.fresh, table.nothing
    if span := changes.rewritten:  # The rows may be too many to list, and whole ranges then differ.
        numbers = span.ranges.numbers(fresh.rows)
        differing = span._replace(chosen=np.isin(np.arange(len(span.ranges)), numbers[is_new]))
        if (differing.chosen[numbers] == is_new).all():
            is_in = lies_in(differing)
            return table.fresh.where(is_in), table.fresh.without(is_in), table.nothing
    return _sides(table.fresh, names, fresh, is_new, is_whole=True)


def _sides(
    rows: Rows, names: tuple[str, ...], fetched: Fetched, is_new: Array, is_whole: bool
) -> tuple[Rows, Rows, Fetched]:
    """The new rows, the old rows and the copies, told by whichever list is shorter."""
    is_listed = is_new if not is_whole or 2 * is_new.sum() <= len(is_new) else ~is_new
    is_shared = np.isin(fetched.checksums, fetched.checksums[~is_listed]) & is_listed
    listed = rows.where(fetched[is_listed].includes(names))
    others = rows.without(fetched[is_listed & ~is_shared].includes(names))
    copies = fetched[is_new & np.isin(fetched.checksums, fetched.checksums[~is_new])]
    return (listed, others, copies) if is_listed is is_new else (others, listed, copies)
