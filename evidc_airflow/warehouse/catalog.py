"""Finding a table by the name that a user wrote."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import sqlalchemy as sa

from evidc_airflow.core.rules import nearest
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.columns import Column
from evidc_airflow.warehouse.dialects import Dialect

_PART = r'"(?:[^"]|"")+"|`(?:[^`]|``)+`|[^."`]+'


@dataclass(frozen=True)
class Relation:
    """A table or a view."""

    table: sa.TableClause
    """`table.c[name]` is a column as it is stored."""
    columns: dict[str, Column]


def find_relation(dialect: Dialect, written: str) -> Relation:
    for schema, name in _readings(written):
        if _exists(dialect, schema, name):
            table = sa.table(dialect.identifier(name), schema=_schema(dialect, schema))
            columns = {column.name: column for column in dialect.describe(table)}
            for column in columns:
                table.append_column(sa.column(dialect.identifier(column)))
            return Relation(table, columns)
    raise UsageError(
        f'There is no table or view "{written}" that this user can see.'
        f"{_suggestion(dialect, written)} Check its name, its schema and the connection."
    )


def _exists(dialect: Dialect, schema: str | None, name: str) -> bool:
    try:
        return dialect.has_table(schema, name)
    except ValueError:  # more dots than the dialect has levels
        return False


def _readings(written: str) -> Iterator[tuple[str | None, str]]:
    """SQL's reading first; then those in which dots and quotes belong to the names."""
    if re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", written):
        *schema, name = map(_unquoted, re.findall(_PART, written))
        yield ".".join(schema) or None, name
    if re.search('[."`]', written):
        yield None, written
    for dot in re.finditer(r"(?<=.)\.(?=.)", written):
        yield written[: dot.start()], written[dot.end() :]


def _unquoted(part: str) -> str:
    return part[1:-1].replace(part[0] * 2, part[0]) if part[0] in '"`' else part


def _schema(dialect: Dialect, schema: str | None) -> str | None:
    # Dialects with catalogs split `catalog.schema` themselves, unless it is marked as quoted.
    return schema if schema is None or "." in schema else dialect.identifier(schema)


def _suggestion(dialect: Dialect, written: str) -> str:
    inspector = sa.inspect(dialect.connection)
    schema, _, name = written.rpartition(".")
    try:
        names = inspector.get_table_names(schema or None) + inspector.get_view_names(schema or None)
    except (sa.exc.DBAPIError, ValueError):
        return ""
    return nearest(name, names)
