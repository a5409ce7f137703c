"""BigQuery's expressions."""

from collections.abc import Mapping, Sequence
from copy import copy
from decimal import Decimal
from typing import Any, ClassVar

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.cloud.compiler import Compiler
from evidc_airflow.warehouse.dialects.cloud.syntax import MASK, CloudSyntax
from evidc_airflow.warehouse.expressions import Form, untyped


class BigQueryCompiler(Compiler):
    def visit_over(self, over: Any, **options: Any) -> str:
        if over.partition_by is not None:  # by their text, as it refuses floats
            texts = (sa.func.to_json_string(value) for value in over.partition_by)
            over = copy(over)
            over.partition_by = sa.sql.elements.ClauseList(*texts)
        return super().visit_over(over, **options)


class BigQuerySyntax(CloudSyntax):
    types: ClassVar[Mapping[pa.DataType, str]] = {
        c.INTEGER: "INT64",
        c.REAL: "FLOAT64",
        c.BOOLEAN: "BOOL",
        c.TEXT: "STRING",
        c.BYTES: "BYTES",
        c.DATE: "DATE",
        c.TIME: "TIME",
        c.TIMESTAMP: "DATETIME",
        c.INSTANT: "TIMESTAMP",
    }
    real = "IF(IS_NAN({0}), NULL, {0} + 0)"

    def uncollated(self, column: Column, stored: Expression) -> Expression:
        return Form("COLLATE({}, '')", stored) if "COLLATE" in column.declared else stored

    def decimal_name(self, type_: pa.DataType) -> str:
        return "NUMERIC" if type_.scale <= 9 and type_.precision <= 38 else "BIGNUMERIC"

    def exact(self, value: Expression, places: int) -> Expression:
        return Form("CAST({} AS BIGNUMERIC)", value)

    def checksum(self, values: Sequence[Expression]) -> Expression:
        texts = ", ".join(["TO_JSON_STRING({})"] * len(values))
        return Form(f"(FARM_FINGERPRINT(ARRAY_TO_STRING([{texts}], ',')) & {MASK})", *values)

    def literal(self, column: Column, value: Any) -> Expression:
        if isinstance(value, Decimal):  # Bare digits would be a float.
            is_short = abs(value) < 10**29 and len(format(value, "f").partition(".")[2]) <= 9
            kind = "NUMERIC" if is_short else "BIGNUMERIC"
            return Form(f"{kind} {{}}", untyped(format(value, "f")))
        return super().literal(column, value)

    def binary(self, value: bytes) -> Expression:
        return sa.literal_column(f"FROM_HEX('{value.hex()}')")
