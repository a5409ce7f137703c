"""SQLite, where any column can hold anything, so the values decide its type."""

import hashlib
import re
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.generic import Dialect
from evidc_airflow.warehouse.dialects.sqlite.json import JSON
from evidc_airflow.warehouse.dialects.sqlite.settling import Survey
from evidc_airflow.warehouse.dialects.sqlite.syntax import SQLiteSyntax
from evidc_airflow.warehouse.expressions import Form

_SKIPPED = re.compile(r"JSON|ARRAY|\[\]|GEOMETRY|GEOGRAPHY|^(MULTI)?(POINT|LINESTRING|POLYGON)")
# The type of a column with no values yet, by what its declaration holds.
_EXPECTED_TYPES = (
    (re.compile("BOOL"), c.BOOLEAN),
    (re.compile("INT"), c.INTEGER),
    (re.compile("BLOB"), c.BYTES),
    (re.compile(r"REAL|FLOA|DOUB|,\s*[1-9]"), c.REAL),
    (re.compile("NUM|DEC"), c.INTEGER),
    (re.compile("DATETIME|TIMESTAMP"), c.TIMESTAMP),
    (re.compile("DATE"), c.DATE),
    (re.compile("TIME"), c.TIME),
    (re.compile(""), c.TEXT),
)


class SQLite(Dialect):
    syntax_class = SQLiteSyntax
    json = JSON
    is_file = has_indexes = enforces_keys = True
    ordered_join = "CROSS JOIN"
    has_snapshots = True
    has_loose_types = True
    reads_in_any_thread = False
    always_quotes = True
    _read: tuple[tuple[sa.TableClause, Sequence[Column]], ...] = ()

    @property
    def needs_one_session(self) -> bool:
        """A writer that waits for this read would keep a second one out."""
        return True

    def begin(self) -> None:
        # The driver opens a transaction only before a write.
        self.connection.begin()
        opened: Any = self.connection.connection.driver_connection
        if not opened.in_transaction:
            self.connection.exec_driver_sql("BEGIN")

    def interrupt(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        opened.interrupt()

    def has_table(self, schema: str | None, name: str) -> bool:
        known = schema is None or schema in sa.inspect(self.connection).get_schema_names()
        return known and super().has_table(schema, name)

    def primary_key(self, table: sa.TableClause) -> list[str]:
        keyed = [row for row in self._listed(table) if row.pk]
        return [row.name for row in sorted(keyed, key=lambda row: row.pk)]

    def describe(self, table: sa.TableClause) -> list[Column]:
        return [Column(row.name, row.type, _expected(row.type)) for row in self._listed(table)]

    def _listed(self, table: sa.TableClause) -> Sequence[sa.Row[Any]]:
        return self.connection.exec_driver_sql(
            "SELECT name, upper(type) AS type, pk FROM pragma_table_xinfo(?, ?) WHERE hidden <> 1",
            (str(table.name), table.schema and str(table.schema)),
        ).all()

    def address(self, table: sa.TableClause) -> Column | None:
        has_none = self.is_view(table) or self.primary_key(table)  # it may be WITHOUT ROWID
        return None if has_none else Column("rowid", "BIGINT", c.INTEGER)

    def digest(self, cells: Sequence[tuple[Column, Expression]]) -> Expression:
        """SQLite has `md5` only as an extension, which whoever looks for the row will need."""
        opened: Any = self.connection.connection.driver_connection
        opened.create_function("md5", 1, _md5, deterministic=True)
        parts: list[Expression] = [sa.func.quote(stored) for _, stored in cells]
        while len(parts) > 1:  # in groups, as the depth of an expression is limited
            groups = (parts[start : start + 50] for start in range(0, len(parts), 50))
            parts = [Form("(" + " || ',' || ".join(["{}"] * len(g)) + ")", *g) for g in groups]
        return Form("substr(md5({}), 1, 12)", parts[0])

    def settle(self, columns: Sequence[Column], tables: Sequence[sa.TableClause]) -> list[Column]:
        self._read = (*self._read, *((table, columns) for table in tables if columns))
        return Survey(self, tables).settled(columns)

    def fetch(self, query: sa.Select[Any]) -> Iterator[Sequence[Values]]:
        try:
            yield from super().fetch(query)
        except sa.exc.OperationalError as error:
            # Text that is not UTF-8 cannot reach our functions. Only reading it names its column.
            for table, columns in self._read if "user-defined function" in str(error) else ():
                stored = (self.stored(column.name) for column in columns)
                deque(super().fetch(sa.select(*stored).select_from(table)), maxlen=0)
            raise

    def sort_key(self, column: Column, stored: Expression) -> Expression:
        return column.read(stored)


def _md5(text: str) -> str:
    return hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()


def _expected(declared: str) -> pa.DataType | None:
    if _SKIPPED.search(declared):
        return None
    return next(type_ for words, type_ in _EXPECTED_TYPES if words.search(declared))
