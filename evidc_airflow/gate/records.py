"""An outcome as rows of the audit tables."""

import base64
import json
from dataclasses import asdict
from datetime import UTC, datetime

import numpy as np

from evidc_airflow.core.checks import kind_of
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge import Entry, Event, MetricValue, RuleSet
from evidc_airflow.core.judge.measured.usual import Usual, usual_numbers
from evidc_airflow.core.settings import RunInfo
from evidc_airflow.gate.reporting import Reporter
from evidc_airflow.gate.result import Summary
from evidc_airflow.warehouse.audit import Records, Row
from evidc_airflow.warehouse.schema import MAX_TEXT_BYTES, audit_tables

_MAX_ROW_HASHES = MAX_TEXT_BYTES // 11


def now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


def records_of(reporter: Reporter, summary: Summary, run: RunInfo, started: datetime) -> Records:
    of_run: Row = {"run_key": summary["run_key"]}
    stamp = of_run | {"created_at": now()}
    applied = summary["status"] != "failed"
    key = reporter.row_keys.roles.key
    facts = {**summary, **asdict(run), "table_name": summary["table"]}
    facts["key_column"] = key[0] if len(key) == 1 else None
    row = {name: facts[name] for name in audit_tables().runs.c.keys() if name in facts}  # noqa: SIM118
    row |= {
        "summary": json.dumps(summary),
        "failed_load": _packed_rows(reporter.outcome.unbounded_rows),
        "started_at": started,
        "finished_at": stamp["created_at"],
    }
    return Records(
        run=row,
        events=[
            {**_event(event), "seq": seq, "applied": applied, **stamp}
            for seq, event in enumerate(reporter.outcome.events, 1)
        ],
        findings=[finding | stamp for finding in _findings(reporter)],
        metrics=[_metric(value) | of_run for value in reporter.outcome.metrics],
        violations=[{**pair, "seq": seq, **stamp} for seq, pair in enumerate(_pairs(reporter), 1)],
    )


def _packed_rows(hashes: Array | None) -> str | None:
    """Of a large load the lowest, which are a random sample of it."""
    if hashes is None:
        return None
    return base64.b64encode(np.unique(hashes)[:_MAX_ROW_HASHES].astype("<u8").tobytes()).decode()


def unpacked_rows(run: Row | None) -> Array | None:
    text = run and run["failed_load"]
    return np.frombuffer(base64.b64decode(text), "<u8") if text else None


def rule_rows(rule_set: RuleSet, sensitivity: str = "normal") -> list[Row]:
    since, usual = now(), usual_numbers(rule_set, sensitivity)
    return [
        {
            "rule_id": entry.rule.id,
            "rule": str(entry.rule),
            "description": entry.description,
            "tier": entry.tier,
            "name": entry.name,
            "severity": entry.severity,
            "muted": entry.muted,
            "pinned": entry.pinned,
            "kept": entry.kept,
            "score": _score(entry.score),
            "since": since,
            "kind": kind_of(entry.rule),
            "column_names": json.dumps(entry.rule.columns),
            **_shares(entry, usual.get(entry.rule)),
        }
        for entry in rule_set.entries
    ]


def _shares(entry: Entry, usual: Usual | None) -> Row:
    """What the rule's past loads showed, and what a load of their size is held to."""
    if usual is None:
        return {"tolerance": entry.tolerance}
    # Written out in a rules file, the rule is exact but for its tolerance.
    exported = _score(min(usual.upper, 0.99)) if entry.rule.predicates else None
    ends = [_score(usual.upper), *([_score(usual.lower)] if usual.is_volume else [])]
    return {
        "usual_share": _score(usual.expected),
        "limit_share": _score(usual.lower if usual.is_volume else usual.upper),
        "tolerance": exported if entry.tolerance is None else entry.tolerance,
        "shares": json.dumps([[_score(value), *ends] for value in usual.past]),
    }


def _metric(value: MetricValue) -> Row:
    numbers = ("observed", "expected", "lower_limit", "upper_limit")
    names = ("metric", "unit", "load_label", "segment", "is_history")
    rounded = (lambda number: number) if value.unit == "rows" else _score
    return {
        "rule_id": value.rule.id,
        **{name: getattr(value, name) for name in names},
        **{name: rounded(getattr(value, name)) for name in numbers},
    }


def _event(event: Event) -> Row:
    return {
        "event": event.event,
        "rule_id": event.rule and event.rule.id,
        "rule": event.rule and str(event.rule),
        "description": event.description,
        "tier": event.tier,
        "parent_rule_id": event.parent and event.parent.id,
        "score": _score(event.score),
        "blamed_rows": event.blamed_rows,
    }


def _findings(reporter: Reporter) -> list[Row]:
    rows = []
    for number, finding in enumerate(reporter.findings, 1):
        report = reporter.report(finding)
        rules = report["rules"]
        while len(text := json.dumps(rules)) > MAX_TEXT_BYTES:  # cut text would not be JSON
            rules = rules[:-1]
        rows.append(
            {
                "finding": number,
                "severity": finding.severity,
                "suspect_column": finding.column,
                "blamed_rows": finding.blamed_rows,
                "message": report["message"],
                "rule_id": finding.rules[0].id,
                "rule_count": len(finding.rules),
                "rules": text,
                "load_label": finding.load_label,
                "segment": finding.segment,
                "metric": finding.metric,
                "share": _score(finding.share),
                "limit_share": _score(finding.limit),
            }
        )
    return rows


def _pairs(reporter: Reporter) -> list[Row]:
    key, values = reporter.row_keys.key, reporter.row_keys.values
    return [
        {
            "finding": number,
            "rule_id": pair.rule.id,
            "row_key": key(pair.row),
            "other_row_key": pair.other and key(pair.other),
            "row_values": values(pair.row),
            "other_row_values": pair.other and values(pair.other),
        }
        for number, finding in enumerate(reporter.findings, 1)
        for pair in finding.pairs
    ]


def _score(score: float | None) -> float | None:
    """Three digits, and finite: MySQL has no Infinity."""
    return None if score is None or score != score else float(f"{min(score, 1e300):.3g}")
