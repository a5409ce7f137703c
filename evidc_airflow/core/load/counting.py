"""Counting that engines share."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import gaps


def count_ranges(column: str, bounds: pa.Array, tables: Iterable[pa.Table]) -> Array:
    """How many rows lie from each bound to below the next."""
    counts = np.zeros(len(bounds) + 1, np.int64)
    for rows in filter(len, tables):
        places = gaps(bounds, rows[column])
        counts += np.bincount((places[places >= 0] + 1) // 2, minlength=len(counts))
    return counts[1:-1]
