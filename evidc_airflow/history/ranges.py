"""The table cut into ranges of one column: one for each load, and slices of the baseline.

They narrow down a change that is too large to name row by row, and `lookback` counts them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import family, gaps
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.roles import ColumnRoles

_MAX_TEXT_LENGTH = 200


@dataclass(frozen=True)
class Ranges:
    """Range 0 holds NULL, range i + 1 ends at bound i, and the last one is open."""

    axis: str | None = None
    bounds: pa.Array = field(default_factory=lambda: pa.array([], pa.int64()))

    @classmethod
    def along(cls, schema: pa.Schema, roles: ColumnRoles) -> Ranges:
        """By the column along which changes most likely cluster."""
        types = dict(zip(schema.names, schema.types, strict=True))
        dates = sorted(name for name, type_ in types.items() if family(type_) == "moment")
        for name in [roles.cursor, *roles.filtered, *roles.key[:1], *dates]:
            if name in types and types[name] not in (c.BOOLEAN, c.BYTES, c.DURATION):
                return cls(name, pa.array([], types[name]))
        return cls()

    def __len__(self) -> int:
        return len(self.bounds) + 2

    @property
    def has_text(self) -> bool:
        return family(self.bounds.type) == "text"

    def fits(self, schema: pa.Schema) -> bool:
        name = self.axis
        return name is None or (
            name in schema.names and schema.field(name).type == self.bounds.type
        )

    def numbers(self, rows: pa.Table) -> Array:
        """The range of each row."""
        if self.axis is None or not len(rows):
            return np.ones(len(rows), np.int32)
        return (gaps(self.bounds, rows[self.axis]) >> 1) + 1

    def extended(self, sample: pa.ChunkedArray, count: int) -> Ranges:
        """With up to so many more bounds at the top, the last of them the sample's largest."""
        values = sample.filter(pc.invert(sample.is_null(nan_is_null=True))).combine_chunks().sort()
        places = np.linspace(len(values) - 1, 0, min(count, len(values)), endpoint=False)
        values = values.take(places.astype(np.int64)[::-1])
        if getattr(values.type, "unit", None) == "ns":  # A query's constants are no finer.
            values = pc.ceil_temporal(values, unit="microsecond")
        values = values.unique()
        is_above = gaps(self.bounds, values) == 2 * len(self.bounds)
        values = values.filter(is_above & np.array(list(map(_is_literal, values)), np.bool_))
        return replace(self, bounds=pa.concat_arrays([self.bounds, values]))


class Span(NamedTuple):
    """Some of the ranges."""

    ranges: Ranges
    chosen: Array
    may_have_nulls: bool = True
    """If not, a query need not look for odd values that read as NULL, and can use an index."""

    @classmethod
    def whole(cls, ranges: Ranges) -> Span:
        return cls(ranges, np.ones(len(ranges), np.bool_))

    @property
    def is_whole(self) -> bool:
        return bool(self.chosen.all())

    def holds(self, rows: pa.Table) -> Array:
        return np.asarray(self.chosen[self.ranges.numbers(rows)])


EVERYWHERE = Span.whole(Ranges())


def _is_literal(value: pa.Scalar) -> bool:
    """Whether it can be written into a query."""
    try:
        plain = value.as_py()
    except (OverflowError, ValueError):  # a year that Python lacks
        return False
    return not isinstance(plain, str) or (len(plain) <= _MAX_TEXT_LENGTH and "\0" not in plain)
