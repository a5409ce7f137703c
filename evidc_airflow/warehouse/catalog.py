"""Finding a table by the name that a user wrote."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import sqlalchemy as sa

from evidc_airflow.core.rules import nearest
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects import Dialect
from evidc_airflow.warehouse.names import split_name


@dataclass(frozen=True)
class Relation:
    """A table or a view."""

    table: sa.TableClause
    """`table.c[name]` is a column as it is stored."""
    columns: dict[str, Column]
    computed: Mapping[str, Expression] = field(default_factory=dict)
    """For the columns that are not stored as such: nested fields, and mere presence."""

    def stored(self, name: str) -> Expression:
        return self.computed[name] if name in self.computed else self.table.c[name]


def find_relation(dialect: Dialect, written: str) -> Relation:
    for parts in _readings(written):
        if (table := dialect.locate(parts)) is not None:
            columns = {column.name: column for column in dialect.describe(table)}
            for column in columns:
                table.append_column(sa.column(dialect.identifier(column)))
            return Relation(table, columns)
    schema, _, name = written.rpartition(".")
    raise UsageError(
        f'There is no table or view "{written}" that this user can see.'
        f"{nearest(name, _neighbours(dialect, schema))} Check its name, its schema and the "
        "connection."
    )


def _readings(written: str) -> Iterator[Sequence[str]]:
    """SQL's reading first; then those in which dots and quotes belong to the names."""
    if parts := split_name(written):
        yield parts
    if re.search('[."`]', written):
        yield [written]
    for dot in re.finditer(r"(?<=.)\.(?=.)", written):
        yield [written[: dot.start()], written[dot.end() :]]


def _neighbours(dialect: Dialect, schema: str) -> list[str]:
    try:
        return dialect.table_names(schema or None)
    except (sa.exc.DBAPIError, ValueError):
        return []
