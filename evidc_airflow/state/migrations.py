"""The state of formats 1 and 2, as today's records read it."""

from typing import Any

from evidc_airflow.core.judge.measured.memory import Memory
from evidc_airflow.state.snapshot import Snapshot


def upgraded(snapshot: Snapshot) -> dict[str, Any]:
    state = dict(snapshot.state)
    if snapshot.version > 2:
        return state
    # Spark kept the local engine's ledger, and runs only where it is asked for.
    engine = "local" if {"checksums", "count"}.isdisjoint(snapshot.ledgers) else "sql"
    added = {"history_cache": False, "engine": engine, "stamps": (), "possible_stamps": None}
    return added | state | {"book": _rules(state["book"])}


def _rules(book: dict[str, Any]) -> dict[str, Any]:
    """Measured rules keep their decisions. The next run learns their past from the checked rows."""
    entries = [_entry(entry) for entry in book["entries"]]
    return {"rows": 0, "traits": {}, **book, "entries": entries, "memory": Memory().to_json()}


def _entry(stored: dict[str, Any]) -> dict[str, Any]:
    entry = {name: value for name, value in stored.items() if name != "profile"}
    if "profile" not in stored:
        return entry
    tier = "declared" if stored["tier"] == "declared" else "trusted"
    return entry | {"is_measured": True, "tier": tier}
