"""A stored column gives back what it was given, whole and row by row."""

from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core.tables.numbering import numbered
from evidc_airflow.history.cache.columns import StoredColumn


def stored(values):
    column = StoredColumn.of(values, numbered(values))
    parts = list(map(pa.py_buffer, column.to_bytes()))
    return StoredColumn.from_bytes(parts, len(values), values.type)


@pytest.mark.parametrize("distinct", [1, 2, 3, 6, 7, 16, 17, 255, 256, 257, 4097, 65_536, 65_537])
@pytest.mark.parametrize("with_nulls", [False, True])
def test_any_number_of_distinct_values(distinct, with_nulls):
    random = np.random.default_rng(distinct)
    hashes = random.integers(-(2**63), 2**63 - 1, distinct + 1)[np.arange(distinct)]
    places = random.permutation(np.arange(3 * distinct + 100) % distinct)
    values = pa.array(hashes[places], mask=(random.random(len(places)) < 0.05) & with_nulls)
    column, rows = stored(values), np.flatnonzero(random.random(len(values)) < 0.3)
    assert column.planes
    assert column.take() == values
    assert column.take(rows) == values.take(rows)
    assert column.values.take(column.spread(np.arange(len(column.values)), rows)) == values.take(
        rows
    )


@pytest.mark.parametrize(
    "values",
    [
        pa.array([], pa.int64()),
        pa.array([None] * 40, pa.int64()),
        pa.array([True, False, None] * 20),
        pa.array([Decimal("1.50"), None, Decimal("-7.25")] * 20),
        pa.array([date(2024, 2, 29), date(1, 1, 1)] * 40),
        pa.array([0.1, float("inf")] * 20),
        pa.array([2**64 - 1, 0] * 40, pa.uint64()),
        pa.array(range(100), pa.duration("us")),
        pa.array(range(100), pa.timestamp("us", "UTC")),
    ],
    ids=lambda values: f"{len(values)} of {values.type}",
)
def test_each_type(values):
    assert stored(values).take() == values


def test_a_place_takes_about_its_bits():
    values = pa.array(np.random.default_rng(0).integers(5, size=100_000))
    size = sum(map(len, StoredColumn.of(values, numbered(values)).to_bytes()))
    assert 8 * size / len(values) < 1.05 * np.log2(5)
