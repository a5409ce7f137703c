"""Snapshots of formats 1 and 2, brought to today's. No other code knows of them."""

from dataclasses import replace
from typing import Any

from evidc_airflow.state.snapshot import FORMAT_VERSION, Snapshot

_OLD_CACHE = ("cache", "cache_loads")
"""Its files were not encrypted. The next run builds it again."""


def upgraded(snapshot: Snapshot) -> Snapshot:
    if snapshot.version == FORMAT_VERSION:
        return snapshot
    # Spark kept the local engine's ledger, and runs only where it is asked for.
    engine = "local" if {"checksums", "count"}.isdisjoint(snapshot.ledgers) else "sql"
    state = snapshot.state | {
        "book": _rules(snapshot.state["book"]),
        "history_cache": bool(snapshot.state.get("history_cache")),
        "engine": engine,
    }
    ledgers = {kind: data for kind, data in snapshot.ledgers.items() if kind not in _OLD_CACHE}
    return replace(snapshot, state=state, ledgers=ledgers, version=FORMAT_VERSION)


def _rules(book: dict[str, Any]) -> dict[str, Any]:
    """Measured rules keep their decisions. The next run learns their past from the checked rows."""
    entries = [_entry(entry) for entry in book["entries"]]
    return {"rows": 0, "traits": {}, **book, "entries": entries, "memory": {}}


def _entry(stored: dict[str, Any]) -> dict[str, Any]:
    entry = {name: value for name, value in stored.items() if name != "profile"}
    if "profile" not in stored:
        return entry
    tier = "declared" if stored["tier"] == "declared" else "trusted"
    return entry | {"is_measured": True, "tier": tier}
