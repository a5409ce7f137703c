"""The audit tables. Times are UTC without a zone, and JSON is kept as text."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

FORMAT_VERSION = 3
"""Each format only adds tables and nullable columns, which is all that `migration` can do."""

MAX_TEXT_BYTES = 60_000
"""Longer text is cut: Redshift's longest column holds 65,535 bytes."""

Row = dict[str, Any]

_MYSQL = ("mysql", "mariadb")
_WORD = sa.String(32)
_NAME = sa.String(250).with_variant(sa.String(1000), "redshift")  # Redshift counts bytes
_TEXT = sa.Text().with_variant(sa.String(65535), "redshift")
_TIME = sa.DateTime().with_variant(mysql.DATETIME(fsp=6), *_MYSQL)
_COUNT = sa.BigInteger()
_FLAG = sa.Boolean()
_NUMBER: sa.Double[float] = sa.Double()

_OPTIONS: dict[str, Any] = {
    f"{dialect}_{option}": value
    for dialect in _MYSQL
    for option, value in {
        "engine": "InnoDB",
        "charset": "utf8mb4",
        "collate": "utf8mb4_bin",
    }.items()
}


@dataclass(frozen=True)
class AuditTables:
    monitors: sa.Table
    runs: sa.Table
    audit: sa.Table
    findings: sa.Table
    violations: sa.Table
    rules: sa.Table
    checkpoints: sa.Table
    decisions: sa.Table
    incidents: sa.Table
    metrics: sa.Table

    def all(self) -> list[sa.Table]:
        return [getattr(self, field.name) for field in fields(self)]


@cache
def audit_tables(schema: str | None = None) -> AuditTables:
    metadata = sa.MetaData(schema=schema)

    def table(
        title: str, index: str | None, unique: str | None = None, /, **types: Any
    ) -> sa.Table:
        columns = [sa.Column(name, kind) for name, kind in types.items()]
        info = {"index": index, "unique": unique}
        return sa.Table(f"evidc_{title}", metadata, *columns, info=info, **_OPTIONS)

    task = {"dag_id": _NAME, "task_id": _NAME, "run_id": _NAME, "map_index": _COUNT}
    monitors = table(
        "monitors",
        None,
        "monitor",
        monitor=_NAME,
        revision=_COUNT,  # 0 until the first run commits
        format_version=_COUNT,
        table_name=_TEXT,
        source=_TEXT,  # JSON: what is watched, to refuse a second user of the name
        cursor_column=_TEXT,
        watermark=_TEXT,
        snapshot=_TEXT,
        snapshot_sha256=sa.String(64),
        checkpoint_sha256=sa.String(64),
        run_key=_WORD,
        **task,
        updated_at=_TIME,
    )
    return AuditTables(
        monitors=monitors,
        runs=table(
            "runs",
            "monitor",
            run_key=_WORD,
            monitor=_NAME,
            table_name=_TEXT,
            key_column=_TEXT,  # only if the key is one column
            status=_WORD,
            revision=_COUNT,
            engine=_WORD,
            delta_rows=_COUNT,
            late_rows=_COUNT,
            table_rows=_COUNT,
            rules=_COUNT,
            invalidated=_COUNT,
            repaired=_COUNT,
            blamed_rows=_COUNT,
            summary=_TEXT,  # JSON: all that the run returned
            **task,
            try_number=_COUNT,
            started_at=_TIME,
            finished_at=_TIME,
            failure_hashes=_TEXT,  # of what failed the gate: all that an accept of this run covers
            logical_date=_TIME,
            settings=_TEXT,  # JSON: what a command that follows up on this run starts from
            failed_load=_TEXT,  # hashes of its rows, if no cursor value sets it apart from the next
        ),
        audit=table(
            "audit",
            "run_key",
            run_key=_WORD,
            monitor=_NAME,
            seq=_COUNT,  # the order within the run
            event=_WORD,
            rule_id=_WORD,
            rule=_TEXT,
            description=_TEXT,
            tier=_WORD,
            parent_rule_id=_WORD,
            score=_NUMBER,
            blamed_rows=_COUNT,
            applied=_FLAG,
            created_at=_TIME,
        ),
        findings=table(
            "findings",
            "run_key",
            run_key=_WORD,
            monitor=_NAME,
            finding=_COUNT,  # from 1, the gravest first
            severity=_WORD,
            suspect_column=_TEXT,
            blamed_rows=_COUNT,
            message=_TEXT,
            rule_id=_WORD,  # the most telling rule
            rule_count=_COUNT,
            rules=_TEXT,  # JSON: rule_id, rule, description, tier and name of the first rules
            created_at=_TIME,
            share=_NUMBER,  # what this load showed for the most telling rule
            limit_share=_NUMBER,
            load_label=_TEXT,
            segment=_TEXT,
            metric=_WORD,  # with rule_id and segment, its rows of evidc_metrics
        ),
        violations=table(
            "violations",
            "run_key",
            run_key=_WORD,
            monitor=_NAME,
            finding=_COUNT,
            seq=_COUNT,
            rule_id=_WORD,
            row_key=_TEXT,
            other_row_key=_TEXT,
            row_values=_TEXT,  # JSON: the sample_columns, if any
            other_row_values=_TEXT,
            created_at=_TIME,
        ),
        rules=table(
            "rules",
            "monitor",
            monitor=_NAME,
            rule_id=_WORD,
            rule=_TEXT,
            description=_TEXT,
            tier=_WORD,
            name=_TEXT,
            severity=_WORD,
            muted=_FLAG,
            pinned=_FLAG,
            kept=_FLAG,
            score=_NUMBER,
            since=_TIME,
            kind=_WORD,
            column_names=_TEXT,  # JSON
            usual_share=_NUMBER,  # rows, for the kind `volume`
            limit_share=_NUMBER,
            tolerance=_NUMBER,
            shares=_TEXT,  # JSON: [share, limit] of past loads, or [rows, upper, lower]
        ),
        checkpoints=table(
            "checkpoints", "monitor", monitor=_NAME, revision=_COUNT, piece=_COUNT, content=_TEXT
        ),
        decisions=table(
            "decisions",
            "monitor",
            "decision_key",
            decision_key=_WORD,  # the same for a second click
            monitor=_NAME,
            run_key=_WORD,  # the run that the person was looking at
            action=_WORD,
            rule_id=_WORD,
            description=_TEXT,
            decided_by=_NAME,
            reason=_TEXT,
            decided_at=_TIME,
            outcome=_WORD,  # NULL until a run settles it
            settled_run_key=_WORD,
        ),
        incidents=table(
            "incidents",
            "monitor",
            "first_run_key",
            monitor=_NAME,
            first_run_key=_WORD,
            last_run_key=_WORD,
            failed_runs=_COUNT,
            message=_TEXT,  # the gravest finding of the last failed run
            opened_at=_TIME,
            closed_at=_TIME,
            resolution=_WORD,  # fixed, accepted or muted; NULL while open
            decided_by=_NAME,
        ),
        metrics=table(
            "metrics",
            "run_key",
            monitor=_NAME,
            run_key=_WORD,
            load_label=_TEXT,
            rule_id=_WORD,
            segment=_TEXT,
            observed=_NUMBER,
            expected=_NUMBER,
            lower_limit=_NUMBER,
            upper_limit=_NUMBER,
            seq=_COUNT,  # the order within the run: a measure's loads come oldest first
            metric=_WORD,  # which of the rule's numbers, such as nulls or size
            unit=_WORD,  # share, rows or number
            is_history=_FLAG,  # an earlier load, repeated so that a failed run can be charted
        ),
    )
