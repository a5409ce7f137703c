"""Which rows of the target a merge of the staging table leaves in place."""

from collections.abc import Sequence

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects import Dialect
from evidc_airflow.warehouse.expressions import all_of, flag


def unreplaced(
    dialect: Dialect,
    target: sa.TableClause,
    staged: sa.Select[tuple[object, ...]],
    key: Sequence[str],
) -> Expression:
    """`staged` selects the key. In a key, NULL matches NULL.

    Databases join by hash or index only on a plain `=`. So each pattern of NULLs that the staged
    keys have gets a join of its own, on the other columns.
    """
    keys = staged.subquery("staged_keys")
    gaps = sa.select(*(flag(keys.c[name].is_(None)).label(f"n{i}") for i, name in enumerate(key)))
    patterns = [
        pattern
        for batch in dialect.fetch(gaps.distinct())
        for pattern in zip(*(pa.array(flags).to_pylist() for flags in batch), strict=True)
    ]

    def matches(name: str, is_null: int) -> Expression:
        ours, theirs = keys.c[name], target.c[name]
        return ours.is_(None) & theirs.is_(None) if is_null else ours == theirs

    return all_of(~sa.exists().where(*map(matches, key, pattern)) for pattern in sorted(patterns))
