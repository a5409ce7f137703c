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


def no_row(batch: Batch) -> Array:
    return np.zeros(len(batch.prints), bool)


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
    fresh_last: bool = False
    """Whether the lists are of checked rows. Of two equal rows, the fresh one is then the new."""

    def split(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Array]]:
        quotas = [Quota(prints) for prints in self.lists]
        return ((b, self.mark(self.view(b), *quotas)) for _, b in self._in_turn(batches))

    def changes(self, batches: Iterable[Batch]) -> Changes:
        quotas, packed, unchecked, late, known = list(map(Quota, self.lists)), {}, 0, 0, 0
        for place, read in self._in_turn(batches):
            mask = self.mark(batch := self.view(read), *quotas)
            packed[place] = np.packbits(mask)
            unchecked += int(mask.sum())
            late += 0 if batch.fresh else int(mask.sum())
            known += total_of([batch.prints[~mask]])
        missing = None if self.total is None else (self.total - known) % 2**64
        used, bits = tuple(q.used() for q in quotas), tuple(map(packed.__getitem__, sorted(packed)))
        return Changes(unchecked, late, missing, used, bits)

    def _in_turn(self, batches: Iterable[Batch]) -> Iterator[tuple[int, Batch]]:
        held = []
        for place, batch in enumerate(batches):
            if batch.fresh and self.fresh_last:
                held.append((place, batch))
            else:
                yield place, batch
        yield from held
