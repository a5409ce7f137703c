"""Reconciling a table whose columns were added, renamed, retyped or dropped since the ledger."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.history.ledger import TOTAL, Ledger
from evidc_airflow.history.ranges import EVERYWHERE, Ranges, Span
from evidc_airflow.history.reconciler import Changes, all_new, by_settings, reconcile
from evidc_airflow.history.summariser import Summariser, Unconvertible

log = logging.getLogger(__name__)

MAX_RECHECKED_ROWS = 5_000_000
"""The most rows that leave the warehouse only to be checked again."""


def find_renames(ledger: Ledger, table: Summariser) -> dict[str, str]:
    """The columns that have gone, and come back with the same values under another name."""
    gone = {name: type_ for name, type_ in ledger.columns.items() if name not in table.columns}
    come = {name: type_ for name, type_ in table.columns.items() if name not in ledger.columns}
    if not (gone and come and ledger.rows):
        return {}
    certain: dict[str, str] = {}
    if saved := {name: sum_ for name, sum_ in ledger.column_sums.items() if name in gone}:
        anchor = ledger.anchor if set(ledger.anchor) <= set(table.columns) else table.roles.anchor
        for _, _, sums in _guesses(ledger, table, list(come), anchor):
            if certain := _matched(saved, dict(zip(come, sums, strict=True))):
                break
    # No sum agrees if an old row has changed too. Then types and order are all there is to go by.
    likely = certain | _matched(
        {name: type_ for name, type_ in gone.items() if name not in certain},
        {name: type_ for name, type_ in come.items() if name not in certain.values()},
    )
    is_fuller = len(certain) < len(likely) == len(gone)
    return likely if is_fuller and if_most_are_kept(ledger.renamed(likely), table) else certain


def find_changes(
    ledger: Ledger, table: Summariser, lookback: int | None = None, is_at_hand: bool = False
) -> Changes:
    """The ledger has the columns' new names. Rows `is_at_hand` if they are read anyway."""
    same = [name for name, type_ in ledger.columns.items() if table.columns.get(name) == type_]
    if len(same) == len(ledger.columns):
        return reconcile(ledger, table.by(ledger.columns), lookback)
    # A retype that rewrote most values, such as a timestamp cut to a date, is no new load.
    if set(ledger.columns) <= set(table.columns) and (changes := if_most_are_kept(ledger, table)):
        return changes
    # With a column gone, the rows' hashes are useless. The other columns' sums may still agree.
    if same and ledger.column_sums and set(ledger.anchor) <= set(same):
        saved = [ledger.column_sums[name] for name in same]
        for is_new, rewritten, sums in _guesses(ledger, table, same, ledger.anchor):
            if sums == saved:
                return Changes(table, table.count(), is_new, rewritten=rewritten)
    reason = "Columns and earlier rows both changed."
    if not is_at_hand and table.count() > MAX_RECHECKED_ROWS:
        return by_settings(table, reason, shrunk=True)
    if ledger.rows:
        log.warning("%s So every row is checked again.", reason)
    return all_new(table)


def if_most_are_kept(ledger: Ledger, table: Summariser) -> Changes | None:
    with suppress(Unconvertible):
        changes = reconcile(ledger, table.by(ledger.columns))
        if 2 * changes.kept_rows() >= ledger.rows:
            return changes
    return None


def _guesses(
    ledger: Ledger, table: Summariser, names: Sequence[str], anchor: Sequence[str]
) -> Iterator[tuple[Array | None, Span | None, list[int]]]:
    """Which fresh rows and which ranges may be the new ones, and the other rows' column sums."""
    old, new = EVERYWHERE, None
    if ledger.ranges.axis and ledger.ranges.fits(table.schema):
        is_filled = ledger.sums[:, TOTAL] != 0
        old, new = Span(ledger.ranges, is_filled), Span(ledger.ranges, ~is_filled)
    yield None, new, table.column_sums(old, names, anchor)
    none = np.zeros(len(table.fresh(Ranges()).hashes), np.bool_)
    yield none, None, table.whole().column_sums(EVERYWHERE, names, anchor)


def _matched(old: Mapping[str, object], new: Mapping[str, object]) -> dict[str, str]:
    pairs, free = {}, dict(new)
    for name, trait in old.items():
        if (found := next((n for n, other in free.items() if other == trait), None)) is not None:
            pairs[name] = found
            del free[found]
    return pairs
