"""Nested values on Snowflake."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, try_cast
from evidc_airflow.warehouse.expressions import Form, untyped


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    path = untyped(".".join(f'"{key}"' for key in keys))
    return Form("CAST(get_path(CAST({} AS VARIANT), {}) AS VARCHAR)", stored, path)


JSON = JsonForms(
    "VARIANT|OBJECT|MAP", "to_json(CAST({} AS VARIANT))", _field, try_cast("TRY_CAST({} AS DOUBLE)")
)
