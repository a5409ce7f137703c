"""How many old rows have the same values as each new row. A query returns one row a new row."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.tables.values import plain
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import flag, number
from evidc_airflow.warehouse.rows import Row, Rows

_MAX_KEYS = 30
"""More columns are compared by their checksum, as databases limit what one can group by."""


def count_matches(matches: Sequence[Match], delta: pa.Table, new: Rows, old: Rows) -> list[Array]:
    """Matches on some columns, and on those and one more, share a scan."""
    sames, groups = {match.same for match in matches}, {}  # type: ignore[var-annotated]
    for match in dict.fromkeys(matches):
        shared = match.same[:-1] if match.same[:-1] in sames and match.same[:-1] else match.same
        groups.setdefault(shared, []).append(match)
    counts: dict[Match, Array] = {}
    for shared, group in groups.items():
        near = _near(shared, delta, new, old)
        for start in range(0, len(group), _MAX_KEYS):
            counts |= _counted(group[start : start + _MAX_KEYS], delta, new, near)
    return [counts[match] for match in matches]


def _near(names: Sequence[str], delta: pa.Table, new: Rows, old: Rows) -> Rows:
    """The old rows that share the most selective column's value with a new row."""
    if not names:
        return old
    name = max(names, key=lambda name: pc.count_distinct(plain(delta[name])).as_py())
    wanted = sa.select(new.select(lambda row: {"wanted": row.key(name)})).correlate(None)
    if plain(delta[name]).null_count:
        return old.where(lambda row: row.key(name).in_(wanted) | row.key(name).is_(None))
    return old.where(lambda row: row.key(name).in_(wanted))


def _counted(matches: Sequence[Match], delta: pa.Table, new: Rows, old: Rows) -> dict[Match, Array]:
    """Groups and windows take NULL for the same as NULL, which no fast join does."""
    table = new.table
    names = list(dict.fromkeys(name for match in matches for name in match.same))

    def parts(same: tuple[str, ...]) -> list[tuple[str, ...]]:
        is_wide = len(same) > _MAX_KEYS and table.syntax.has_checksum
        return [same] if is_wide else [(name,) for name in same]

    distinct = dict.fromkeys(part for match in matches for part in parts(match.same))
    labels = {part: f"k{i}" for i, part in enumerate(distinct)}
    fillings = list(dict.fromkeys(match.filled for match in matches))

    def keys(row: Row) -> dict[str, Expression]:
        return {
            label: row.checksum(part) if len(part) > 1 else row.key(part[0])
            for part, label in labels.items()
        }

    def weights(row: Row) -> dict[str, Expression]:
        def weight(filled: Sequence[str]) -> Expression:
            known = [row.value(name).is_not(None) for name in filled]
            return flag(sa.and_(*known)) if known else number(1)

        return {f"w{i}": weight(filled) for i, filled in enumerate(fillings)}

    def asking(row: Row) -> dict[str, Expression]:
        zeros = {f"w{i}": number(0) for i in range(len(fillings))}
        return keys(row) | zeros | {"is_new": number(1)} | row.values(names)

    each = old.select(lambda row: keys(row) | weights(row))
    by = [each.c[label] for label in labels.values()]
    sums = (sa.func.sum(each.c[f"w{i}"]) for i in range(len(fillings)))
    summed = sa.select(
        *by, *sums, number(0), *(sa.null().label(f"v{i}") for i in range(len(names)))
    )
    both = sa.union_all(sa.select(new.select(asking)), summed.group_by(*by)).subquery()

    def total(match: Match) -> Expression:
        group = [both.c[labels[part]] for part in parts(match.same)]
        weight = sa.func.sum(both.c[f"w{fillings.index(match.filled)}"])
        return sa.cast(weight.over(partition_by=group or None), sa.BigInteger)

    totals = [total(match).label(f"n{i}") for i, match in enumerate(matches)]
    values = [both.c[f"v{i}"] for i in range(len(names))]
    answered = sa.select(*values, *totals, both.c.is_new).subquery()
    query = sa.select(*list(answered.c)[:-1]).where(answered.c.is_new == number(1))
    columns = [table.source.target.columns[name] for name in names]
    columns += [Column("", "count", c.INTEGER)] * len(matches)
    counts = {match: np.zeros(len(delta), np.int64) for match in matches}
    if batches := list(table.source.read(query, columns)):
        found = pa.concat_tables(batches)
        for place, match in enumerate(matches, len(names)):
            index = HashIndex(fingerprints(found.select(match.same)))
            by_value = np.zeros(len(index) + 1, np.int64)
            by_value[index.places] = found.column(place).to_numpy()
            counts[match] = by_value[index.find(fingerprints(delta.select(match.same)))]
    return counts
