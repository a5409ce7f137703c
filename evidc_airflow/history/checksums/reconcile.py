"""Which rows are not in the ledger, and whether any in it have gone.

One aggregate settles the plain case. If its sum is off, the sketch names the rows that differ, and
if those are too many, the ranges say where they lie.
"""

import logging
from dataclasses import replace

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.errors import TransientError
from evidc_airflow.history import renames, sketch
from evidc_airflow.history.checksums import ledger as sums
from evidc_airflow.history.checksums.ledger import ROWS, ChecksumLedger
from evidc_airflow.history.checksums.ranges import Ranges
from evidc_airflow.history.checksums.split import Split, Splitter
from evidc_airflow.history.sketch import Quota
from evidc_airflow.warehouse.rows import Fetched, Table

log = logging.getLogger(__name__)

MAX_RECHECKED_ROWS = 5_000_000


def splitter_of(table: Table, names: tuple[str, ...] | None = None) -> Splitter:
    names = names or table.compared
    return Splitter(table, names, table.fresh.fetch(summed=names), table.settled.count())


def by_settings(splitter: Splitter, reason: str, shrunk: bool = False) -> Split:
    """With no usable ledger, only the cursor, the filter or the staging table names new rows."""
    if splitter.table.source.is_fresh is None:
        return splitter.all_new()
    log.warning("%s Rows that came late or changed since the last run are not seen.", reason)
    return splitter.plain(shrunk)


def by_count(table: Table, checked_rows: int) -> Split:
    """For a database with no checksum."""
    splitter = splitter_of(table)
    if splitter.settled_rows == checked_rows and table.source.is_fresh is not None:
        return splitter.plain()
    reason = f"There are {splitter.settled_rows:,} earlier rows, and {checked_rows:,} were checked."
    return by_settings(splitter, reason, shrunk=True)


def find_renames(table: Table, ledger: ChecksumLedger) -> dict[str, str]:
    """The columns that have gone, and come back with the same values under another name."""
    declared, checked = sums.declared_types(table), ledger.totals[ROWS]
    gone = {name: type_ for name, type_ in ledger.columns.items() if name not in declared}
    come = {name: type_ for name, type_ in declared.items() if name not in ledger.columns}
    if not (gone and come and checked):
        return {}
    saved = dict(zip(ledger.columns, ledger.column_sums.tolist(), strict=True))
    anchor = ledger.anchor if set(ledger.anchor) <= set(declared) else table.source.roles.anchor
    guesses = (
        sums.column_sums(old, list(come), anchor).tolist() for old in (table.settled, table.all)
    )
    certain, likely = renames.pair_up(gone, come, saved, guesses)
    if likely and _knows_most(*_by_checksums(table, ledger.renamed(likely)), ledger):
        return likely
    return certain


def _knows_most(splitter: Splitter, split: Split | None, ledger: ChecksumLedger) -> bool:
    growth = splitter.settled_rows + len(splitter.fresh) - ledger.totals[ROWS]
    return split is not None and len(split.delta) - growth <= ledger.totals[ROWS] / 2


def by_ledger(table: Table, ledger: ChecksumLedger) -> Split:
    declared = sums.declared_types(table)
    same = [name for name, type_ in ledger.columns.items() if declared.get(name) == type_]
    is_retyped = len(same) < len(ledger.columns)
    if set(ledger.columns) <= set(declared):
        splitter, split = _by_checksums(table, ledger)
        if not is_retyped:
            return split or _by_ranges(splitter, ledger)
        # A retype that rewrote most values is no new load.
        if split and _knows_most(splitter, split, ledger):
            return split
    return _by_columns(splitter_of(table), ledger, same)


def _by_checksums(table: Table, ledger: ChecksumLedger) -> tuple[Splitter, Split | None]:
    names = tuple(ledger.columns)
    fresh = table.fresh.fetch(summed=names)
    if _recent_loads_agree(table, ledger, fresh):
        splitter = Splitter(table, names, fresh, ledger.totals[ROWS])
        return splitter, splitter.plain()
    rows, total = sums.totals(table.settled, names)
    splitter = Splitter(table, names, fresh, rows)
    if (rows, total) == ledger.totals:
        return splitter, splitter.plain()
    if (rows + len(fresh), (total + int(fresh.checksums.sum())) % 2**64) == ledger.totals:
        return splitter, splitter.nothing_new()
    if abs(rows - ledger.totals[ROWS]) > ledger.cells.size + len(fresh):
        return splitter, None

    fits = ledger.fits(table)
    settled = sums.summary(table.settled, ledger.ranges if fits else Ranges(), names)
    splitter = replace(splitter, settled=settled if fits else None)
    # The fresh rows may be in the ledger after all, as when a partition is run again. So there
    # are two differences, without those rows and with them, and either may be small.
    difference = settled.cells - ledger.cells
    if change := sketch.decode(difference, sums.places):
        late, gone = change
        is_back = Quota(gone).take(fresh.checksums)
        return splitter, splitter.named(~is_back, late, shrunk=is_back.sum() < len(gone))
    sketch.add(difference, fresh.checksums, places=sums.places)
    if change := sketch.decode(difference, sums.places):
        return splitter, by_added(splitter, change[0], shrunk=len(change[1]) > 0)
    return splitter, None


def _recent_loads_agree(table: Table, ledger: ChecksumLedger, fresh: Fetched) -> bool:
    """Under `lookback`, older rows are counted and not hashed."""
    window = ledger.ranges.window(table.source, fresh.rows) if ledger.fits(table) else None
    if window is None or table.settled.count() != ledger.totals[ROWS]:
        return False
    recent = ledger.ranges.within(table.settled, window, ledger.sums[0, ROWS] > 0)
    return sums.totals(recent, table.compared) == tuple(ledger.sums[window].sum(axis=0).tolist())


def by_added(splitter: Splitter, added: Array, shrunk: bool) -> Split:
    """Given a checksum for each new row."""
    is_new = Quota(added).take(splitter.fresh.checksums)
    return splitter.named(
        is_new, added[~Quota(splitter.fresh.checksums[is_new]).take(added)], shrunk
    )


def _by_ranges(splitter: Splitter, ledger: ChecksumLedger) -> Split:
    table, ranges, checked = splitter.table, ledger.ranges, ledger.sums
    if not ranges.fits(table):
        ranges, checked = Ranges(), np.array([(0, 0), ledger.totals], np.uint64)
    settled = sums.range_sums(table.settled, ranges, splitter.summed)
    whole = settled + sums.range_sums(table.fresh, ranges, splitter.summed)
    differs = (whole != checked).any(axis=1)
    is_rewritten = differs & (settled != checked).any(axis=1)
    if (is_rewritten & (checked[:, ROWS] > 0) & (whole[:, ROWS] > 0)).any():
        log.info("The change cannot be told row by row, so rows near it are checked again.")

    is_late, is_new = (
        ranges.among(set(np.flatnonzero(r).tolist())) for r in (is_rewritten, differs)
    )
    late, fresh = table.settled.where(is_late), table.fresh.where(is_new)
    delta = late.fetch(summed=splitter.summed)
    return splitter.split(
        new=late + fresh,
        old=table.settled.without(is_late) + table.fresh.without(is_new),
        delta=delta + fresh.fetch(summed=splitter.summed),
        late=len(delta),
        shrunk=bool(checked[is_rewritten, ROWS].any()),
    )


def _by_columns(splitter: Splitter, ledger: ChecksumLedger, same: list[str]) -> Split:
    """With a column gone, the checksums are useless. The other columns' sums may still agree."""
    if same and set(ledger.anchor) <= set(same):
        saved = ledger.column_sums[[list(ledger.columns).index(name) for name in same]]
        for guess in (splitter.plain(), splitter.nothing_new()):
            if np.array_equal(sums.column_sums(guess.old, same, ledger.anchor), saved):
                return guess
    reason = "Columns and earlier rows both changed."
    if splitter.settled_rows > MAX_RECHECKED_ROWS:
        return by_settings(splitter, reason, shrunk=True)
    if ledger.totals[ROWS]:
        log.warning("%s So every row is checked again.", reason)
    return splitter.all_new()


def confirm(split: Split, table: Table) -> None:
    """Refuse a split that moved between queries, where a snapshot does not rule that out."""
    source = table.source
    if source.dialect.has_snapshots and not source.settings.where:
        return
    if len(split.copies) == 0 and split.new.count() != len(split.delta):
        raise TransientError(
            f"The new rows of {source.settings.table} changed during the check; run it again, with "
            "no load running and no clock in where."
        )
