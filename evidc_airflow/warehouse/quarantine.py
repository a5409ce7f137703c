"""The quarantine table: one copy of each blamed row, from the last run that blamed it."""

import hashlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, Self

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from evidc_airflow.core.settings import SPARK_SOURCES, Settings
from evidc_airflow.core.tables import family
from evidc_airflow.errors import EviDCError, UsageError
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.catalog import find_relation
from evidc_airflow.warehouse.dialects import Dialect, dialect_named, dialect_of, is_missing_file
from evidc_airflow.warehouse.dialects.cloud import Cloud
from evidc_airflow.warehouse.dialects.duckdb import DuckDB
from evidc_airflow.warehouse.expressions import untyped
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.files import database_file
from evidc_airflow.warehouse.names import spelled, split_name
from evidc_airflow.warehouse.schema import audit_tables
from evidc_airflow.warehouse.values import text_of

MONITOR, RUN_KEY, ROW_ID = "evidc_monitor", "evidc_run_key", "evidc_row_id"

_REMEDY = "let the connection's user create and write that table, or correct quarantine_table"
_VALUES_PER_BATCH = 100_000
_VALUES_PER_STATEMENT, _BYTES_PER_STATEMENT = 5_000, 300_000
"""BigQuery takes 1 MB of SQL."""
_MYSQL = ("mysql", "mariadb")
_TEXT = sa.Text().with_variant(mysql.LONGTEXT(), *_MYSQL).with_variant(sa.String(65535), "redshift")
_FINE_TIME = mysql.DATETIME(fsp=6)
# Each is wide, so that a longer text or a larger number in the table changes nothing here.
_SQL_TYPES: dict[pa.DataType, sa.types.TypeEngine[Any]] = {
    c.INTEGER: sa.BigInteger(),
    c.REAL: sa.Double().with_variant(sa.Float(), "bigquery"),
    c.BOOLEAN: sa.Boolean(),
    c.TEXT: _TEXT,
    c.BYTES: sa.LargeBinary().with_variant(mysql.LONGBLOB(), *_MYSQL),
    c.DATE: sa.Date(),
    c.TIME: sa.Time().with_variant(mysql.TIME(fsp=6), *_MYSQL),
    c.TIMESTAMP: sa.DateTime().with_variant(_FINE_TIME, *_MYSQL),
    c.INSTANT: sa.TIMESTAMP(timezone=True).with_variant(_FINE_TIME, *_MYSQL),
    pa.uint64(): sa.Numeric(20, 0),
}


class Quarantine:
    def __init__(self, warehouse: sa.Engine, settings: Settings, name: str) -> None:
        self._engine, self._settings, self._written = warehouse, settings, name
        self._parts = split_name(name)
        taken = {table.name for table in audit_tables().all()}
        if not self._parts or self._parts[-1].lower() in taken or name.startswith(SPARK_SOURCES):
            raise UsageError(
                f"quarantine_table is {name!r}; set it to a name of its own in the warehouse, "
                "such as schema.bad_rows."
            )
        self._exists = not is_missing_file(warehouse) and self._find()

    @classmethod
    def open(cls, warehouse: sa.Engine, settings: Settings) -> Self | None:
        name = settings.quarantine_table
        return cls(warehouse, settings, name) if name else None

    @contextmanager
    def adding(
        self, rows: pa.Table, key: Sequence[str], run_key: str, audit: sa.Engine
    ) -> Iterator[Callable[[sa.Connection], None] | None]:
        """Add the rows if the block, which commits the run, ends well.

        Where the audit tables share the database, it yields what their transaction has to call.
        """
        # Even with no rows the table is made, so that a missing right shows before a bad load.
        if len(rows) or not self._exists:
            rows = self._prepare(rows, key, run_key)
        path = database_file(audit)
        if not len(rows):
            yield None
        elif audit is self._engine or (path and path == database_file(self._engine)):
            yield lambda connection: self._write(connection, rows)
        elif dialect_named(self._engine.dialect.name).has_transactions:
            with self._transaction() as connection:
                self._write(connection, rows)
                yield None
        else:
            yield None
            with self._transaction() as connection:
                self._write(connection, rows)

    def _find(self) -> bool:
        """Whether the table is there. Only one that a gate made is ever written."""
        with self._transaction() as connection:
            dialect = dialect_of(connection)
            if (table := dialect.locate(self._parts)) is None:
                return False
            names = filter(None, (self._settings.table, self._settings.staging_table))
            checked = [find_relation(dialect, n) for n in names if not n.startswith(SPARK_SOURCES)]
            place = str(dialect.name_of(table)).lower()
            if any(str(dialect.name_of(other.table)).lower() == place for other in checked):
                problem = "is the checked table, which is never written"
            elif ROW_ID not in (column.name.lower() for column in dialect.describe(table)):
                problem = "is a table that no gate made"
            else:
                return True
        raise UsageError(f'quarantine_table "{self._written}" {problem}; give it a new name.')

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        doing = f"write {self._written}"
        with translated(self._engine, doing, _REMEDY), self._engine.connect() as connection:
            if level := dialect_named(self._engine.dialect.name).write_isolation:
                connection.execution_options(isolation_level=level)
            with connection.begin():
                yield connection

    def _prepare(self, rows: pa.Table, key: Sequence[str], run_key: str) -> pa.Table:
        """Make room for the rows, and return them as `_write` takes them.

        This comes before the commit's transaction, which DDL would end on some databases.
        """
        own = [name for name in rows.column_names if not name.startswith("evidc_")]
        added = {
            MONITOR: [self._settings.monitor_name] * len(rows),
            RUN_KEY: [run_key] * len(rows),
            ROW_ID: list(_row_ids(rows.select(own), key)),
        }
        kept = {name: self._storable(rows[name]) for name in rows.column_names}
        rows = pa.table(kept | {name: pa.array(texts, c.TEXT) for name, texts in added.items()})
        try:
            return self._fitted(rows)
        except EviDCError:  # another run may have made the same change at the same moment
            return self._fitted(rows)

    def _write(self, connection: sa.Connection, rows: pa.Table) -> None:
        """Add the rows, in place of earlier copies of them."""
        with translated(self._engine, f"write {self._written}", _REMEDY):
            dialect = dialect_of(connection)
            table = self._table(dialect, rows.schema)
            _insert(dialect, table, rows)
            monitor, run_key, row_id = (
                spelled(name, rows.column_names) for name in (MONITOR, RUN_KEY, ROW_ID)
            )
            this_run = rows[run_key][0].as_py()
            # MySQL deletes from a table that it also reads only by way of a derived table.
            ids = sa.select(table.c[row_id]).where(table.c[run_key] == this_run)
            blamed = ids.distinct().correlate(None).subquery("blamed")
            earlier = table.delete().where(
                table.c[monitor] == self._settings.monitor_name,
                table.c[run_key] != this_run,
                table.c[row_id].in_(sa.select(blamed.c[row_id])),
            )
            _execute(dialect, earlier)

    def _storable(self, values: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_decimal(values.type):
            fits = values.type.precision <= 38 or self._engine.dialect.name == "postgresql"
        else:
            fits = values.type in _SQL_TYPES
        return values if fits else _as_text(values)

    def _fitted(self, rows: pa.Table) -> pa.Table:
        """Columns are added and never dropped. One that cannot hold its values is set aside."""
        with self._transaction() as connection:
            dialect = dialect_of(connection)
            if (found := dialect.locate(self._parts)) is None:
                self._table(dialect, rows.schema).create(connection)
                return rows
            stored = {column.name: column.type for column in dialect.describe(found)}
            table, fitted = self._table(dialect, rows.schema), {}
            quote = connection.dialect.identifier_preparer.quote

            def alter(change: str) -> None:
                connection.exec_driver_sql(f"ALTER TABLE {dialect.quoted(found)} {change}")

            for column, values in zip(table.c, rows.columns, strict=True):
                name = spelled(column.name, stored)
                if name in stored and (dialect.has_loose_types or _holds(stored[name], values)):
                    fitted[name] = values
                elif stored.get(name) == c.TEXT:
                    fitted[name] = _as_text(values)
                else:
                    if name in stored:
                        spare = (f"{name}_old{number}" for number in itertools.count(1))
                        aside = next(n for n in spare if spelled(n, stored) not in stored)
                        old, new = (quote(dialect.identifier(n)) for n in (name, aside))
                        alter(f"RENAME COLUMN {old} TO {new}")
                    alter(f"ADD COLUMN {sa.schema.CreateColumn(column).compile(connection)}")
                    fitted[str(column.name)] = values
            return pa.table(fitted)

    def _table(self, dialect: Dialect, schema: pa.Schema) -> sa.Table:
        *path, name = self._parts
        qualifier = ".".join(path) or None
        if not isinstance(dialect, Cloud) and (found := dialect.locate(self._parts)) is not None:
            name, qualifier = found.name, found.schema
        columns = [sa.Column(dialect.identifier(f.name), _sql_type(f.type)) for f in schema]
        options: dict[str, Any] = {f"{each}_charset": "utf8mb4" for each in _MYSQL}
        return sa.Table(name, sa.MetaData(schema=qualifier), *columns, **options)


def _sql_type(type_: pa.DataType) -> sa.types.TypeEngine[Any]:
    if pa.types.is_decimal(type_):
        return sa.Numeric(max(type_.precision, 38), type_.scale)
    return _SQL_TYPES[type_]


def _holds(stored: pa.DataType | None, values: pa.ChunkedArray) -> bool:
    """Whether a column of that type gives these values back unchanged."""
    if stored == values.type or (stored, values.type) in (
        (c.INTEGER, c.BOOLEAN),  # as MySQL stores them
        (c.DURATION, c.TIME),
    ):
        return True
    if stored is None or family(stored) != family(values.type):
        return False
    try:
        return bool(values.cast(stored).cast(values.type).equals(values))
    except pa.ArrowException:
        return False


def _as_text(values: pa.ChunkedArray) -> pa.ChunkedArray:
    texts = [None if value is None else text_of(value) for value in values.to_pylist()]
    return pa.chunked_array([texts], c.TEXT)


def _row_ids(rows: pa.Table, key: Sequence[str]) -> Iterator[str]:
    """The same for a row in every run: from its key, or else its values, and which copy it is."""
    has_key = key and set(key) <= set(rows.column_names)
    if has_key and not any(rows[name].null_count for name in key):
        rows = rows.select(list(key))
    copies = Counter[bytes]()
    for row in itertools.chain.from_iterable(_batches(rows, _VALUES_PER_BATCH)):
        is_keyed = has_key and all(row[name] is not None for name in key)
        names = key if is_keyed else sorted(name for name in row if row[name] is not None)
        digest = hashlib.sha256(repr([text_of(row[n]) for n in names]).encode()).digest()[:12]
        copies[digest] += 1
        yield f"{digest.hex()}-{copies[digest]}"


def _insert(dialect: Dialect, table: sa.Table, rows: pa.Table) -> None:
    """Some drivers send a statement for each row of a batch, which would take minutes."""
    connection = dialect.connection
    if isinstance(dialect, DuckDB):
        opened: Any = connection.connection.driver_connection
        opened.register("evidc_blamed", rows)
        every = sa.select(sa.text("*")).select_from(sa.table("evidc_blamed"))
        connection.execute(table.insert().from_select(list(table.c), every))
        opened.unregister("evidc_blamed")
    elif isinstance(dialect, Cloud):
        columns = [c.Column(field.name, "", field.type) for field in rows.schema]
        by_size = _BYTES_PER_STATEMENT * len(rows) * len(columns) // max(rows.nbytes, 1)
        for batch in _batches(rows, min(_VALUES_PER_STATEMENT, by_size)):
            values = [
                tuple(_literal(dialect, col, row[col.name]) for col in columns) for row in batch
            ]
            _execute(dialect, table.insert().values(values))
    else:
        for batch in _batches(rows, _VALUES_PER_BATCH):
            connection.execute(table.insert(), batch)


def _literal(dialect: Dialect, column: c.Column, value: Any) -> c.Expression:
    if isinstance(value, str):  # As stored, where `literal` gives it as compared.
        return untyped(value)
    return sa.null() if value is None else dialect.syntax.literal(column, value)


def _execute(dialect: Dialect, statement: sa.Insert | sa.Delete) -> None:
    """With no parameters on a cloud warehouse, as Databricks takes only 256."""
    if isinstance(dialect, Cloud):
        with closing(dialect.connection.connection.cursor()) as cursor:
            cursor.execute(dialect.render(statement))
    else:
        dialect.connection.execute(statement)


def _batches(rows: pa.Table, values: int) -> Iterator[list[dict[str, Any]]]:
    size = max(values // max(rows.num_columns, 1), 1)
    return (batch.to_pylist() for batch in rows.combine_chunks().to_batches(size) if len(batch))
