"""Which broken rules matter, whether they fail the load, and what becomes of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.review.blame import Guilt, blame, waivable
from evidc_airflow.core.review.editor import RuleSetEditor
from evidc_airflow.core.review.findings import findings
from evidc_airflow.core.review.load import Load
from evidc_airflow.core.review.orders import Orders
from evidc_airflow.core.review.outcome import Finding, Status
from evidc_airflow.core.review.rule_set import Entry
from evidc_airflow.core.review.trust import is_unremarkable
from evidc_airflow.core.rules import TIERS, Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings

_GATING = {
    "any": TIERS,
    "trusted": ("declared", "trusted"),
    "declared": ("declared",),
    "never": (),
}


@dataclass(frozen=True)
class Verdict:
    status: Status
    findings: list[Finding]
    broken: list[Rule]


def decide(
    editor: RuleSetEditor,
    load: Load,
    broken: Collection[Rule],
    unsure: Collection[Rule],
    settings: Settings,
    orders: Orders,
) -> Verdict:
    """`broken` are the rules that the search found broken, `unsure` those it could not check."""
    entries = editor.entries
    heard = ("declared", "trusted", *_GATING[settings.fail_on])

    def is_heard(rule: Rule) -> bool:
        return entries[rule].tier in heard and not entries[rule].muted

    rules = sorted({*filter(is_heard, broken), *unsure}, key=lambda r: _weight(entries[r]))
    new = _in_order(load.delta, settings) if rules else EncodedRows(load.delta)
    waived = {rule: editor.waivers.get(rule.id, ()) for rule in rules if not rule.is_on_one_row}
    history = load.partners(waived) if waived and load.delta.num_rows else list
    guilt = blame(rules, new, history, editor.waivers)
    loud = [
        rule
        for rule, found in guilt.items()
        if is_heard(rule)
        and (
            settings.fail_on == "any"
            or not is_unremarkable(entries[rule], len(found.rows), load.delta.num_rows, load.rows)
        )
    ]
    # A silent rule must not take the blame off another row.
    told = guilt if len(loud) == len(guilt) else blame(loud, new, history, editor.waivers)

    gating = _GATING[settings.fail_on]
    failing = {r for r in told if entries[r].tier in gating and entries[r].severity == "fail"}
    rows = len(np.unique(np.concatenate([[], *(told[rule].rows for rule in failing)])))
    allowed = settings.tolerance * (load.delta.num_rows if settings.tolerance < 1 else 1)
    tolerated = rows <= allowed + 1e-9
    status: Status = "passed" if tolerated else "accepted" if orders.accept else "failed"

    all_broken = sorted({*broken, *guilt}, key=lambda rule: _weight(entries[rule]))
    keeping = set(told) if orders.accept == "keep" else failing if tolerated else set()
    for rule in all_broken:
        count = len(told[rule].rows) if rule in told else None
        entry = entries[rule]
        if status == "failed" and entry.tier == "declared":
            editor.note("invalidated", rule, blamed_rows=count)
            editor.keep(rule, ())
        elif entry.tier == "declared" or rule in keeping or (entry.kept and entry.muted):
            found = told.get(rule) or guilt.get(rule)
            editor.keep(rule, waivable(rule, new, found) if found else ())
            editor.note("kept", rule, blamed_rows=count)
        else:
            editor.refuted.update([entry.role] if entry.role else [])
            editor.remove("invalidated", rule, blamed_rows=count)

    told_as = findings(told, failing, new.table, history, settings.max_samples)
    return Verdict(status, _warnings(told_as) if tolerated else told_as, all_broken)


def excuse_history(
    editor: RuleSetEditor, load: Load, rules: Sequence[Rule], with_delta: bool, settings: Settings
) -> list[Finding]:
    """Report newly declared rules that old rows break. From now on they gate new rows only."""
    reported: list[Finding] = []
    room = settings.max_samples // max(len(rules), 1) // (1 if with_delta else 2)
    for rule in rules:
        offenders = _in_order(load.offenders(rule, with_delta), settings)
        guilt: Mapping[Rule, Guilt] = blame([rule], offenders, list, {})
        if guilt:
            editor.keep(rule, waivable(rule, offenders, guilt[rule]))
            editor.note("preexisting", rule, blamed_rows=len(guilt[rule].rows))
            reported += findings(guilt, (), offenders.table, list, room)
    return reported


def _in_order(rows: pa.Table, settings: Settings) -> EncodedRows:
    """A tie is blamed on the later row, and that must not depend on how an engine reads."""
    names = dict.fromkeys(filter(None, (settings.cursor, *settings.key)))
    return EncodedRows(
        rows.sort_by([(pc.field(name), "ascending") for name in names]) if names else rows
    )


def _weight(entry: Entry) -> tuple[int, bool, int, float, str]:
    """The most telling rule sorts first."""
    tier = TIERS.index(entry.tier)
    length = len(entry.rule.predicates)
    return tier, entry.role != "no_duplicates", length, -(entry.score or 0), entry.rule.id


def _warnings(told: list[Finding]) -> list[Finding]:
    return [replace(finding, severity="warn") for finding in told]
