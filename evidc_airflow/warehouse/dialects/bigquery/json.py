"""Nested values on BigQuery."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, json_path, try_cast
from evidc_airflow.warehouse.expressions import Form


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    return Form("JSON_VALUE(TO_JSON_STRING({}), {})", stored, json_path(keys))


JSON = JsonForms(
    "JSON|RECORD|STRUCT", "TO_JSON_STRING({})", _field, try_cast("SAFE_CAST({} AS FLOAT64)")
)
