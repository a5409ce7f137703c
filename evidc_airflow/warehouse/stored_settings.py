"""A failed run's settings in `evidc_runs`. They name no connection, and so hold no password."""

import base64
import json
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from evidc_airflow.core.settings import Settings
from evidc_airflow.warehouse.schema import MAX_TEXT_BYTES


def settings_text(settings: Settings) -> str | None:
    """JSON, compressed if it is too long for a column. None if even that is too long."""
    stored = {field.name: getattr(settings, field.name) for field in fields(settings)}
    del stored["rules_file"]  # whoever follows up may be on another machine
    stored["rules"] = [{**vars(item), "rule": str(item.rule)} for item in settings.declared]
    text = json.dumps(stored)
    if len(text) > MAX_TEXT_BYTES:
        text = json.dumps({"zlib": base64.b64encode(zlib.compress(text.encode(), 9)).decode()})
    return text if len(text) <= MAX_TEXT_BYTES else None


def read_settings(run: Mapping[str, Any]) -> dict[str, Any] | None:
    """The arguments of a run's `Settings`, or None if its row lacks them."""
    if not run["settings"]:
        return None
    stored: dict[str, Any] = json.loads(run["settings"])
    if "zlib" in stored:
        stored = json.loads(zlib.decompress(base64.b64decode(stored["zlib"])))
    return stored
