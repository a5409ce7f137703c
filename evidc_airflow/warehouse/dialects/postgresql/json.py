"""Nested values on PostgreSQL."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, by_keys, cast_if_matching
from evidc_airflow.warehouse.expressions import Form


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    return by_keys("json_extract_path_text", Form("to_json({})", stored), keys)


JSON = JsonForms("json|composite", "CAST(to_json({}) AS text)", _field, cast_if_matching)
