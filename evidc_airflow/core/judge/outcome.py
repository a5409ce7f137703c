"""What a review concludes."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.rule_set import RuleSet
from evidc_airflow.core.rules import Rule, Tier

Status = Literal["baseline", "passed", "failed", "accepted"]
Row = dict[str, Any]


@dataclass(frozen=True)
class Event:
    """One change to the rule set. Only `invalidated` and `dropped` take a rule out of force."""

    event: str
    description: str
    rule: Rule | None = None
    tier: Tier | None = None
    parent: Rule | None = None
    score: float | None = None
    blamed_rows: int | None = None


@dataclass(frozen=True)
class Pair:
    """A blamed row, and a row that it conflicts with (none, for a rule on one row)."""

    rule: Rule
    row: Row
    other: Row | None


@dataclass(frozen=True)
class Finding:
    """Blamed rows that share one explanation. A row belongs to one finding only."""

    rules: tuple[Rule, ...]
    """The rules these rows break, the most telling first."""
    column: str | None
    """The suspect column, where the rules agree on one."""
    blamed_rows: int
    severity: Literal["fail", "warn"]
    """`fail` if these rows fail the gate, or would have without an accept."""
    pairs: tuple[Pair, ...]
    """This finding's part of the run's bounded sample."""
    fingerprints: Array = field(
        default_factory=lambda: np.empty(0, np.uint64), compare=False, repr=False
    )
    """Of every blamed row. An accept made in the tab covers these rows and no others."""
    figures: str | None = None
    """What is wrong, in words, where the rules and the count of rows do not say it."""
    share: float | None = None
    limit: float | None = None
    """What the load showed for the first rule, and what was allowed."""
    is_earlier: bool = False
    """Whether the rows are not the load's."""
    rows: pa.Table | None = field(default=None, compare=False, repr=False)
    """Every blamed row, with the columns that were read. None if no row is blamed."""
    places: Array | None = field(default=None, compare=False, repr=False)
    """Where they are among the rows that were judged."""
    load_label: str | None = None
    segment: str | None = None
    metric: str | None = None


@dataclass(frozen=True)
class MetricValue:
    """What a gating check measured in one load, and what it was held to."""

    rule: Rule
    metric: str
    unit: Literal["share", "rows", "number"]
    load_label: str | None
    segment: str | None
    observed: float
    expected: float | None
    lower_limit: float | None
    upper_limit: float | None
    is_history: bool = False
    """It is an earlier load's value of a number that failed."""


@dataclass(frozen=True)
class Outcome:
    status: Status
    rule_set: RuleSet
    """The rule set to keep. After a failure it is only a proposal, as are the events."""
    events: tuple[Event, ...] = ()
    findings: tuple[Finding, ...] = ()
    invalidated: int = 0
    repaired: int = 0
    work: dict[str, int | float] = field(default_factory=dict)
    """`pairs`, `pairs_compared`, `pruned_share` and `evidence`: what the trie saved."""
    covered: tuple[str, ...] = ()
    uncovered: tuple[str, ...] = ()
    """The columns that a gating rule names after this run, and the others."""
    warnings: tuple[str, ...] = ()
    metrics: tuple[MetricValue, ...] = ()
    unbounded_rows: Array | None = field(default=None, compare=False, repr=False)
    """The fingerprints of a failed load that no cursor value sets apart from the next."""

    @property
    def blamed_rows(self) -> int:
        return sum(finding.blamed_rows for finding in self.findings)
