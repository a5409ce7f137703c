"""Blamed rows, grouped so that one fault reads as one finding, with a bounded sample of pairs."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.checks import Segment
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import NOBODY, Guilt, rows_at
from evidc_airflow.core.judge.explaining import Cause
from evidc_airflow.core.judge.measured.judging import shown
from evidc_airflow.core.judge.outcome import Finding, Pair
from evidc_airflow.core.load import Batches
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tables.hashing import fingerprints
from evidc_airflow.core.tuning import MOST, STRONG


def findings(
    guilt: Mapping[Rule, Guilt],
    failing: Collection[Rule],
    delta: pa.Table,
    history: Batches,
    max_samples: int,
    faults: Sequence[Cause] = (),
    declared: Collection[Rule] = (),
    name: Callable[[Segment], str] = str,
) -> list[Finding]:
    """`guilt` lists the most telling rule first."""
    found = _of_rows(guilt, failing, delta, history, max_samples, faults, declared) if guilt else {}
    for number, fault in enumerate(faults):
        lead, severity = fault.lead, "fail" if fault.fails else "warn"
        _, metric, segment = lead.subject
        finding = found.get(-1 - number) or Finding((), None, 0, "warn", ())
        rules = dict.fromkeys([*(number.rule for number in fault.numbers), *finding.rules])
        found[-1 - number] = replace(
            finding,
            rules=tuple(sorted(rules, key=lambda r: r not in declared or r not in failing)),
            column=fault.suspect,
            severity=severity,  # type: ignore[arg-type]
            figures=fault.words(name),
            share=shown(metric, lead.observed),
            limit=shown(metric, lead.upper if lead.is_high else lead.lower),
            load_label=lead.label,
            segment=segment and name(segment),
            metric=metric.name,
        )
    return sorted(found.values(), key=lambda f: (f.severity == "warn", -f.blamed_rows))


def earlier_findings(wrong: Mapping[Rule, pa.Table], max_samples: int) -> list[Finding]:
    """For rows that were let in before, and that most rows contradict."""
    if not wrong:
        return []
    rows = pa.concat_tables(wrong.values())
    _, firsts, places = np.unique(fingerprints(rows), return_index=True, return_inverse=True)
    parts = np.split(places, np.cumsum([len(table) for table in wrong.values()])[:-1])
    guilt = {rule: Guilt.alone(np.unique(part)) for rule, part in zip(wrong, parts, strict=True)}
    found = findings(guilt, (), rows.take(firsts), list, max_samples)
    return [replace(finding, is_earlier=True) for finding in found]


def _of_rows(
    guilt: Mapping[Rule, Guilt],
    failing: Collection[Rule],
    delta: pa.Table,
    history: Batches,
    max_samples: int,
    faults: Sequence[Cause],
    declared: Collection[Rule],
) -> dict[int, Finding]:
    """By cause, which for the rows of a fault is -1 less the fault's place."""
    rules = sorted(guilt, key=lambda rule: rule not in failing)
    # One line for each rule and row that breaks it, in the order of the rules.
    rule_of = np.repeat(np.arange(len(rules)), [len(guilt[rule].rows) for rule in rules])
    partner_of = np.concatenate([guilt[rule].partners for rule in rules])
    blamed, first, row_of = np.unique(
        np.concatenate([guilt[rule].rows for rule in rules]), return_index=True, return_inverse=True
    )

    lead, (columns, suspect) = rule_of[first], _suspects(rules, guilt, blamed)
    for place, rule in enumerate(rules):
        if rule in declared and len(rule.columns) == 1:  # It leaves no doubt.
            suspect[(lead == place) & (suspect < 0)] = columns.index(rule.columns[0])
    warns = np.array([rule not in failing for rule in rules])[lead]
    cause = 2 * np.where(suspect >= 0, suspect, len(columns) + lead) + warns
    # A broken rule that the user wrote is news of its own, unless the fault's columns explain it.
    written = [rule in declared and rule in failing for rule in rules]
    claims = []
    for fault in faults:
        is_apart = [
            w and not fault.columns >= set(r.columns) for r, w in zip(rules, written, strict=True)
        ]
        by_rule = np.array([not fault.columns.isdisjoint(rule.columns) for rule in rules])[lead]
        by_column = np.array([*(column in fault.columns for column in columns), False])[suspect]
        # Where a fault has much of the load, it is what breaks any rule on its columns.
        reach = len(fault.rows) / fault.lead.trials if len(fault.rows) else 1
        by_rule &= reach > np.where(suspect < 0, 1 - STRONG, 1 / 2)
        is_own = np.isin(blamed, fault.rows) & (warns | fault.fails)
        is_near = (by_column | by_rule) & (warns != fault.fails)
        is_free = ~np.array(is_apart)[lead]
        claims.append((is_own & is_free, is_near & is_free))
    for number, (_, is_near) in reversed(list(enumerate(claims))):
        cause[is_near] = -1 - number
    # The smaller fault gets the rows that two have, so that each has some to show.
    for number in sorted(range(len(faults)), key=lambda n: (faults[n].fails, -claims[n][0].sum())):
        cause[claims[number][0]] = -1 - number
    causes, example, finding_of, sizes = np.unique(cause, True, True, True)

    # Each row's first pair comes before any row's second, and the findings take turns.
    chosen = np.lexsort((_turns(finding_of)[row_of], _turns(row_of)))[:max_samples]
    needed = np.setdiff1d(np.append(blamed[row_of[chosen]], partner_of[chosen]), [NOBODY])
    values = dict(zip(needed.tolist(), rows_at(needed, delta, history).to_pylist(), strict=True))
    pairs = defaultdict(list)
    for line in chosen:
        row, other = values[blamed[row_of[line]]], values.get(partner_of[line])
        pairs[finding_of[row_of[line]]].append(Pair(rules[rule_of[line]], row, other))
    named = defaultdict(list)
    for both in np.unique(finding_of[row_of] * len(rules) + rule_of).tolist():
        named[both // len(rules)].append(rules[both % len(rules)])

    hashes = fingerprints(delta.take(blamed))
    return {
        key: Finding(
            rules=tuple(named[number]),
            column=columns[suspect[example[number]]] if suspect[example[number]] >= 0 else None,
            blamed_rows=int(sizes[number]),
            severity="warn" if warns[example[number]] else "fail",
            pairs=tuple(pairs[number]),
            fingerprints=hashes[finding_of == number],
            rows=delta.take(blamed[finding_of == number]),
            places=blamed[finding_of == number],
        )
        for number, key in enumerate(causes.tolist())
    }


def _suspects(
    rules: list[Rule], guilt: Mapping[Rule, Guilt], blamed: Array
) -> tuple[list[str], Array]:
    """For each blamed row the column that most of its broken rules name, or -1.

    In a tie the dependent column wins: a broken `zip -> city` alone points at the city.
    """
    columns = sorted({column for rule in rules for column in rule.columns})
    places = {rule: np.searchsorted(blamed, guilt[rule].rows) for rule in rules}
    broken = np.bincount(np.concatenate(list(places.values())))
    best, suspect = np.zeros(len(blamed), np.int64), np.full(len(blamed), -1)
    for number, column in enumerate(columns):
        votes = np.zeros(len(blamed), np.int64)
        for rule in rules:
            if column in rule.columns:
                dependent = any(
                    p.operator != "=" and any(cell.column == column for cell in p.cells)
                    for p in rule.predicates
                )
                votes[places[rule]] += (1 << 32) + dependent
        suspect = np.where(votes > best, number, np.where(votes == best, -1, suspect))
        best = np.maximum(best, votes)
    return columns, np.where(best >> 32 >= MOST * broken, suspect, -1)


def _turns(groups: Array) -> Array:
    """For each item, how many of its group came before it."""
    order = np.argsort(groups, kind="stable")
    turns = np.empty(len(groups), np.int64)
    turns[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return turns
