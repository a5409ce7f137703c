"""Telling the unchecked rows from the checked ones, batch by batch."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.history.fingerprints.ledger import total_of
from evidc_airflow.history.fingerprints.spool import Batch
from evidc_airflow.history.sketch import Quota

View = Callable[[Batch], Batch]


def as_it_is(batch: Batch) -> Batch:
    return batch


def every_row(batch: Batch) -> Array:
    return np.ones(len(batch.prints), bool)


@dataclass(frozen=True)
class Changes:
    unchecked: int
    late: int
    """The unchecked rows that are not fresh."""
    missing: int | None
    """The ledger's total less that of the checked rows, if the two can be compared."""
    used: tuple[Array, ...] = ()
    """What the rows took from each of the detector's lists."""
    packed: tuple[Array, ...] = ()
    """For each batch, a bit for each row that is unchecked."""

    @property
    def shrunk(self) -> bool:
        return bool(self.missing)

    def split(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Array]]:
        for batch, bits in zip(batches, self.packed, strict=True):
            yield batch, np.unpackbits(bits, count=len(batch.prints)).view(bool)


@dataclass(frozen=True)
class ChangeDetector:
    mark: Callable[..., Array]
    """Marks a batch's unchecked rows, given a `Quota` of each list."""
    total: int | None
    """The sum of the checked rows' fingerprints, if none has gone."""
    lists: tuple[Array, ...] = ()
    """Fingerprints, each of which stands for one row."""
    view: View = as_it_is
    """A batch as the ledger saw it."""

    def split(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Array]]:
        quotas = [Quota(prints) for prints in self.lists]
        return ((batch, self.mark(self.view(batch), *quotas)) for batch in batches)

    def changes(self, batches: Iterable[Batch]) -> Changes:
        quotas, packed, unchecked, late, known = list(map(Quota, self.lists)), [], 0, 0, 0
        for batch in map(self.view, batches):
            mask = self.mark(batch, *quotas)
            packed.append(np.packbits(mask))
            unchecked += int(mask.sum())
            late += 0 if batch.fresh else int(mask.sum())
            known += total_of([batch.prints[~mask]])
        missing = None if self.total is None else (self.total - known) % 2**64
        return Changes(unchecked, late, missing, tuple(q.used() for q in quotas), tuple(packed))
