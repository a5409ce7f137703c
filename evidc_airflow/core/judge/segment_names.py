"""A segment in words. The monitor knows it only by a hash, so a row that has the value is found."""

from collections.abc import Callable
from functools import cache

import numpy as np

from evidc_airflow.core.checks import Segment
from evidc_airflow.core.checks.values import Values
from evidc_airflow.core.judge.outcome import Row
from evidc_airflow.core.judge.run_rows import RunRows
from evidc_airflow.core.load import SAMPLE_ROWS
from evidc_airflow.core.tables import Dictionary, fingerprints

_MAX_LENGTH = 100


def segment_names(new: RunRows, name_row: Callable[[Row], str] | None) -> Callable[[Segment], str]:
    settings = new.settings
    allowed = {
        *settings.sample_columns,
        *(() if settings.segment_by == "auto" else settings.segment_by),
    }

    def example(column: str, value: int) -> Row | None:
        for read in (lambda: new.table, lambda: new.load.sample(SAMPLE_ROWS)):
            rows = read()
            values = Values.of(Dictionary(rows[column]), rows[column].type)
            if values.filled and (has := values.rows_with(values.distinct.hashes == value)).any():
                rows = rows.filter(has)
                hashes = fingerprints(rows.select(sorted(settings.columns)))
                return dict(rows.slice(int(np.argmin(hashes)), 1).to_pylist()[0])
        return None

    @cache
    def name(segment: Segment) -> str:
        column, row = segment[0], example(*segment)
        if row and (column in allowed or "*" in allowed):
            value = row[column]
            return (
                f"{column} is {value[:_MAX_LENGTH]!r}"
                if isinstance(value, str)
                else f"{column} is {value}"
            )
        if row and name_row:
            return f"{column} is as in row {name_row(row)[:_MAX_LENGTH]}"
        return f"{column} has one of its usual values"

    return name
