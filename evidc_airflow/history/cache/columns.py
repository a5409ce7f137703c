"""How one column of a segment is stored: a Parquet file of values, and each row's place among them.

The places lie apart, byte by byte. So a few rows can be taken, or a key looked up, without making
the values of all rows, and each byte gets its own code from the compressor. With plain Parquet, a
run takes up to a third longer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.numbering import Numbered

_CODEC = "zstd"


@dataclass(frozen=True)
class StoredColumn:
    rows: int
    values: pa.Array
    """One for each row if there are no `planes`."""
    planes: tuple[Array, ...] = ()
    """Each byte of the places, the lowest first. The highest is packed, several rows to a byte."""

    @classmethod
    def of(cls, values: pa.Array, found: Numbered) -> StoredColumn:
        # Differences are short for most numbers, so those must repeat more to be worth places.
        most = len(values) / 16 if _is_narrow(found.distinct) else len(values) * 2 / 3
        if not 0 < len(found.distinct) <= most:
            return cls(len(values), values)
        distinct, numbers = found
        if values.null_count:
            numbers = np.where(numbers < 0, len(distinct), numbers)
            distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
        whole, digits = _layout(len(distinct))
        places = numbers.astype("<i4", copy=False).view(np.uint8).reshape(-1, 4)
        planes = [np.ascontiguousarray(places[:, byte]) for byte in range(whole + 1)]
        return cls(len(values), distinct, (*planes[:-1], _packed(planes[-1], digits)))

    def to_bytes(self) -> list[bytes]:
        planes = (pa.compress(plane, _CODEC, asbytes=True) for plane in self.planes)
        return [_as_parquet(self.values), *planes]

    @classmethod
    def from_bytes(cls, parts: Sequence[pa.Buffer], rows: int, type_: pa.DataType) -> StoredColumn:
        read = pq.ParquetFile(pa.BufferReader(parts[0])).read(use_threads=False).column(0)
        values = (read.chunk(0) if read.num_chunks == 1 else read.combine_chunks()).cast(type_)
        whole, digits = _layout(len(values))
        sizes = [rows] * whole + [-(-rows // digits.shape[1])]
        planes = (pa.decompress(p, size, _CODEC) for p, size in zip(parts[1:], sizes, strict=False))
        return cls(rows, values, tuple(np.frombuffer(plane, np.uint8) for plane in planes))

    @property
    def nbytes(self) -> int:
        return int(self.values.nbytes) + sum(plane.nbytes for plane in self.planes)

    def take(self, rows: Array | None = None) -> pa.Array:
        places = self._places(rows) if self.planes else rows
        return self.values if places is None else self.values.take(places)

    def spread(self, by_value: Array, rows: Array | None = None) -> Array:
        """For each row, what `by_value` has for its value."""
        places = self._places(rows) if self.planes else rows
        return by_value if places is None else by_value.take(places)

    def _places(self, rows: Array | None) -> Array:
        *lower, top = self.planes
        digits = _layout(len(self.values))[1]
        if (per_byte := digits.shape[1]) == 1:
            places = top if rows is None else top[rows]
        elif rows is None:
            places = digits.take(top, axis=0).ravel()[: self.rows]
        else:
            places = digits[top[rows // per_byte], rows % per_byte]
        for plane in reversed(lower):
            wider: Array = places.astype(np.uint16 if len(lower) == 1 else np.uint32)
            places = wider << 8
            places |= plane if rows is None else plane[rows]
        return np.asarray(places)


def _layout(distinct: int) -> tuple[int, Array]:
    """How many bytes of a place are stored whole, and the digits that the highest byte packs."""
    whole = max((distinct - 1).bit_length() - 1, 0) // 8
    return whole, _digits(max(((distinct - 1) >> 8 * whole) + 1, 2))


@cache
def _digits(base: int) -> Array:
    weights = [base**power for power in range(8) if base ** (power + 1) <= 256]
    return (np.arange(256)[:, None] // weights % base).astype(np.uint8)


def _packed(plane: Array, digits: Array) -> Array:
    base, per_byte = int(digits.max()) + 1, digits.shape[1]
    groups = np.pad(plane, (0, -len(plane) % per_byte)).reshape(-1, per_byte)
    return np.asarray(groups @ (base ** np.arange(per_byte)).astype(np.uint8))


def _is_narrow(values: pa.Array) -> bool:
    """Whether differences are shorter than the values, as they are not for hashes."""
    if not (pa.types.is_integer(values.type) or pa.types.is_temporal(values.type)):
        return False
    numbers = values.drop_null().view(f"int{values.type.bit_width}").to_numpy()
    return not len(numbers) or int(numbers.max()) - int(numbers.min()) < 2**56


def _as_parquet(values: pa.Array) -> bytes:
    sink, is_narrow = pa.BufferOutputStream(), _is_narrow(values)
    is_hashes = pa.types.is_integer(values.type) and not is_narrow
    pq.write_table(
        pa.table([values], ["v"]),
        sink,
        row_group_size=max(len(values), 1),
        compression="none" if is_hashes else _CODEC,
        use_dictionary=False,
        column_encoding="DELTA_BINARY_PACKED" if is_narrow else "PLAIN",
        write_statistics=False,
        store_schema=False,
    )
    return bytes(sink.getvalue().to_pybytes())
