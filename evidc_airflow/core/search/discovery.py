"""First-run discovery: repairing the empty rule, on ever larger samples."""

from typing import Literal

import numpy as np

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array
from evidc_airflow.core.search.detection import NewRows
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.core.search.space import Space, distinct
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.errors import LimitError, UsageError

MAX_COLUMNS = 1000
_FIRST_SAMPLE = 128
_GROWTH = 6
_MAX_SCANNED_AT_ONCE, _PAIRS_PER_EVIDENCE = 15_000, 16_000


def bound_for(max_predicates: int | Literal["auto"] | None, columns: int) -> int | None:
    if columns > MAX_COLUMNS:
        raise LimitError(
            f"{columns:,} columns are past the limit of {MAX_COLUMNS:,}. "
            "Choose some with columns, or leave some out with exclude_columns."
        )
    if max_predicates == "auto":
        return 4 if columns <= 24 else 3 if columns <= 64 else 2
    if max_predicates is None:
        return None
    if not isinstance(max_predicates, int | np.integer) or max_predicates < 1:
        raise UsageError(f'max_predicates is {max_predicates!r}. Use 1 or more, "auto" or None.')
    return int(max_predicates)


def discover_masks(table: NewRows, bound: int | None) -> Array:
    """Every minimal rule of the table."""
    space, rows = table.space, len(table)
    if rows < 2 or not len(space):
        return _weakest_predicates(space)
    start = Search(space, space.blank(1), Trie.of(space.blank(1)), bound)
    run = Maintenance(start)
    # Many long rules prune nothing: one scan and one search then beat repairing at each size.
    may_scan = (bound is None or bound > 5) and len(space) <= 20
    # Few kinds of evidence make few rules, and those do prune.
    is_small = may_scan and rows <= _MAX_SCANNED_AT_ONCE
    is_scanned = is_small and table.pairs(None) < _PAIRS_PER_EVIDENCE * table.distinct
    for size in [rows] if is_scanned else _sample_sizes(rows):
        run.compare(_sample(table, size), None)
        run.evidence = space.blank()  # Complete repair never looks at it again.
        progress.report("Discovering rules", size, rows)
        if may_scan and size < rows < 30 * len(run.rules):
            run = Maintenance(start)
            run.compare(table, None)
            break
    return distinct(run.rules)


def _weakest_predicates(space: Space) -> Array:
    """The minimal rules of a table with no pair of rows: `!=`, and `<=` or `=`, on each column."""
    rules, places = space.blank(2 * len(space)), np.arange(len(space))
    rules[2 * places, places] = 5
    rules[2 * places + 1, places] = 2 + space.is_ordered
    return rules


def _sample_sizes(rows: int) -> list[int]:
    sizes, size = [], _FIRST_SAMPLE
    while 3 * size <= rows:
        sizes.append(size)
        size *= _GROWTH
    return [*sizes, rows]


def _sample(table: NewRows, size: int) -> NewRows:
    if size == len(table):
        return table
    rows = np.sort(np.random.default_rng(size).choice(len(table), size, replace=False))
    ids = table.ids
    return NewRows(table.space, table.codes.take(rows, axis=1), ids and (lambda n: ids(rows[n])))
