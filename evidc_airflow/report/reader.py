"""The report's queries. They only read, and the database does the paging."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core.rules import TIERS
from evidc_airflow.errors import UsageError
from evidc_airflow.report.by_column import place
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.decisions import Decision, read_decisions
from evidc_airflow.warehouse.dialects import is_missing_file
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.incidents import open_incidents
from evidc_airflow.warehouse.layout import Layout

Row = sa.Row[Any]

BROKEN = ("invalidated", "kept", "exceeded")
PAGE_SIZE = 20


@dataclass(frozen=True)
class Page:
    """Part of a list. With `number` None it holds the whole list, for the browser to page."""

    rows: Sequence[Row]
    total: int
    number: int | None
    size: int = PAGE_SIZE


@contextmanager
def read_audit(engine: sa.Engine, schema: str | None) -> Iterator[Reader]:
    if is_missing_file(engine):  # Connecting would create it.
        raise UsageError(f"There is no database at {engine.url.database}; correct the path.")
    audit = Audit(engine, schema, monitor="")
    audit.monitor()  # Refuses a newer format.
    audit.require_schema()
    with translated(engine, "read the audit tables"), engine.connect() as connection:
        yield Reader(connection, audit.layout())


class Reader:
    def __init__(self, connection: sa.Connection, layout: Layout) -> None:
        self._connection, self._layout, self._tables = connection, layout, layout.tables
        # The first gate to run makes the tables; until then there is nothing to show.
        self._exists = layout.has(self._tables.runs)
        self._runs, self._findings, self._rules = (
            layout.current(table)
            for table in (self._tables.runs, self._tables.findings, self._tables.rules)
        )

    def monitors(self, **where: object) -> list[str]:
        """The monitors that have a run with these column values."""
        if not self._exists:
            return []
        query = sa.select(self._runs.c.monitor).filter_by(**where).distinct()
        return list(self._connection.scalars(query))

    def runs(self, **where: object) -> Sequence[Row]:
        return self._all(self._runs.select().filter_by(**where)) if self._exists else []

    def latest_runs(self, **where: object) -> Sequence[Row]:
        """Of the runs with these column values, each monitor's latest."""
        if not self._exists:
            return []
        runs = self._runs
        keys = sa.select(runs.c.run_key, runs.c.monitor).filter_by(**where)
        latest = _first(keys, 1, runs.c.monitor, runs.c.started_at.desc()).order_by(None).subquery()
        query = runs.select().where(runs.c.run_key.in_(sa.select(latest.c.run_key)))
        return self._all(query.order_by(runs.c.monitor))

    def recent_runs(self, count: int) -> Sequence[Row]:
        """The verdicts of each monitor's last runs, the latest first."""
        runs = self._runs.c
        query = sa.select(runs.run_key, runs.monitor, runs.status, runs.started_at)
        recent = _first(query, count, runs.monitor, runs.started_at.desc())
        return self._all(recent) if self._exists else []

    def dags_of_monitors(self) -> Sequence[Row]:
        """Each monitor with each DAG that has run it, the latest first."""
        runs = self._runs.c
        query = sa.select(runs.monitor, runs.dag_id).where(runs.dag_id.is_not(None))
        query = query.group_by(runs.monitor, runs.dag_id)
        return (
            self._all(query.order_by(sa.func.max(runs.started_at).desc())) if self._exists else []
        )

    def latest_revision(self, monitor: str) -> int:
        query = sa.select(self._tables.monitors.c.revision).filter_by(monitor=monitor)
        return max(self._connection.scalars(query), default=0)

    def decisions(self, monitor: str) -> list[Decision]:
        if not self._layout.has(self._tables.decisions):
            return []
        return read_decisions(self._connection, self._tables.decisions, monitor)

    def runs_around(self, run: Row, count: int) -> list[Row]:
        """The monitor's runs up to `run` and a few after it, oldest first."""
        runs = self._runs
        same, time = runs.select().filter_by(monitor=run.monitor), runs.c.started_at
        after = self._all(same.where(time > run.started_at).order_by(time).limit(count // 3))
        before = same.where(time <= run.started_at).order_by(time.desc()).limit(count - len(after))
        return [*reversed(self._all(before)), *after]

    def findings(self, run: Row, number: int | None) -> Page:
        findings = self._findings
        query = findings.select().filter_by(run_key=run.run_key).order_by(findings.c.finding)
        return self._page(query, number, size=5)

    def reasons(self, run_keys: Collection[str]) -> dict[str, str]:
        """By run key, the message of the gravest finding."""
        finding = self._findings.c
        query = sa.select(finding.run_key, finding.message).filter_by(finding=1)
        rows = self._all(query.where(finding.run_key.in_(run_keys))) if run_keys else ()
        return {row.run_key: row.message for row in rows}

    def metrics(self, run: Row, rule_ids: Collection[str]) -> Sequence[Row]:
        """What these rules measured in the run's loads and in earlier ones, oldest first."""
        metrics = self._layout.current(self._tables.metrics)
        if not (rule_ids and self._layout.has(self._tables.metrics)):
            return []
        query = metrics.select().filter_by(monitor=run.monitor, run_key=run.run_key)
        return self._all(query.where(metrics.c.rule_id.in_(rule_ids)).order_by(metrics.c.seq))

    def open_incidents(self) -> dict[str, dict[str, Any]]:
        return open_incidents(self._connection, self._layout)

    def incident_of(self, run: Row) -> Row | None:
        """The incident that the run opened, prolonged or closed."""
        incidents = self._tables.incidents
        if not self._layout.has(incidents):
            return None
        has_begun = incidents.c.opened_at <= run.finished_at
        lasts = incidents.c.closed_at.is_(None) | (incidents.c.closed_at >= run.finished_at)
        query = incidents.select().filter_by(monitor=run.monitor).where(has_begun, lasts)
        return next(iter(self._all(query)), None)

    def failing_rows(self, run: Row) -> int:
        """The blamed rows, less those that are only warned about."""
        query = sa.select(sa.func.sum(self._findings.c.blamed_rows))
        return int(
            self._connection.scalar(query.filter_by(run_key=run.run_key, severity="fail")) or 0
        )

    def pairs(self, run: Row, findings: Page, each: int) -> Sequence[Row]:
        """The first sampled pairs of each of these findings."""
        if not findings.rows:
            return []
        pairs = self._tables.violations
        shown = pairs.c.finding.between(findings.rows[0].finding, findings.rows[-1].finding)
        query = pairs.select().filter_by(run_key=run.run_key).where(shown)
        return self._all(_first(query, each, pairs.c.finding, pairs.c.seq))

    def broken_rules(self, run: Row, number: int | None) -> Page:
        audit = self._tables.audit
        query = audit.select().filter_by(run_key=run.run_key).where(audit.c.event.in_(BROKEN))
        blamed = sa.func.coalesce(audit.c.blamed_rows, 0)
        query = query.order_by(_rank(audit.c.tier), blamed.desc(), audit.c.seq)
        return self._page(query, number, size=10)

    def repairs(self, run: Row, broken: Page) -> Sequence[Row]:
        audit = self._tables.audit
        query = audit.select().filter_by(run_key=run.run_key, event="repaired")
        if broken.number is not None:
            query = query.where(audit.c.parent_rule_id.in_([row.rule_id for row in broken.rows]))
        return self._all(query.order_by(_rank(audit.c.tier), audit.c.seq)) if broken.rows else []

    def other_events(self, run: Row, number: int | None) -> Page:
        """What the other sections leave out. Discoveries show as the current rules."""
        audit = self._tables.audit
        query = audit.select().filter_by(run_key=run.run_key)
        query = query.where(audit.c.event.not_in((*BROKEN, "repaired", "discovered")))
        return self._page(query.order_by(audit.c.seq), number, size=10)

    def tier_counts(self, monitor: str) -> dict[str, int]:
        rules = self._rules
        query = sa.select(rules.c.tier, sa.func.count().label("rules")).filter_by(monitor=monitor)
        counts = self._connection.execute(query.group_by(rules.c.tier))
        return dict.fromkeys(TIERS, 0) | {row.tier: row.rules for row in counts}

    def rules(self, monitor: str, tier: str, words: Sequence[str], number: int | None) -> Page:
        """The current rules that contain every word: by column, then the candidates by length."""
        rules = self._rules
        query = rules.select().filter_by(monitor=monitor, **({"tier": tier} if tier else {}))
        searched = (rules.c.rule, rules.c.description, rules.c.name, rules.c.rule_id)
        for word in words:
            query = query.where(sa.or_(*(c.icontains(word, autoescape=True) for c in searched)))
        first = self._all(query.where(rules.c.tier != "candidate"))
        rows = sorted(first, key=lambda row: place(row._mapping))
        # Candidates come in thousands, so the database pages those.
        rest = query.where(rules.c.tier == "candidate")
        rest = rest.order_by(sa.func.length(rules.c.rule), rules.c.rule_id)
        if number is None:
            rows += self._all(rest)
            return Page(rows, len(rows), None)
        total = len(first) + self._count(rest)
        number = _nearest_page(number, total, PAGE_SIZE)
        start = (number - 1) * PAGE_SIZE
        rows = rows[start : start + PAGE_SIZE]
        if room := PAGE_SIZE - len(rows):
            rows += self._all(rest.limit(room).offset(max(start - len(first), 0)))
        return Page(rows, total, number)

    def rules_by_id(self, monitor: str, rule_ids: Collection[str]) -> dict[str, Row]:
        """Those that are in force."""
        query = self._rules.select().filter_by(monitor=monitor)
        rows = self._all(query.where(self._rules.c.rule_id.in_(rule_ids))) if rule_ids else ()
        return {row.rule_id: row for row in rows}

    def _page(self, query: sa.Select[Any], number: int | None, size: int = PAGE_SIZE) -> Page:
        if number is None:
            rows = self._all(query)
            return Page(rows, len(rows), None, size)
        total = self._count(query)
        number = _nearest_page(number, total, size)
        rows = self._all(query.limit(size).offset((number - 1) * size)) if total else []
        return Page(rows, total, number, size)

    def _count(self, query: sa.Select[Any]) -> int:
        counted = sa.select(sa.func.count()).select_from(query.order_by(None).subquery())
        return self._connection.scalar(counted) or 0

    def _all(self, query: sa.Select[Any]) -> Sequence[Row]:
        return self._connection.execute(query).all()


def _nearest_page(number: int, total: int, size: int) -> int:
    return max(1, min(number, -(-total // size)))


def _rank(tier: sa.ColumnElement[Any]) -> sa.ColumnElement[int]:
    return sa.case({name: rank for rank, name in enumerate(TIERS)}, value=tier, else_=len(TIERS))


def _first(query: sa.Select[Any], count: int, group: Any, order: Any) -> sa.Select[Any]:
    """The first `count` rows of each group."""
    number = sa.func.row_number().over(partition_by=group, order_by=order)
    placed = query.add_columns(number.label("place")).subquery()
    first = sa.select(placed).where(placed.c.place <= count)
    return first.order_by(placed.c[group.name], placed.c.place)
