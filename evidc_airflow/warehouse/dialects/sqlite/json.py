"""Nested values on SQLite."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, json_path
from evidc_airflow.warehouse.expressions import Form


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    path = json_path(keys)
    kind, value = (Form(name + "({}, {})", stored, path) for name in ("json_type", "json_extract"))
    text = Form(
        "CASE WHEN {} IN ('true', 'false') THEN {} ELSE CAST({} AS TEXT) END", kind, kind, value
    )
    return Form("CASE WHEN json_valid({}) THEN {} END", stored, text)


def _number(text: Expression) -> Expression:
    """A cast makes 0 of any text. One that equals its own cast is a number."""
    return Form(
        "CASE WHEN CAST({} AS REAL) = {} THEN CAST({} AS REAL) END",
        text,
        Form("({} || '')", text),
        text,
    )


JSON = JsonForms("JSON", "CAST({} AS TEXT)", _field, _number)
