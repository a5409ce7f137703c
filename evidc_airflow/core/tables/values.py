"""Which types the engine compares, and one layout for each."""

import re
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from evidc_airflow.core.jit import Array
from evidc_airflow.errors import UsageError

ArrowColumn: TypeAlias = pa.Array | pa.ChunkedArray

_FAMILIES = {
    "number": (types.is_integer, types.is_floating, types.is_decimal),
    "moment": (types.is_date, types.is_timestamp),
    "time": (types.is_time,),
    "interval": (types.is_duration,),
    "text": (types.is_string, types.is_large_string, types.is_string_view),
    "bytes": (
        types.is_binary,
        types.is_large_binary,
        types.is_binary_view,
        types.is_fixed_size_binary,
    ),
    "boolean": (types.is_boolean,),
    "null": (types.is_null,),
}
_FAMILY_OF: dict[int, str | None] = {}


def family(type_: pa.DataType) -> str | None:
    """Values of one family compare with each other. None if the engine cannot compare them."""
    if types.is_dictionary(type_):
        return family(type_.value_type)
    if isinstance(type_, pa.BaseExtensionType):
        return "bytes" if type_.extension_name == "arrow.uuid" else None
    if type_.id not in _FAMILY_OF:
        names = (name for name, tests in _FAMILIES.items() if any(t(type_) for t in tests))
        _FAMILY_OF[type_.id] = next(names, None)
    return _FAMILY_OF[type_.id]


def type_named(name: str) -> pa.DataType:
    """The type whose `str` this is."""
    if found := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)", name):
        return getattr(pa, found[1])(int(found[2]), int(found[3]))
    if found := re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", name):
        return pa.timestamp(found[1], found[2])
    return pa.type_for_alias(name)


def is_supported(type_: pa.DataType) -> bool:
    return family(type_) is not None


def is_ordered(type_: pa.DataType) -> bool:
    return family(type_) in ("number", "moment", "time", "interval")


def plain(column: ArrowColumn) -> pa.Array:
    """One contiguous array in which equal values have equal bytes, and NaN is NULL."""
    type_ = column.type
    if types.is_dictionary(type_):
        return plain(column.cast(type_.value_type))
    if isinstance(type_, pa.BaseExtensionType):
        return plain(column.cast(type_.storage_type))
    if family(type_) in ("text", "bytes"):
        column = column.cast(pa.large_string() if family(type_) == "text" else pa.large_binary())
    elif types.is_floating(type_):
        column = pc.add(column.cast(pa.float64()), 0.0)  # Adding zero turns -0.0 into 0.0.
        if pc.any(missing := pc.is_nan(column)).as_py():
            column = pc.if_else(missing, None, column)
    elif types.is_integer(type_) and type_ != pa.uint64():
        column = column.cast(pa.int64())
    elif types.is_decimal(type_) and type_.byte_width < 16:
        column = column.cast(pa.decimal128(type_.precision, type_.scale))
    elif types.is_timestamp(type_):
        column = column.cast(pa.timestamp(type_.unit))
    elif types.is_date(type_):
        column = column.cast(pa.timestamp("s"))
    if isinstance(column, pa.ChunkedArray):
        # Arrow cannot concatenate every empty chunk that its own kernels make.
        column = pa.chunked_array([chunk for chunk in column.chunks if len(chunk)], column.type)
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def words(array: pa.Array) -> Array:
    """The values of a plain fixed-width array as rows of integers, without a copy."""
    width = array.type.byte_width
    unit = min(width, 8)
    if not len(array):
        return np.empty((0, width // unit), f"i{unit}")
    flat = np.frombuffer(
        array.buffers()[1], f"i{unit}", len(array) * width // unit, array.offset * width
    )
    return flat.reshape(len(array), -1)


def nulls(array: pa.Array) -> Array:
    return np.asarray(array.is_null().to_numpy(zero_copy_only=False))


def are_close(left: Array, right: Array) -> Array:
    """Whether floats are the same number but for rounding."""
    return np.asarray(np.isclose(left, right, rtol=1e-11, atol=1e-14))


def as_table(data: Any) -> pa.Table:
    """An Arrow table from a pandas DataFrame or anything that offers Arrow data."""
    if type(data).__module__.startswith("pandas") and hasattr(data, "columns"):
        names = [str(name) for name in data.columns]
        data = pa.table([_from_series(series) for _, series in data.items()], names)
    elif not isinstance(data, pa.Table):
        if not hasattr(data, "__arrow_c_stream__"):
            raise UsageError(f"Got a {type(data).__name__}. Pass a DataFrame or an Arrow table.")
        data = pa.table(data)
    if len(set(data.column_names)) < data.num_columns:
        raise UsageError("Two columns have the same name. Rename one of them.")
    return data


def _from_series(series: Any) -> ArrowColumn:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        values = [None if gone else v for v, gone in zip(series, series.isna(), strict=True)]
    if all(isinstance(value, int | Decimal | None) for value in values):
        return pa.array([None if value is None else Decimal(value) for value in values])
    # Mixed or foreign objects compare for equality, and 1 stays apart from "1".
    return pa.array([v if isinstance(v, str | None) else f"\0{v!r}" for v in values], pa.string())
