"""The order in which a segment's rows take the least room."""

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, parallel
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.history.cache.segments import NUMBER

_MIN_ROWS, _TRIAL_ROWS, _TRIAL_COLUMNS = 100_000, 100_000, 32
_MOSTLY, _ROW_BITS = 0.9, np.uint64(24)


def compact_order(rows: pa.Table) -> pa.Table:
    """By the column that decides most others, which then come in runs, unless time does better."""
    if len(rows) < _MIN_ROWS:
        return rows
    trial = rows.slice(0, _TRIAL_ROWS)
    names = [name for name in rows.column_names if name != NUMBER][:_TRIAL_COLUMNS]
    numbered = parallel(lambda name: HashIndex(fingerprints(trial.select([name]))).places, names)
    codes = dict(zip(names, numbered, strict=True))
    sizes = {name: int(places.max()) + 1 for name, places in codes.items()}
    bits = {name: np.log2(size) for name, size in sizes.items()}
    best, order = sum(bits[name] for name in names if _is_steady(trial[name])), ()
    for name in names:
        if (repeats := 1 - sizes[name] / len(trial)) > 0.5:
            decided = [other for other in names if sizes[other] <= 2 * sizes[name]]
            decided = [other for other in decided if _decides(codes[name], codes[other])]
            if (saved := repeats * sum(map(bits.__getitem__, decided))) > best:
                coarsest = min(decided, key=lambda other: (sizes[other] == 1, sizes[other]))
                best, order = saved, (coarsest, name)  # type: ignore[assignment]
    if not order:
        return rows
    first, second = (fingerprints(rows.select([name])) for name in order)
    groups = (first << np.uint64(52) | second >> np.uint64(12)) >> _ROW_BITS << _ROW_BITS
    # Rows of a group stay in the order they came in, which the cursor follows.
    places = np.sort(groups | np.arange(len(rows), dtype=np.uint64)) & np.uint64(2**24 - 1)
    columns = parallel(lambda column: column.take(places), rows.columns)
    return pa.Table.from_arrays(columns, schema=rows.schema)


def _decides(left: Array, right: Array) -> bool:
    one = np.empty(left.max() + 1, np.int64)
    one[left] = right
    return bool((one[left] == right).mean() > _MOSTLY)


def _is_steady(column: pa.ChunkedArray) -> bool:
    """Whether neighbours are far closer to each other than any two values are."""
    if not (pa.types.is_integer(column.type) or pa.types.is_temporal(column.type)):
        return False
    values = column.drop_null().combine_chunks().view(f"int{column.type.bit_width}").to_numpy()
    if len(values) < 2:
        return False
    numbers = values.astype(np.float64)
    return bool(np.median(np.abs(np.diff(numbers))) * 64 < numbers.std())
