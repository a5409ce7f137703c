"""Snapshots of formats 1 and 2, brought to today's. No other code knows of them."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from evidc_airflow.core.records import to_json
from evidc_airflow.core.tables.values import type_named

OLD_FORMATS = (1, 2)
_Json = dict[str, Any]
_FINGERPRINTS, _NO_HASH, _SKETCH_ROWS = -1, 0, 3


def upgraded(state: _Json, members: Mapping[str, bytes]) -> _Json:
    """`members` are the other files of the ZIP. A cache is left out, for the next run to build."""
    private = json.loads(members.get("private.json", "{}"))
    if "ledgers/fingerprints" in members:
        # Spark kept such a ledger too, but it runs only where it is asked for.
        engine, ledger = "local", _of_fingerprints(members["ledgers/fingerprints"])
    elif "ledgers/checksums" in members:
        engine, ledger = "sql", _of_checksums(members["ledgers/checksums"], private)
    else:
        ledger = {
            "function": _NO_HASH,
            "columns": {},
            **_unranged(int(members["ledgers/count"]), 0),
        }
        engine = "sql"
    watermark = state["watermark"] or json.loads(private.get("watermark", "null"))
    return {
        "book": _rules(state["book"]),
        "checked": to_json({"ledger": ledger, "watermark": watermark}),
        "listed_columns": state["listed_columns"],
        "types": state["types"],
        "history_cache": bool(state.get("history_cache")),
        "engine": engine,
        "has_private": bool(state.get("has_private")),
    }


def _rules(book: _Json) -> _Json:
    """Measured rules keep their decisions. The next run learns their past from the checked rows."""
    entries = [_entry(entry) for entry in book["entries"]]
    return {"rows": 0, "traits": {}, **book, "entries": entries, "memory": {}}


def _entry(stored: _Json) -> _Json:
    entry = {name: value for name, value in stored.items() if name != "profile"}
    if "profile" not in stored:
        return entry
    tier = "declared" if stored["tier"] == "declared" else "trusted"
    return entry | {"is_measured": True, "tier": tier}


def _of_fingerprints(data: bytes) -> _Json:
    """An Arrow stream of one row. Each bound was a range, as was each gap, and none had a count."""
    table = pa.ipc.open_stream(data).read_all()
    facts = json.loads(table.schema.metadata[b"facts"])
    lists = {name: table[name][0].values for name in table.column_names}
    types = {field.name: field.type for field in lists["schema"].type}
    ledger = {
        "function": _FINGERPRINTS,
        "columns": {name: str(types[name]) for name in sorted(types)},
        "anchor": facts["anchor"],
        "column_sums": dict(zip(types, lists["column_sums"].to_pylist(), strict=True)),
        **_unranged(facts["rows"], facts["total"]),
    }
    if not len(lists["cells"]):
        return ledger | {"hashes": lists["prints"].to_numpy()}
    ledger["cells"] = lists["cells"].to_numpy().reshape(_SKETCH_ROWS, -1)
    if facts["axis"] and lists["bounds"].type == types[facts["axis"]]:  # not hashes of text
        old = lists["ranges"].to_numpy()
        totals = np.concatenate([old[:1], old[1:-1:2] + old[2::2], old[-1:]])
        sums = np.stack([np.zeros_like(totals), totals], axis=1)
        sums[1, 0] = facts["rows"]  # The worker goes by the totals, and then counts anew.
        ledger |= {"ranges": {"axis": facts["axis"], "bounds": lists["bounds"]}, "sums": sums}
    return ledger


def _of_checksums(data: bytes, private: Mapping[str, str]) -> _Json:
    text, _, cells = zlib.decompress(data).partition(b"\n")
    facts = json.loads(text)
    sums = np.array(facts["sums"], np.uint64)
    ledger = {
        **{name: facts[name] for name in ("function", "columns", "anchor")},
        "column_sums": dict(zip(facts["columns"], facts["column_sums"], strict=True)),
        "cells": np.frombuffer(cells, "<u8").reshape(_SKETCH_ROWS, -1),
        **_unranged(*sums.sum(axis=0).tolist()),
    }
    ranges = facts.get("ranges") or json.loads(private.get("ranges", "null"))
    if not (ranges and ranges["axis"]):
        return ledger
    texts = pa.array([text for _, text in ranges["bounds"]], pa.large_string())
    try:
        bounds = texts.cast(type_named(ranges["kind"].rpartition(" as ")[2]))
    except pa.ArrowException:  # Times of day do not parse. Ranges only narrow a large change down.
        return ledger
    return ledger | {"ranges": {"axis": ranges["axis"], "bounds": bounds}, "sums": sums}


def _unranged(rows: int, total: int) -> _Json:
    return {"ranges": {}, "sums": np.array([(0, 0), (rows, total)], np.uint64)}
