"""Databricks' expressions."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.tables.constants import Storage
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.cloud.compiler import Ordering
from evidc_airflow.warehouse.dialects.cloud.syntax import MASK, CloudSyntax
from evidc_airflow.warehouse.expressions import Form


class DatabricksCompiler(Ordering):
    operators: ClassVar[Mapping[str, str]] = {">>": "shiftright"}
    # Spark replaces ${name} even within quotes.
    escapes: ClassVar[Mapping[str, str]] = {**Ordering.escapes, "{": "\\u007b"}
    quote_mark = "`"


class DatabricksSyntax(CloudSyntax):
    types: ClassVar[Mapping[pa.DataType, str]] = {
        c.INTEGER: "BIGINT",
        c.REAL: "DOUBLE",
        c.BOOLEAN: "BOOLEAN",
        c.TEXT: "STRING",
        c.BYTES: "BINARY",
        c.DATE: "DATE",
        c.TIMESTAMP: "TIMESTAMP_NTZ",
        c.INSTANT: "TIMESTAMP",
    }
    storages: ClassVar[Mapping[str, Storage]] = {"float": "single"}
    real = "(nanvl(CAST({} AS DOUBLE), NULL) + 0)"

    def uncollated(self, column: Column, stored: Expression) -> Expression:
        is_collated = "collate" in column.declared.lower()
        return Form("({} COLLATE UTF8_BINARY)", stored) if is_collated else stored

    def checksum(self, values: Sequence[Expression]) -> Expression:
        # The hash skips NULL, so (1, NULL) would equal (NULL, 1).
        marked = [each for value in values for each in (sa.func.isnull(value), value)]
        return Form(f"({{}} & {MASK})", sa.func.xxhash64(*marked))
