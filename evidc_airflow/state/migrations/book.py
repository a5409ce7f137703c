"""The rules of formats 1 and 2, as today's `RuleSet.from_json` reads them."""

from typing import Any

from evidc_airflow.core.judge.measured.memory import Memory


def upgraded(book: dict[str, Any]) -> dict[str, Any]:
    """Measured rules keep their decisions. The next run learns their past from the checked rows."""
    entries = [_entry(entry) for entry in book["entries"]]
    return {"rows": 0, "traits": {}, **book, "entries": entries, "memory": Memory().to_json()}


def _entry(stored: dict[str, Any]) -> dict[str, Any]:
    entry = {name: value for name, value in stored.items() if name != "profile"}
    if "profile" not in stored:
        return entry
    tier = "declared" if stored["tier"] == "declared" else "trusted"
    return entry | {"is_measured": True, "tier": tier}
