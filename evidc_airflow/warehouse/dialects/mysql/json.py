"""Nested values on MySQL and MariaDB."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import NUMBER_PATTERN, JsonForms, json_path
from evidc_airflow.warehouse.expressions import Form, untyped


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    value = Form("json_extract({}, {})", stored, json_path(keys))
    return Form("CASE WHEN json_type({}) <> 'NULL' THEN json_unquote({}) END", value, value)


def _number(text: Expression) -> Expression:
    return Form("CASE WHEN {} REGEXP {} THEN {} + 0e0 END", text, untyped(NUMBER_PATTERN), text)


JSON = JsonForms("json", "CAST({} AS CHAR)", _field, _number)
