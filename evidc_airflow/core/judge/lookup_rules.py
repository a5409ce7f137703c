"""Declared rules that the warehouse answers: `references` and `fresh`."""

from collections.abc import Iterable
from datetime import timedelta

import numpy as np
import pyarrow as pa

from evidc_airflow.core.checks.lookups import Lookups, required
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import Guilt
from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.findings import findings
from evidc_airflow.core.judge.outcome import Finding
from evidc_airflow.core.judge.rule_set import GATING, Entry
from evidc_airflow.core.load import SAMPLE_ROWS, Load
from evidc_airflow.core.rules import Freshness, Reference, Rule
from evidc_airflow.core.rules.words import duration
from evidc_airflow.core.settings import Settings


def unmatched_rows(
    entries: Iterable[Entry], rows: pa.Table, lookups: Lookups | None
) -> dict[Rule, Array]:
    """Even with no rows the other table is asked for, so that a rule that cannot run says so."""
    rules = [e.rule for e in entries if isinstance(e.rule, Reference) and not e.is_measured]
    found = {rule: np.flatnonzero(required(lookups, rule).unmatched(rule, rows)) for rule in rules}
    return {rule: places for rule, places in found.items() if len(places)}


def old_unmatched(
    editor: RuleSetEditor, load: Load, settings: Settings, lookups: Lookups | None
) -> list[Finding]:
    """A baseline only warns, and of a large table it looks at a sample."""
    if not any(isinstance(rule, Reference) for rule in editor.entries):
        return []
    rows = load.sample(SAMPLE_ROWS)
    found = unmatched_rows(editor.entries.values(), rows, lookups)
    for rule, places in found.items():
        editor.note("preexisting", rule, blamed_rows=len(places))
    guilt = {rule: Guilt.alone(places) for rule, places in found.items()}
    return findings(guilt, (), rows, list, settings.max_samples)


def stale_findings(
    entries: Iterable[Entry], settings: Settings, lookups: Lookups | None
) -> list[Finding]:
    found = []
    for entry in entries:
        if not isinstance(rule := entry.rule, Freshness) or entry.muted:
            continue
        if (age := required(lookups, rule).age(rule)) is None or age > rule.max_age:
            fails = entry.gates(GATING[settings.fail_on])
            severity, words = "fail" if fails else "warn", _staleness(rule, age)
            found.append(Finding((rule,), rule.columns[0], 0, severity, (), figures=words))  # type: ignore[arg-type]
    return found


def _staleness(rule: Freshness, age: timedelta | None) -> str:
    if age is None:
        return f"{rule.columns[0]} has no value, so the table is not fresh."
    return f"The newest value of {rule.columns[0]} is {duration(age)} old; the limit is {rule.age}."
