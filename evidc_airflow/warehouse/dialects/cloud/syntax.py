"""The expressions that the cloud warehouses share."""

from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any, ClassVar

import pyarrow as pa

from evidc_airflow.core.tables.constants import Storage
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.syntax import Syntax
from evidc_airflow.warehouse.expressions import Form, untyped

MASK = 2**62 - 1


class CloudSyntax(Syntax):
    has_checksum = True
    types: ClassVar[Mapping[pa.DataType, str]]
    """What to cast a value to."""
    storages: ClassVar[Mapping[str, Storage]] = {}
    real: ClassVar[str]
    """A float, with NaN as NULL and one zero."""

    def comparable(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.REAL:
            return Form(self.real, stored)
        return self.uncollated(column, stored) if column.type == c.TEXT else stored

    def uncollated(self, column: Column, stored: Expression) -> Expression:
        raise NotImplementedError

    def key(self, column: Column, stored: Expression) -> Expression:
        if column.type == c.BOOLEAN:
            return Form("CASE WHEN {0} THEN 1 WHEN NOT {0} THEN 0 END", stored)
        return self.comparable(column, stored)

    def hashable(self, column: Column, stored: Expression) -> Expression:
        if column.type in (c.INTEGER, c.BOOLEAN):  # a hash may depend on the width
            return self.cast(self.key(column, stored), c.INTEGER)
        return self.key(column, stored)

    def storage(self, column: Column) -> Storage | None:
        return self.storages.get(column.declared.partition("(")[0])

    def double(self, value: Expression, must_be_nearest: bool) -> Expression:
        return self.cast(value, c.REAL)

    def converted(self, stored: Expression, column: Column) -> Expression:
        return self.cast(stored, column.type)

    def cast(self, value: Expression, type_: pa.DataType) -> Expression:
        name = self.decimal_name(type_) if pa.types.is_decimal(type_) else self.types[type_]
        return Form(f"CAST({{}} AS {name})", value)

    def decimal_name(self, type_: pa.DataType) -> str:
        return f"DECIMAL({type_.precision}, {type_.scale})"

    def literal(self, column: Column, value: Any) -> Expression:
        if not isinstance(value, date):
            return super().literal(column, value)
        if not isinstance(value, datetime):
            if column.type == c.DATE:
                return self.cast(untyped(value.isoformat()), c.DATE)
            value = datetime(value.year, value.month, value.day)
        text = (
            (value.astimezone(UTC) if value.tzinfo else value).replace(tzinfo=None).isoformat(" ")
        )
        if column.type == c.INSTANT:
            return self.cast(untyped(f"{text}+00:00"), c.INSTANT)
        return self.cast(untyped(text), c.TIMESTAMP)

    def infinity(self, sign: str) -> Expression:
        return self.cast(untyped(f"{sign}inf"), c.REAL)
