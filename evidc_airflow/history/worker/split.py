"""Telling the unchecked rows from the checked ones, batch by batch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.history.ledger import NO_ROWS
from evidc_airflow.history.ranges import Ranges, Span
from evidc_airflow.history.reconciler import Changes
from evidc_airflow.history.sketch import Quota
from evidc_airflow.history.worker.spool import Batch
from evidc_airflow.history.worker.summariser import View, WorkerSummariser


@dataclass(frozen=True)
class PartSplit:
    """For one part of a read. It goes by hashes, so the part may come again in another order."""

    view: View | None = None
    rewritten: Span | None = None
    late: Array | None = None
    """Settled rows with these hashes are new, except for as many as `twins` lists."""
    twins: Array | None = None
    back: Array | None = None
    """The fresh rows that are not new."""

    def masks(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Array]]:
        """Each batch, and whether each of its rows is unchecked."""
        late, twins, back = (
            NO_ROWS.hashes if hashes is None else hashes
            for hashes in (self.late, self.twins, self.back)
        )
        index, twins_left, back_left = HashIndex(late), Quota(twins), Quota(back)
        for read in batches:
            batch = self.view(read) if self.view else read
            if batch.fresh:
                yield read, ~back_left.take(batch.prints)
                continue
            is_new = (index.find(batch.prints) >= 0) & ~twins_left.take(batch.prints)
            yield read, is_new | self.rewritten.holds(batch.rows) if self.rewritten else is_new


def split_parts(changes: Changes) -> list[PartSplit]:
    """Copies of a row may lie in several parts. Those that were read last are the new ones."""
    table = changes.summariser
    assert isinstance(table, WorkerSummariser)
    fresh = NO_ROWS.hashes if changes.is_new is None else table.fresh(Ranges()).hashes
    back = fresh if changes.is_new is None else fresh[~changes.is_new]
    found = table.parts.each(partial(_listed, table.view, changes.late, back))
    late_left, back_left = Quota(changes.late), Quota(back)
    twins = [settled[~late_left.take(settled)] for settled, _ in reversed(found)][::-1]
    return [
        PartSplit(
            table.view, changes.rewritten, np.unique(settled), old, named[back_left.take(named)]
        )
        for (settled, named), old in zip(found, twins, strict=True)
    ]


def _listed(
    view: View | None, late: Array, back: Array, batches: Iterable[Batch]
) -> tuple[Array, Array]:
    """The hashes of a part's settled rows that are in `late`, and of its fresh ones in `back`."""
    indexes, found = (HashIndex(late), HashIndex(back)), ([late[:0]], [back[:0]])
    for batch in batches:
        if len(index := indexes[batch.fresh]):
            hashes = (view(batch) if view else batch).prints
            found[batch.fresh].append(hashes[index.find(hashes) >= 0])
    return np.concatenate(found[0]), np.concatenate(found[1])
