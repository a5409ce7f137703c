"""What a snapshot says of its cache."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from evidc_airflow.history.cache.segments import Segment


@dataclass(frozen=True)
class Manifest:
    types: Mapping[str, str]
    """Each column's type on the worker."""
    cipher_key: str
    """The key to its files, which only the audit tables hold."""
    segments: tuple[Segment, ...] = ()
    projections: tuple[Segment, ...] = ()
    """The distinct values of some columns, with their counts in `segments` and `withdrawn`."""
    tail: Segment | None = None
    """The latest rows, too few to be worth counting in the projections yet."""
    withdrawn: Segment | None = None
    """Rows that have gone, and that the projections still count."""
    refused: tuple[tuple[str, ...], ...] = ()
    """Columns with too many values for a projection, when the table had `refused_at` rows."""
    refused_at: int = 0
    key: tuple[str, ...] = ()
    """A key that the rules know of, for a table that declares none."""

    @property
    def everything(self) -> list[Segment]:
        gone = (segment.gone for segment in self.segments)
        return [
            *filter(None, (*self.segments, *gone, *self.projections, self.tail, self.withdrawn))
        ]

    @property
    def files(self) -> dict[str, int]:
        return {segment.file: segment.file_size for segment in self.everything}
