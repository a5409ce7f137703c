"""Values that are not of their column's type, which only SQLite can hold.

A reader gives NULL in their place, and says which rows those are in a hidden column of 0 and 1.
"""

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array

_SUFFIX = "\x1fis stray"


def flag_name(column: str) -> str:
    return column + _SUFFIX


def columns_with_strays(schema: pa.Schema) -> list[str]:
    """Those that have a stray anywhere in the table, which need not be among the new rows."""
    return [name.removesuffix(_SUFFIX) for name in schema.names if name.endswith(_SUFFIX)]


def stray_rows(table: pa.Table, column: str) -> Array:
    if flag_name(column) not in table.column_names:
        return np.zeros(table.num_rows, np.bool_)
    return np.asarray(table[flag_name(column)].fill_null(0).to_numpy() > 0)
