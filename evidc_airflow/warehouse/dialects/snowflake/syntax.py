"""Snowflake's expressions."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.cloud.compiler import Ordering
from evidc_airflow.warehouse.dialects.cloud.syntax import MASK, CloudSyntax
from evidc_airflow.warehouse.expressions import Form


class SnowflakeCompiler(Ordering):
    operators: ClassVar[Mapping[str, str]] = {">>": "BITSHIFTRIGHT", "&": "BITAND"}


class SnowflakeSyntax(CloudSyntax):
    types: ClassVar[Mapping[pa.DataType, str]] = {
        c.INTEGER: "BIGINT",
        c.REAL: "DOUBLE",
        c.BOOLEAN: "BOOLEAN",
        c.TEXT: "VARCHAR",
        c.BYTES: "BINARY",
        c.DATE: "DATE",
        c.TIME: "TIME(6)",
        c.TIMESTAMP: "TIMESTAMP_NTZ(6)",
        c.INSTANT: "TIMESTAMP_TZ(6)",
    }
    real = "(NULLIF(CAST({} AS DOUBLE), CAST('NaN' AS DOUBLE)) + 0)"

    def comparable(self, column: Column, stored: Expression) -> Expression:
        if column.type in (c.TIME, c.TIMESTAMP, c.INSTANT):
            return self.cast(stored, column.type)
        return super().comparable(column, stored)

    def uncollated(self, column: Column, stored: Expression) -> Expression:
        return Form("COLLATE({}, '')", stored) if "COLLATE" in column.declared else stored

    def hashable(self, column: Column, stored: Expression) -> Expression:
        return column.read(stored) if column.type == c.INSTANT else super().hashable(column, stored)

    def checksum(self, values: Sequence[Expression]) -> Expression:
        # Hashed twice, so that sums of checksums do not rest on how HASH joins its arguments.
        return Form(f"CAST(BITAND(HASH({{}}), {MASK}) AS BIGINT)", sa.func.hash(*values))

    def binary(self, value: bytes) -> Expression:
        return sa.literal_column(f"TO_BINARY('{value.hex()}', 'HEX')")
