"""Nested values on Databricks."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, try_cast
from evidc_airflow.warehouse.expressions import Form, untyped


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    path = untyped("$" + "".join(f"['{key}']" for key in keys))
    return Form("get_json_object(to_json({}), {})", stored, path)


JSON = JsonForms("variant|struct|map", "to_json({})", _field, try_cast("try_cast({} AS DOUBLE)"))
