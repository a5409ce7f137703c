"""Nested values on DuckDB."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, json_path, try_cast
from evidc_airflow.warehouse.expressions import Form


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    return Form("json_extract_string(to_json({}), {})", stored, json_path(keys))


JSON = JsonForms(
    "JSON|STRUCT|MAP", "CAST(to_json({}) AS VARCHAR)", _field, try_cast("TRY_CAST({} AS DOUBLE)")
)
