"""Nested values on Redshift."""

from collections.abc import Sequence

from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.json import JsonForms, by_keys, cast_if_matching
from evidc_airflow.warehouse.expressions import Form


def _field(stored: Expression, keys: Sequence[str]) -> Expression:
    """A missing key gives '', and so an empty text reads as NULL too."""
    return Form(
        "nullif({}, '')",
        by_keys("json_extract_path_text", Form("json_serialize({})", stored), keys),
    )


JSON = JsonForms("super", "json_serialize({})", _field, cast_if_matching)
