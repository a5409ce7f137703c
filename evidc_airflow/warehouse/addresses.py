"""What names a row of a table with no key. It is read as one more column."""

from dataclasses import dataclass, replace

import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.catalog import Relation
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects import Dialect
from evidc_airflow.warehouse.dialects.generic import PARTIAL_ADDRESS
from evidc_airflow.warehouse.expressions import untyped

DIGEST = "md5"


@dataclass(frozen=True)
class Address:
    columns: list[Column]
    """For the target, and for the staging table if there is one."""
    sql: str
    """What to compare with a row's name in order to find the row."""
    is_stored: bool
    """Whether it is a column of the table, in which any two rows differ."""


def find_address(dialect: Dialect, relations: list[Relation], taken: set[str]) -> Address | None:
    """Where each row is stored, or else a digest. `taken` has the names of the real columns."""
    found = [dialect.address(relation.table) for relation in relations]
    places = [place for place in found if place and place.name not in taken]
    if len(places) < len(relations):
        return None if DIGEST in taken else _digests(dialect, relations)
    target, *staged = places
    is_stored = all(place.declared != PARTIAL_ADDRESS for place in places)
    if staged:  # Both tables count their rows from the start.
        places = [_marked(target, ""), _marked(staged[0], ", staged")]
    return Address(places, target.name, is_stored)


def _marked(place: Column, mark: str) -> Column:
    def read(stored: Expression) -> Expression:
        return c.as_text(place.read(stored)).concat(untyped(mark))

    return replace(place, type=c.TEXT, read=read)


def _digests(dialect: Dialect, relations: list[Relation]) -> Address | None:
    columns, texts = [], []
    for relation in relations:
        cells = [
            (column, dialect.stored(name))
            for name, column in relation.columns.items()
            if name not in relation.computed
        ]
        if (digest := dialect.digest(cells)) is None:
            return None
        columns.append(_computed(digest))
        texts.append(dialect.render(digest))
    sql = ", or if they are staged by ".join(dict.fromkeys(texts))
    return Address(columns, sql, is_stored=False)


def _computed(digest: sa.ColumnElement[str]) -> Column:
    return Column(DIGEST, "digest", c.TEXT, lambda _: digest)
