"""Cutting a warehouse table into ranges of about equal size, which hold each row once."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.engines.spark.spool import MAX_PARTS
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.warehouse.columns import TEXT, Expression, Values
from evidc_airflow.warehouse.expressions import ALWAYS, number
from evidc_airflow.warehouse.source import Source
from evidc_airflow.warehouse.watermark import Watermark

ROWS_PER_RANGE = 2_000_000


def ranges(source: Source, cores: int, ledger: Ledger | None) -> list[Expression]:
    """By the cursor; or by the key, if there is no cursor or most rows share its value."""
    if ledger and ledger.hashes is None:
        rows = ledger.rows
    else:
        count = sa.select(sa.func.count()).select_from(source.target.table)
        rows = sum(pa.array(values)[0].as_py() for (values,) in source.dialect.fetch(count))
    wanted = min(max(cores, -(-rows // ROWS_PER_RANGE)), MAX_PARTS)
    best: list[Expression] = [ALWAYS]
    for name in filter(None, (source.roles.cursor, *source.roles.key[:1])):
        cuts = _remembered(source, name, ledger, wanted) or _counted(source, name, rows, wanted)
        if len(cuts) >= len(best):
            key, ends = _sort_key(source, name), [source.dialect.bind(cut) for cut in cuts]
            middle = [(key > low) & (key <= high) for low, high in pairwise(ends)]
            best = [(key <= ends[0]) | key.is_(None), *middle, key > ends[-1]]
        if 2 * len(best) > wanted:
            break
    return best


def up_to(top: Watermark | None, source: Source, parts: list[Expression]) -> list[Expression]:
    """Leave what is written after `top` to the next run.

    Without a shared snapshot, a row whose cursor moves could otherwise be read in two ranges.
    """
    if top is None:
        return parts
    key, end = _sort_key(source, top.column), source.dialect.bind(top)
    if _first(source, top.column, key > end, 0) is not None:  # such as infinity, which is clamped
        return parts
    return [part & ((key <= end) | key.is_(None)) for part in parts]


def _remembered(source: Source, name: str, ledger: Ledger | None, wanted: int) -> list[Watermark]:
    """The ledger's quantiles cost no query. Text is left out: the database sorts it otherwise."""
    column = source.target.columns[name]
    if not ledger or ledger.hashes is not None or ledger.ranges.axis != name:
        return []
    if column.type == TEXT or (bounds := ledger.ranges.bounds).type != column.type:
        return []
    places = np.unique(np.arange(1, wanted) * len(bounds) // wanted)
    values = bounds.take(places[places < len(bounds) - 1]).to_pylist()
    return list(filter(None, (Watermark.of(column, value) for value in values)))


def _counted(source: Source, name: str, rows: int, wanted: int) -> list[Watermark]:
    """Each cut is so many rows above the last, so an index is walked once in all."""
    key, column = _sort_key(source, name), source.target.columns[name]
    cuts: list[Watermark] = []
    above: Expression = key.is_not(None)
    while len(cuts) < wanted - 1:
        fetched = _first(source, name, above, max(rows // wanted - 1, 0))
        if fetched is None or not (cut := source.dialect.watermark(column, fetched)):
            break
        cuts.append(cut)
        above = key > source.dialect.bind(cut)
    # A cut at the highest value would part nothing.
    return cuts[:-1] if cuts and _first(source, name, above, 0) is None else cuts


def _first(source: Source, name: str, condition: Expression, skipped: int) -> Values | None:
    value = source.target.columns[name].read(source.target.table.c[name])
    query = sa.select(value).where(condition).order_by(_sort_key(source, name)).limit(number(1))
    batches = list(source.dialect.fetch(query.offset(number(skipped))))
    return next((values for (values,) in batches if len(values)), None)


def _sort_key(source: Source, name: str) -> Expression:
    return source.dialect.sort_key(source.target.columns[name], source.target.table.c[name])
