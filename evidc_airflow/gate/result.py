"""What a run hands back. All of it is plain JSON, and small enough for XCom."""

from dataclasses import dataclass
from typing import TypedDict


class Summary(TypedDict):
    status: str
    """`baseline`, `passed`, `failed` or `accepted`."""
    monitor: str
    table: str
    run_key: str
    revision: int
    """The monitor's revision after the run. A failed run leaves it as it was."""
    engine: str
    delta_rows: int
    late_rows: int
    """The part of `delta_rows` that the cursor, filter or staging table did not name."""
    table_rows: int
    rows_read: int
    """The table's rows that came to the worker."""
    learned: bool
    """False while the table is too small for a baseline."""
    rules: int
    """Rules in force after the run."""
    trusted_rules: int
    declared_rules: int
    invalidated: int
    repaired: int
    blamed_rows: int
    findings: int
    covered_columns: int
    uncovered_columns: list[str]
    """Those that no gating rule names."""
    warnings: list[str]
    pruned_share: float
    seconds: float


class BrokenRule(TypedDict):
    rule_id: str
    rule: str
    description: str
    tier: str | None
    name: str | None


class FindingReport(TypedDict):
    message: str
    severity: str
    """`fail` if these rows fail the gate, or would have without an accept; otherwise `warn`."""
    column: str | None
    blamed_rows: int
    keys: list[str]
    """The keys of the first few blamed rows."""
    rules: list[BrokenRule]
    """The first few broken rules, the most telling first."""
    rule_count: int


@dataclass(frozen=True)
class Result:
    summary: Summary
    findings: tuple[FindingReport, ...] = ()
    """The gravest findings; the audit tables have them all."""
    assertions: tuple[tuple[BrokenRule, bool], ...] = ()
    """Declared and trusted rules with whether each held, broken ones first; bounded."""

    @property
    def failed(self) -> bool:
        return self.summary["status"] == "failed"
