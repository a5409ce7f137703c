"""Asking the warehouse for rows that the cache has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hashing import hashed
from evidc_airflow.history.cache.rows import CachedRows
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.expressions import all_of, listed
from evidc_airflow.warehouse.rows import Fetched, Row, Table

_MAX_NUMBERS, _MAX_TEXTS = 50_000, 2000


def with_keys_of_fresh(table: Table, key: Sequence[str]) -> Array:
    """The checksums of settled rows with a fresh row's key, as stored so that an index serves."""

    def keys(row: Row) -> dict[str, Expression]:
        return {f"evidc_key_{i}": row.cell(name)[1] for i, name in enumerate(key)}

    wanted = sa.select(table.fresh.select(keys)).distinct().subquery()
    ((row, is_settled),) = table.settled.parts
    joined = row.relation.table.join(wanted, all_of(wanted.c[n] == k for n, k in keys(row).items()))
    query = sa.select(row.checksum().label("checksum")).select_from(joined).where(is_settled)
    return table.integers(query)[:, 0].astype(np.uint64)


def with_checksums(
    table: Table, cache: CachedRows, rows: pa.Table, checksums: Array, new: pa.Table
) -> Fetched:
    """The settled rows that are these cached ones. `new` may show what a hash stands for."""
    if not len(rows):
        return table.nothing
    hint, cursor = _hint(cache, rows, new), table.source.roles.cursor

    def condition(row: Row) -> Expression:
        narrowing = []
        if cursor and cursor not in cache.hashed and not rows[cursor].null_count:
            narrowing += row.between(cursor, *pc.min_max(rows[cursor]).as_py().values())
        if hint and isinstance(hint[1][0], int):
            narrowing.append(listed(row.value(hint[0]), hint[1]))
        elif hint:
            narrowing.append(row.value(hint[0]).in_([row.literal(hint[0], v) for v in hint[1]]))
        return all_of([*narrowing, listed(row.checksum(), np.unique(checksums))])

    return table.settled.where(condition).fetch()


def _hint(cache: CachedRows, rows: pa.Table, new: pa.Table) -> tuple[str, list[Any]] | None:
    """The most selective column whose values are known. It spares most rows the hashing."""
    pieces = max(cache.all, key=len).segment.pieces
    for name in sorted(cache.names, key=lambda name: -pieces[name].distinct):
        values, type_ = rows[name].unique(), new.schema.field(name).type
        if values.null_count:
            continue
        if type_ == c.INTEGER and len(values) <= _MAX_NUMBERS:
            return name, values.to_pylist()
        if type_ == c.TEXT and len(values) <= _MAX_TEXTS:
            places = pc.index_in(
                values, value_set=hashed(new.select([name]))[name].combine_chunks()
            )
            texts = new[name].take(places).to_pylist()
            if all(text is not None and "\0" not in text and len(text) < 200 for text in texts):
                return name, texts
    return None
