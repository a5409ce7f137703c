"""Databricks SQL, which hands over Arrow itself."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import takewhile
from typing import Any

from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Values
from evidc_airflow.warehouse.dialects.cloud import Cloud, Description, defined_keys
from evidc_airflow.warehouse.dialects.cloud.compiler import Path, QualifiedTable
from evidc_airflow.warehouse.dialects.databricks.json import JSON
from evidc_airflow.warehouse.dialects.databricks.syntax import DatabricksCompiler, DatabricksSyntax
from evidc_airflow.warehouse.names import split_name

ROWS_PER_BATCH = 100_000
_TYPES = {
    **dict.fromkeys(("tinyint", "smallint", "int", "bigint"), c.INTEGER),
    **dict.fromkeys(("float", "double"), c.REAL),
    **dict.fromkeys(("string", "varchar", "char"), c.TEXT),
    "boolean": c.BOOLEAN,
    "binary": c.BYTES,
    "date": c.DATE,
    "timestamp_ntz": c.TIMESTAMP,
    "timestamp": c.INSTANT,
}
_ABSENT = re.compile(r"TABLE_OR_VIEW_NOT_FOUND|(SCHEMA|CATALOG)_NOT_FOUND|NO_SUCH_CATALOG")


class Databricks(Cloud):
    syntax_class = DatabricksSyntax
    json = JSON
    compiler = DatabricksCompiler
    has_transactions = False
    digest_form = "left(md5(CAST({} AS STRING)), 12)"
    _cursor: Any = None

    def current_namespace(self) -> Sequence[str | None]:
        return self.ask("SELECT current_catalog(), current_schema()")[0]

    def look_up(self, path: Path) -> Description | None:
        try:
            rows = self.ask(f"DESCRIBE TABLE EXTENDED {self.path_text(path)}")
        except self.connection.dialect.loaded_dbapi.Error as error:
            if _ABSENT.search(str(error)):
                return None
            raise
        # After the columns come sections, each under a blank row or a heading.
        columns = [_column(*row[:2]) for row in takewhile(lambda row: row[1], rows)]
        facts = [row[1] or "" for row in rows[len(columns) :]]
        keys = (re.match(r"PRIMARY KEY \((.*?)\)", fact) for fact in facts)
        key = [name for found in keys if found for name in re.findall(r"`([^`]+)`", found[1])]
        return Description(tuple(part.lower() for part in path), columns, key, defined_keys(facts))

    def table_names(self, schema: str | None) -> list[str]:
        place = f" IN {self.path_text(split_name(schema))}" if schema else ""
        try:
            return [row[1] for row in self.ask(f"SHOW TABLES{place}")]
        except self.connection.dialect.loaded_dbapi.Error:
            return []

    def version_of(self, table: QualifiedTable) -> str:
        try:
            latest = self.ask(f"DESCRIBE HISTORY {self.path_text(table.path)} LIMIT 1")
        except self.connection.dialect.loaded_dbapi.DatabaseError:
            raise UsageError(f"{table.name} is not a Delta table.") from None
        return f"VERSION AS OF {int(latest[0][0])}"

    def read(self, sql: str) -> Iterator[Sequence[Values]]:
        opened: Any = self.connection.connection.driver_connection
        self._cursor = opened.cursor()
        with closing(self._cursor) as cursor:
            try:
                cursor.execute(sql)
            except BaseException as error:
                if not isinstance(error, Exception):  # a time-out: closing would not stop it
                    cursor.cancel()
                raise
            while len(table := cursor.fetchmany_arrow(ROWS_PER_BATCH)):
                yield from (batch.columns for batch in table.combine_chunks().to_batches())

    def interrupt(self) -> None:
        if self._cursor and self._cursor.open:
            self._cursor.cancel()


def _column(name: str, declared: str) -> Column:
    if size := re.fullmatch(r"decimal\((\d+),\s*(\d+)\)", declared):
        return Column(name, declared, c.decimal_type(int(size[1]), int(size[2])))
    return Column(name, declared, _TYPES.get(re.split(r"\W", declared)[0]))
