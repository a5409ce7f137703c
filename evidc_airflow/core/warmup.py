"""Filling the cache of compiled kernels ahead of the first run."""

import pyarrow as pa

from evidc_airflow.core.judge import replay
from evidc_airflow.core.settings import Settings


def warm_up() -> None:
    """A baseline and a failing load on a small table reach every kernel."""
    numbers = [*range(2000), 0]
    table = pa.table(
        {"id": numbers, "half": [n // 2 for n in numbers], "text": list(map(str, numbers))}
    )
    list(replay(table, [1000, 2001], Settings(table="table", columns=tuple(table.column_names))))
