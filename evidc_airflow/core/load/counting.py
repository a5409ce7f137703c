"""Counting that engines share."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, in_parallel
from evidc_airflow.core.tables import gaps
from evidc_airflow.core.tables.codes import order_keys
from evidc_airflow.core.tables.values import plain


def count_ranges(column: str, bounds: pa.Array, tables: Iterable[pa.Table]) -> Array:
    """How many rows lie from each bound to below the next."""
    limits = plain(bounds)

    def below(rows: pa.Table) -> Array:
        values = plain(rows[column]).drop_null()
        known, keys = order_keys(limits), order_keys(values)
        if values.type == limits.type and known is not None and keys is not None:
            return np.searchsorted(np.sort(keys), known)  # Far quicker than a search for each row.
        places = (gaps(limits, values) + 1) // 2
        return np.bincount(places, minlength=len(limits)).cumsum()[: len(limits)]

    return np.diff(sum(in_parallel(below, filter(len, tables)), np.zeros(len(limits), np.int64)))
