"""Everything that the page on one check shows."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from evidc_airflow.core.rules import TIERS
from evidc_airflow.report.chart import Chart, draw
from evidc_airflow.report.reader import Page, Reader, Row
from evidc_airflow.report.shares import Point, points_of
from evidc_airflow.warehouse.decisions import Decision, Subject, waiting

CHARTED_RUNS = 60
ROWS_PER_FINDING = 100
MAX_SEARCH_LENGTH = 200
LISTS = ("findings", "broken", "events", "rules")


@dataclass(frozen=True)
class BlamedRow:
    key: str
    other_key: str | None
    cells: dict[str, Any]
    other_cells: dict[str, Any]


@dataclass(frozen=True)
class Trend:
    """What a finding's first rule measured, load by load."""

    kind: str | None
    points: list[Point]
    chosen: int
    """The place of the finding's load."""


@dataclass(frozen=True)
class View:
    run: Row
    summary: dict[str, Any]
    later_run: Row | None
    """The monitor's latest run, unless that is `run`."""
    chart: Chart
    findings: Page
    failing_rows: int
    blamed: dict[int, list[BlamedRow]]
    trends: dict[int, Trend]
    """By finding, like `blamed`."""
    incident: Row | None
    broken: Page
    repairs: dict[str, list[Row]]
    events: Page
    tiers: dict[str, int]
    rules: Page
    in_force: dict[str, Row]
    """By id, the findings' rules as they stand now."""
    decisions: list[Decision]
    """The monitor's, oldest first."""
    waiting: dict[Subject, Decision]
    is_open: bool
    """The run failed, and no later one has let its rows in."""
    query: dict[str, str] | None
    """What the reader chose: search, tier and pages. None in a file, which has no server."""

    def url(self, **choices: object) -> str:
        return "?" + urlencode({"check": self.run.run_key, **(self.query or {}), **choices})

    def url_of(self, run_key: str) -> str:
        kept = {name: value for name, value in (self.query or {}).items() if name == "from"}
        return "?" + urlencode({"check": run_key, **kept})

    def will_be(self, flag: str, rule: Row) -> bool:
        """Whether the rule is muted, or pinned, once the waiting decisions are carried out."""
        decision = self.waiting.get((flag, rule.rule_id))
        return decision.value if decision else bool(getattr(rule, flag))

    @property
    def accept(self) -> Decision | None:
        """The decision that let this run's rows in, or is waiting to."""
        for decision in self.decisions:
            is_about = self.run.run_key in (decision.run_key, decision.settled_run_key)
            if is_about and decision.action.startswith("accept") and decision.outcome == "applied":
                return decision
        last = self.waiting.get(("accepted", self.run.run_key))
        return last if last and last.value and self.is_open else None


def build_view(reader: Reader, run: Row, query: Mapping[str, str] | None) -> View:
    chosen = _choices(query or {})
    pages = {name: None if query is None else int(chosen.get(name, 1)) for name in LISTS}
    latest = reader.latest_runs(monitor=run.monitor)[0]
    findings = reader.findings(run, pages["findings"])
    broken = reader.broken_rules(run, pages["broken"])
    repairs = defaultdict(list)
    for repair in reader.repairs(run, broken):
        repairs[repair.parent_rule_id].append(repair)
    decisions = reader.decisions(run.monitor)
    named = {rule["rule_id"] for row in findings.rows for rule in stored_json(row.rules, [])}
    in_force = reader.rules_by_id(run.monitor, named)
    metrics = reader.metrics(run, {finding.rule_id for finding in findings.rows})
    words = chosen.get("search", "").split()
    return View(
        run=run,
        summary=stored_json(run.summary, {}),
        later_run=None if latest.run_key == run.run_key else latest,
        chart=draw(reader.runs_around(run, CHARTED_RUNS)),
        findings=findings,
        failing_rows=reader.failing_rows(run),
        blamed=_blamed_rows(reader.pairs(run, findings, ROWS_PER_FINDING)),
        trends={
            finding.finding: trend
            for finding in findings.rows
            if (trend := _trend(finding, metrics, in_force.get(finding.rule_id)))
        },
        incident=reader.incident_of(run),
        broken=broken,
        repairs=repairs,
        events=reader.other_events(run, pages["events"]),
        tiers=reader.tier_counts(run.monitor),
        rules=reader.rules(run.monitor, chosen.get("tier", ""), words, pages["rules"]),
        in_force=in_force,
        decisions=decisions,
        waiting=waiting(decisions),
        is_open=run.status == "failed" and reader.latest_revision(run.monitor) == run.revision,
        query=None if query is None else chosen,
    )


def _choices(query: Mapping[str, str]) -> dict[str, str]:
    """The sensible part of a query string. A mangled link still opens the page."""
    chosen = {name: query[name][:9] for name in LISTS if query.get(name, "").isdecimal()}
    if query.get("tier") in TIERS:
        chosen["tier"] = query["tier"]
    if query.get("from") == "overview":
        chosen["from"] = "overview"
    if search := query.get("search", "").strip():
        chosen["search"] = search[:MAX_SEARCH_LENGTH]
    return chosen


_KINDS = {"rows": "volume", "number": "number"}
"""What `amount` calls the units of `evidc_metrics`."""


def _trend(finding: Row, metrics: Sequence[Row], rule: Row | None) -> Trend | None:
    kind = rule.kind if rule else None if finding.blamed_rows else "volume"
    points = [
        Point(row.observed, row.upper_limit, row.lower_limit, row.expected, row.load_label)
        for row in metrics
        if (row.metric, row.segment) == (finding.metric, finding.segment)
        and row.rule_id == finding.rule_id
        and row.observed is not None
    ]
    kind = next((_KINDS.get(row.unit) for row in metrics if row.metric == finding.metric), kind)
    if not points and finding.share is not None:  # a run from before evidc_metrics
        limit = finding.limit_share
        limits = (None, limit) if finding.share < (limit or 0) else (limit, None)
        past = stored_json(rule.shares, []) if rule else []
        points = [*points_of(past), Point(finding.share, *limits)]
    own = (place for place, point in enumerate(points) if point.label == finding.load_label)
    return Trend(kind, points, max(own, default=len(points) - 1)) if points else None


def _blamed_rows(pairs: Sequence[Row]) -> dict[int, list[BlamedRow]]:
    by_finding: dict[int, dict[str, BlamedRow]] = defaultdict(dict)
    for pair in pairs:
        cells = (stored_json(pair.row_values, {}), stored_json(pair.other_row_values, {}))
        row = BlamedRow(pair.row_key, pair.other_row_key, *cells)
        by_finding[pair.finding].setdefault(row.key, row)
    return {finding: list(rows.values()) for finding, rows in by_finding.items()}


def stored_json(text: str | None, default: Any) -> Any:
    """The value in a JSON column, which is NULL if unused and cut if too long."""
    try:
        return json.loads(text or "") or default
    except ValueError:
        return default
