"""Blamed rows, grouped so that one fault reads as one finding, with a bounded sample of pairs."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.review.blame import NOBODY, Guilt
from evidc_airflow.core.review.load import Batches
from evidc_airflow.core.review.outcome import Finding, Pair, Row
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tables.hashing import fingerprints

_AGREEMENT = 0.75
"""The share of a row's broken rules that must name a column for it to be the suspect."""


def findings(
    guilt: Mapping[Rule, Guilt],
    failing: Collection[Rule],
    delta: pa.Table,
    history: Batches,
    max_samples: int,
) -> list[Finding]:
    """`guilt` lists the most telling rule first."""
    if not guilt:
        return []
    rules = sorted(guilt, key=lambda rule: rule not in failing)
    # One line for each rule and row that breaks it, in the order of the rules.
    rule_of = np.repeat(np.arange(len(rules)), [len(guilt[rule].rows) for rule in rules])
    partner_of = np.concatenate([guilt[rule].partners for rule in rules])
    blamed, first, row_of = np.unique(
        np.concatenate([guilt[rule].rows for rule in rules]), return_index=True, return_inverse=True
    )

    columns, suspect = _suspects(rules, guilt, blamed)
    lead = rule_of[first]
    warns = np.array([rule not in failing for rule in rules])[lead]
    cause = np.where(suspect >= 0, suspect, len(columns) + lead)
    _, example, finding_of, sizes = np.unique(
        2 * cause + warns, return_index=True, return_inverse=True, return_counts=True
    )

    # Each row's first pair comes before any row's second, and the findings take turns.
    chosen = np.lexsort((_turns(finding_of)[row_of], _turns(row_of)))[:max_samples]
    values = _rows_at(np.append(blamed[row_of[chosen]], partner_of[chosen]), delta, history)
    pairs = defaultdict(list)
    for line in chosen:
        row, other = values[blamed[row_of[line]]], values.get(partner_of[line])
        pairs[finding_of[row_of[line]]].append(Pair(rules[rule_of[line]], row, other))
    named = defaultdict(list)
    for both in np.unique(finding_of[row_of] * len(rules) + rule_of).tolist():
        named[both // len(rules)].append(rules[both % len(rules)])

    hashes = fingerprints(delta.take(blamed))
    return [
        Finding(
            rules=tuple(named[number]),
            column=columns[suspect[example[number]]] if suspect[example[number]] >= 0 else None,
            blamed_rows=int(sizes[number]),
            severity="warn" if warns[example[number]] else "fail",
            pairs=tuple(pairs[number]),
            fingerprints=hashes[finding_of == number],
        )
        for number in np.lexsort((-sizes, warns[example])).tolist()
    ]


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
    return columns, np.where(best >> 32 >= _AGREEMENT * broken, suspect, -1)


def _turns(groups: Array) -> Array:
    """For each item, how many of its group came before it."""
    order = np.argsort(groups, kind="stable")
    turns = np.empty(len(groups), np.int64)
    turns[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return turns


def _rows_at(positions: Array, delta: pa.Table, history: Batches) -> dict[int, Row]:
    wanted, start = np.unique(positions[positions != NOBODY]), 0
    rows: dict[int, Row] = {}

    def take(table: pa.Table) -> None:
        nonlocal start
        here = wanted[(wanted >= start) & (wanted < start + table.num_rows)]
        if len(here):
            rows.update(zip(here.tolist(), table.take(here - start).to_pylist(), strict=True))
        start += table.num_rows

    take(delta)
    if len(rows) < len(wanted):
        for chunk in history():
            take(chunk)
    return rows
