"""Making blamed rows whole. A run reads only the columns that it checks."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.rules import field_path
from evidc_airflow.core.settings import SPARK_SOURCES, Settings
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.strays import stray_rows
from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.catalog import Relation, find_relation
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.expressions import ALWAYS
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.source import Source, open_source

log = logging.getLogger(__name__)

_BOUNDED_TYPES = (c.INTEGER, c.DATE, c.TIMESTAMP, c.INSTANT)


def whole_rows(
    rows: pa.Table, warehouse: sa.Engine, settings: Settings, roles: ColumnRoles
) -> pa.Table:
    """The rows with the table's own columns and no others, in its order.

    What the run did not read is looked up now, in the rows that equal these in what it did read.
    """
    stored = [name for name in roles.stored if not _is_field(name, roles)]
    read = rows.select(
        [name for name in stored if name in rows.column_names and name not in roles.presence_only]
    )
    # A value of another type than its column's was read as NULL, and it is the one to show.
    strays = [name for name in read.column_names if stray_rows(rows, name).any()]
    lacking = [name for name in stored if name in strays or name not in read.column_names]
    if not lacking or not len(rows) or settings.table.startswith(SPARK_SOURCES):
        return read
    known = read.drop_columns(strays)
    columns = dict(zip(read.column_names, read.columns, strict=True))
    try:
        plain = Settings(table=settings.table, columns=tuple(read.column_names))
        with open_source(warehouse, plain, None) as source:
            tables = filter(None, (settings.staging_table, settings.table))
            found = _Lookup(source, known, lacking, strays, roles).in_tables(list(tables))
    except (UsageError, pa.ArrowException) as error:
        log.warning(
            "The blamed rows are given without %s: %s.", ", ".join(lacking), one_line(error)
        )
        return read
    columns |= dict(zip(found.column_names, found.columns, strict=True))
    return pa.table({name: columns[name] for name in stored if name in columns})


def _is_field(name: str, roles: ColumnRoles) -> bool:
    column, keys = field_path(name)
    return bool(keys) and column in roles.stored


class _Lookup:
    def __init__(
        self,
        source: Source,
        known: pa.Table,
        lacking: Sequence[str],
        strays: Sequence[str],
        roles: ColumnRoles,
    ) -> None:
        self._source, self._dialect, self._known = source, source.dialect, known
        self._lacking, self._strays, self._roles = lacking, strays, roles

    def in_tables(self, tables: Sequence[str]) -> pa.Table:
        """The lacking columns of each row. They are NULL for one that has changed meanwhile."""
        places, parts, count = np.full(len(self._known), -1), [], 0
        for table in tables:
            if len(open_rows := np.flatnonzero(places < 0)):
                for rows, values in self._matches(find_relation(self._dialect, table), open_rows):
                    places[rows] = count + np.arange(len(rows))
                    parts.append(values)
                    count += len(rows)
        if not count:
            raise UsageError("the rows have changed since they were checked")
        found = pa.concat_tables(parts, promote_options="permissive")
        return found.take(pa.array(places, mask=places < 0))

    def _matches(
        self, relation: Relation, numbers: np.ndarray
    ) -> Iterator[tuple[list[int], pa.Table]]:
        """Row numbers with their lacking values. Each stored row stands for one row only."""
        shared = [name for name in self._known.column_names if name in relation.columns]
        lacking = [name for name in self._lacking if name in relation.columns]
        sought = self._known.select(shared).take(numbers)
        hashes, waiting = fingerprints(sought), defaultdict(list)
        for number, fingerprint in zip(numbers.tolist(), hashes.tolist(), strict=True):
            waiting[fingerprint].append(number)

        columns = self._columns(relation, [*shared, *lacking])
        query = sa.select(*(column.read(relation.table.c[column.name]) for column in columns))
        query = query.select_from(relation.table).where(self._near(relation, columns, sought))
        for batch in self._source.read(query, columns):
            theirs = fingerprints(batch.select(shared).cast(sought.schema))
            rows, places = [], []
            for place in np.flatnonzero(np.isin(theirs, hashes)):
                if queue := waiting[int(theirs[place])]:
                    rows.append(queue.pop())
                    places.append(place)
            if rows:
                yield rows, batch.select(lacking).take(places)

    def _columns(self, relation: Relation, names: Sequence[str]) -> list[Column]:
        described = [relation.columns[name] for name in names]
        typed = [column for column in described if column.type is not None]
        settled = {
            column.name: column
            for column in self._dialect.settle(typed, [relation.table])
            if column.name in self._known.column_names or not column.has_strays
        }
        return [
            settled[each.name]
            if each.name in settled and each.name not in self._strays
            else self._as_text(each)
            for each in described
        ]

    def _as_text(self, column: Column) -> Column:
        json = self._dialect.json
        read = json.text if json and column.type is None and json.holds(column) else c.as_text
        return Column(column.name, "text", c.TEXT, read)

    def _near(self, relation: Relation, columns: Sequence[Column], sought: pa.Table) -> Expression:
        """The rows' range of the cursor or the key, which spares reading the whole table."""
        syntax, by_name = self._dialect.syntax, {column.name: column for column in columns}
        for name in (self._roles.cursor, *self._roles.key):
            if name not in sought.column_names or sought[name].null_count:
                continue
            if (column := by_name[name or ""]).type in _BOUNDED_TYPES:
                value = syntax.as_read(column, relation.table.c[column.name])
                low, high = (
                    syntax.literal(column, v) for v in pc.min_max(sought[name]).as_py().values()
                )
                return value.between(low, high)
        return ALWAYS
