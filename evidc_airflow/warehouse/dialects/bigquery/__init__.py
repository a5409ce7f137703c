"""BigQuery, read through its client as Arrow."""

import logging
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Values
from evidc_airflow.warehouse.dialects.bigquery.json import JSON
from evidc_airflow.warehouse.dialects.bigquery.syntax import BigQueryCompiler, BigQuerySyntax
from evidc_airflow.warehouse.dialects.cloud import Cloud, Description
from evidc_airflow.warehouse.dialects.cloud.compiler import Path, QualifiedTable
from evidc_airflow.warehouse.dialects.generic import ForeignKey

log = logging.getLogger(__name__)

_TYPES = {
    **dict.fromkeys(("INTEGER", "INT64"), c.INTEGER),
    **dict.fromkeys(("FLOAT", "FLOAT64"), c.REAL),
    **dict.fromkeys(("BOOLEAN", "BOOL"), c.BOOLEAN),
    "STRING": c.TEXT,
    "BYTES": c.BYTES,
    "DATE": c.DATE,
    "TIME": c.TIME,
    "DATETIME": c.TIMESTAMP,
    "TIMESTAMP": c.INSTANT,
    "NUMERIC": pa.decimal128(38, 9),
    "BIGNUMERIC": pa.decimal256(c.MAX_DIGITS, 38),
}


class BigQuery(Cloud):
    syntax_class = BigQuerySyntax
    json = JSON
    compiler = BigQueryCompiler
    has_transactions = False
    digest_form = "LEFT(TO_HEX(MD5(CAST({} AS STRING))), 12)"
    _job: Any = None
    _may_stream = True

    @property
    def _opened(self) -> Any:
        return self.connection.connection.driver_connection

    def current_namespace(self) -> Sequence[str | None]:
        dialect: Any = self.connection.dialect
        return dialect.project_id or self._opened._client.project, dialect.dataset_id

    def spellings(self, parts: Sequence[str]) -> list[Sequence[str]]:
        """One pair of backticks may hold them all, and a colon may follow the project."""
        *project, rest = ".".join(parts).rsplit(":", 1)
        names = rest.split(".")
        if project and len(names) == 3:  # example.com:project
            return [[f"{project[0]}:{names[0]}", *names[1:]]]
        return [project + names]

    def look_up(self, path: Path) -> Description | None:
        from google.api_core.exceptions import BadRequest, NotFound
        from google.cloud.bigquery import DatasetReference

        try:
            table = self._opened._client.get_table(DatasetReference(*path[:2]).table(path[2]))
        except (BadRequest, NotFound):
            return None
        constraints = table.to_api_repr().get("tableConstraints") or {}
        key = (constraints.get("primaryKey") or {}).get("columns", [])
        others = list(map(_foreign_key, constraints.get("foreignKeys") or ()))
        return Description(path, list(map(_column, table.schema)), key, others)

    def table_names(self, schema: str | None) -> list[str]:
        from google.api_core.exceptions import ClientError

        if not (dataset := schema or self.namespace[1]):
            return []
        try:
            return [table.table_id for table in self._opened._client.list_tables(dataset)]
        except ClientError:
            return []

    def version_of(self, table: QualifiedTable) -> str:
        alias = self.connection.dialect.identifier_preparer.quote_identifier(table.name)
        return f"AS {alias} FOR SYSTEM_TIME AS OF TIMESTAMP '{self._now}'"

    @cached_property
    def _now(self) -> str:
        ((now,),) = self.read("SELECT CURRENT_TIMESTAMP() AS moment")
        return str(pa.array(now)[0].as_py())

    def read(self, sql: str) -> Iterator[Sequence[Values]]:
        from google.api_core.exceptions import Forbidden

        self._job = job = self._opened._client.query(sql)
        storage = self._opened._bqstorage_client if self._may_stream else None
        batches = job.result().to_arrow_iterable(bqstorage_client=storage)
        try:
            first = list(islice(batches, 1))
        except Forbidden:
            if storage is None:
                raise
            log.info("Reading page by page, which is slower: grant bigquery.readSessionUser.")
            self._may_stream = False
            first, batches = [], job.result().to_arrow_iterable()
        yield from (batch.columns for batch in chain(first, batches) if len(batch))

    def interrupt(self) -> None:
        if self._job and self._job.state != "DONE":
            self._job.cancel()


def _foreign_key(key: dict[str, Any]) -> ForeignKey:
    pairs, other = key["columnReferences"], key["referencedTable"]
    return ForeignKey(
        [pair["referencingColumn"] for pair in pairs],
        [other[part] for part in ("projectId", "datasetId", "tableId")],
        [pair["referencedColumn"] for pair in pairs],
    )


def _column(field: Any) -> Column:
    if field.mode == "REPEATED":
        return Column(field.name, f"ARRAY<{field.field_type}>")
    collation = field.to_api_repr().get("collation")
    declared = field.field_type + (f" COLLATE '{collation}'" if collation else "")
    return Column(field.name, declared, _TYPES.get(field.field_type))
