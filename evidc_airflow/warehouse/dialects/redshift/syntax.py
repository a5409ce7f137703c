"""Redshift's expressions."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.tables.constants import Storage
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.cloud.compiler import Compiler
from evidc_airflow.warehouse.dialects.cloud.syntax import CloudSyntax
from evidc_airflow.warehouse.expressions import Form, untyped


class RedshiftCompiler(Compiler):
    escapes: ClassVar[Mapping[str, str]] = {"\\": "\\\\", "'": "''"}

    def visit_mod_binary(self, binary: Any, operator: Any, **options: Any) -> str:
        # By an INTEGER the remainder is an INTEGER too, and a product of two would overflow.
        left, right = (self.process(side, **options) for side in (binary.left, binary.right))
        return f"mod({left}, CAST({right} AS BIGINT))"

    def limit_clause(self, select: Any, **options: Any) -> str:
        # The dialect for redshift_connector takes only a Python number.
        return f" LIMIT {self.process(select._limit_clause, **options)}"


class RedshiftSyntax(CloudSyntax):
    types: ClassVar[Mapping[pa.DataType, str]] = {
        c.INTEGER: "BIGINT",
        c.REAL: "DOUBLE PRECISION",
        c.BOOLEAN: "BOOLEAN",
        c.TEXT: "VARCHAR(65535)",  # TEXT holds 256 bytes
        c.DATE: "DATE",
        c.TIME: "TIME",
        c.TIMESTAMP: "TIMESTAMP",
        c.INSTANT: "TIMESTAMPTZ",
    }
    storages: ClassVar[Mapping[str, Storage]] = {"real": "single", "character": "padded"}
    real = "(NULLIF(CAST({} AS DOUBLE PRECISION), CAST('NaN' AS DOUBLE PRECISION)) + 0)"

    def uncollated(self, column: Column, stored: Expression) -> Expression:
        # Redshift ignores blanks at the end. With the lowest character after them, order is kept.
        return Form("(collate({}, 'case_sensitive') || chr(1))", column.read(stored))

    def text(self, column: Column, value: str) -> Expression:
        return Form("({} || chr(1))", untyped(value))

    def hashable(self, column: Column, stored: Expression) -> Expression:
        return (
            self.cast(stored, c.TEXT) if column.type == c.TIME else super().hashable(column, stored)
        )

    def checksum(self, values: Sequence[Expression]) -> Expression:
        # FNV_HASH takes each value exactly, but mixes too little for sums of checksums.
        parts = " || ',' || ".join(
            ["coalesce(CAST(fnv_hash({}) AS VARCHAR(20)), '')"] * len(values)
        )
        return Form(f"strtol(left(md5({parts}), 15), 16)", *values)

    def binary(self, value: bytes) -> Expression:
        """Bytes are read as hex digits, so that is what they meet."""
        return sa.literal_column(f"CAST('{value.hex()}' AS VARCHAR(65535))")

    def infinity(self, sign: str) -> Expression:
        return self.cast(untyped(f"{sign}Infinity"), c.REAL)
