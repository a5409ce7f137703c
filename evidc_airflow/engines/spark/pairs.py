"""Questions about all pairs of rows: the baseline, and who breaks a newly declared rule.

Rows that must agree in a column meet in a shuffle on it. Where there is no such column, or one
value is too common, each slice of the table is broadcast to the slices before it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark import Broadcast

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.rules.predicate import EQUAL
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.discovery import discover_masks
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space, distinct
from evidc_airflow.core.search.trie import Trie, not_implied
from evidc_airflow.core.search.witnesses import Witnesses, record, recording
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.core.tables.values import nulls, plain
from evidc_airflow.engines.spark import jobs
from evidc_airflow.engines.spark.spread import Spread, Tables

_Result = TypeVar("_Result")


def discover(table: Spread, sample: pa.Table, space: Space, bound: int | None) -> Array:
    """The sample's rules, repaired until they hold on the table."""
    rules = discover_masks(Delta.of(space, sample).rows, bound)
    if len(sample) == table.rows or not len(rules):
        return rules
    run = Maintenance(Search(space, rules, Trie.of(rules), bound))
    verify(table, sample, run, space.blank())
    return distinct(run.rules)


def verify(table: Spread, sample: pa.Table, run: Maintenance, holding: Array) -> None:
    search = run.search.having(not_implied(run.rules, holding))
    space, rules, table = search.space, search.rules, _narrowed(table, search.space.columns)
    spreads = np.array([_spreads(table, sample, [column]) for column in space.columns])
    evidence: list[Array] = []
    while len(rules):
        # A repair keeps its parent's equalities, so the same shuffle verifies it too.
        equal = (rules == EQUAL) & spreads
        place = int(equal.sum(axis=0).argmax())
        same = [space.columns[place]] if equal.any() else []
        taken = equal[:, place] if same else np.ones(len(rules), np.bool_)
        with jobs.broadcast(table.spool.session, search.having(rules[taken])) as shared:
            within, across = partial(_evidence_within, shared), partial(_evidence_across, shared)
            for found, witnesses in _meet(table, same, within, across):
                evidence.append(found)
                record(witnesses)
        rules = rules[~taken]
        progress.report("Verifying rules", len(search.rules) - len(rules), len(search.rules))
    run.learn(distinct(space.stacked(evidence)))


def _evidence_within(search: Broadcast[Search], groups: Tables) -> tuple[Array, Witnesses]:
    run = Maintenance(search.value)
    with recording() as found:
        for group in groups:
            run.compare(Delta.of(run.search.space, group).rows, None)
    return run.evidence, Witnesses.joined(run.search.space, found)


def _evidence_across(
    search: Broadcast[Search], new: pa.Table, old: Tables
) -> tuple[Array, Witnesses]:
    with recording() as found:
        run = searched(search.value, new, old)
    return run.evidence, Witnesses.joined(run.search.space, found)


def searched(search: Search, new: pa.Table, old: Tables) -> Maintenance:
    """The search over the pairs of one new and one old row."""
    run = Maintenance(search)
    run.compare_tables(Delta.of(search.space, new), chunks(old, len(new)))
    return run


def offenders(table: Spread, sample: pa.Table, rule: Rule) -> pa.Table:
    narrow = _narrowed(table, rule.columns)
    within, across = partial(_offending_within, rule), partial(_offending_across, rule)
    if rule.is_on_one_row:
        ids = _union(narrow.each(within))
    else:
        same = [p.left.column for p in rule.predicates if p.is_plain and p.operator == "="]
        ids = _union(_meet(narrow, same if _spreads(narrow, sample, same) else [], within, across))
    if not len(ids):
        return table.schema.empty_table()
    with jobs.broadcast(table.spool.session, ids) as wanted:
        return table.changed(partial(_having_ids, wanted), len(ids)).fetch()


def _offending_within(rule: Rule, groups: Tables) -> Array:
    return _union([_ids(group)[EncodedRows(group).offending(rule)] for group in groups])


def _offending_across(rule: Rule, new: pa.Table, old: Tables) -> Array:
    ours, hit, found = EncodedRows(new), np.zeros(len(new), np.bool_), []
    for chunk in chunks(old, len(new)):
        if (conflicts := ours.against(rule, chunk).counts > 0).any():
            hit |= conflicts
            found.append(
                _ids(chunk)[
                    EncodedRows(chunk, new.schema).against(rule, new.filter(conflicts)).counts > 0
                ]
            )
    return _union([_ids(new)[hit], *found])


def _having_ids(wanted: Broadcast[Array], rows: pa.Table) -> pa.Table:
    if not len(rows):
        return rows
    ids, known = fingerprints(rows), wanted.value
    return rows.filter(known.take(np.searchsorted(known, ids), mode="clip") == ids)


def _meet(
    table: Spread,
    same: Sequence[str],
    within: Callable[[Tables], _Result],
    across: Callable[[pa.Table, Tables], _Result],
) -> Iterator[_Result]:
    """Show every pair that agrees in `same` to `within`, in one table, or to `across`."""
    if same:
        filled = table.changed(partial(_filled, same))
        yield from filled.each_group(partial(_hashes, same), table.groups, within)
        return
    count = table.slices
    yield from table.each_group(_ids, count, within)
    for number in range(1, count):
        new = table.changed(partial(_slices, number, number, count), table.rows // count).fetch()
        with jobs.broadcast(table.spool.session, jobs.pack(new)) as shared:
            earlier = table.changed(partial(_slices, 0, number - 1, count))
            yield from earlier.each(partial(_with_slice, across, shared))
        progress.report("Comparing slices of the table", number + 1, count)


def _with_slice(
    across: Callable[[pa.Table, Tables], _Result], new: Broadcast[bytes], old: Tables
) -> _Result:
    return across(jobs.unpack(new.value), old)


def _slices(first: int, last: int, count: int, rows: pa.Table) -> pa.Table:
    numbers = _ids(rows) % np.uint64(count)
    return rows.filter((numbers >= first) & (numbers <= last))


def _spreads(table: Spread, sample: pa.Table, same: Sequence[str]) -> bool:
    """Whether the most common value's rows are no more than one slice."""
    counts = np.unique(_hashes(same, _filled(same, sample)), return_counts=True)[1]
    return bool(same) and (counts.max(initial=1) - 1) * table.slices <= len(sample)


def _filled(same: Sequence[str], rows: pa.Table) -> pa.Table:
    """A NULL equals nothing."""
    missing = np.zeros(len(rows), np.bool_)
    for column in same:
        missing |= nulls(plain(rows.column(column)))
    return rows.filter(~missing) if missing.any() else rows


def _hashes(same: Sequence[str], rows: pa.Table) -> Array:
    return fingerprints(rows.select(same))


def _narrowed(table: Spread, columns: Sequence[str]) -> Spread:
    """These columns, then a hash of the whole row. Rows that share it are interchangeable."""
    return table.changed(
        lambda rows: rows.select(columns).append_column("", pa.array(fingerprints(rows)))
    )


def _ids(narrow: pa.Table) -> Array:
    return np.asarray(narrow.column(narrow.num_columns - 1).to_numpy())


def _union(ids: Iterable[Array]) -> Array:
    return np.unique(np.concatenate([np.empty(0, np.uint64), *ids]))
