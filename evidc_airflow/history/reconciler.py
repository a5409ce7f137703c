"""Which of the table's rows are not in the ledger, and which of the ledger's have gone.

One sum settles the plain case. If it is off, the sketch names the rows that differ, and if those
are too many, the ranges say where they lie. Only a sum shows that a row was checked.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.history import sketch
from evidc_airflow.history.ledger import NO_ROWS, ROWS, TOTAL, Hashed, Ledger, totals_of
from evidc_airflow.history.ranges import EVERYWHERE, Ranges, Span
from evidc_airflow.history.sketch import Decoded, Quota, less
from evidc_airflow.history.summariser import Summariser

log = logging.getLogger(__name__)

MAX_HASHES = 20_000_000
"""The most rows that are compared hash by hash."""


@dataclass(frozen=True)
class Changes:
    summariser: Summariser
    """The one whose hashes these are."""
    settled_rows: int
    is_new: Array | None = None
    """For each fresh row, whether it is unchecked. None if all are."""
    late: Array = field(default_factory=NO_ROWS.hashes.copy)
    """A hash for each of the other rows that is unchecked."""
    near: Span = EVERYWHERE
    """Where those lie."""
    rewritten: Span | None = None
    """Ranges in which every row counts as late, though `late` does not list it."""
    gone: Array = field(default_factory=NO_ROWS.hashes.copy)
    """A hash for each checked row that is known to have gone or changed."""
    shrunk: bool = False
    """Whether any may have."""
    next_ledger: Callable[[], Ledger] | None = None
    """That of the table as it stands, if no further pass is needed for it."""

    @property
    def is_fresh_only(self) -> bool:
        """Whether the unchecked rows are exactly the fresh ones."""
        is_each_new = self.is_new is None or self.is_new.all()
        return bool(is_each_new and not len(self.late) and self.rewritten is None)

    def late_rows(self) -> int:
        again = self.summariser.totals(self.rewritten)[ROWS] if self.rewritten else 0
        return again + len(self.late)

    def kept_rows(self) -> int:
        """How many of the table's rows were checked before."""
        back = 0 if self.is_new is None else int((~self.is_new).sum())
        return self.settled_rows - self.late_rows() + back


class KeptHashes(Protocol):
    """A cache knows the hash of every checked row, where a large ledger has only sums."""

    @property
    def superseded(self) -> Hashed:
        """Rows that have probably gone, as a fresh row has their key."""

    def knows(self, ranges: Ranges) -> bool:
        """Whether it can tell which of these ranges a row lies in."""

    def within(self, span: Span) -> Array: ...


def reconcile(
    ledger: Ledger, table: Summariser, lookback: int | None = None, cache: KeptHashes | None = None
) -> Changes:
    """`table` hashes the ledger's columns with the ledger's function."""
    ledger = ledger if ledger.ranges.fits(table.schema) else ledger.without_ranges()
    return _Reconciler(ledger, table, cache).changes(lookback)


def by_settings(table: Summariser, reason: str, shrunk: bool = False) -> Changes:
    """With no usable ledger, only the cursor, the filter or the staging table names new rows."""
    if not table.names_fresh:
        return all_new(table)
    log.warning("%s Rows that came late or changed since the last run are not seen.", reason)
    return Changes(table, table.count(), shrunk=shrunk)


def all_new(table: Summariser) -> Changes:
    return Changes(table, table.count(), rewritten=EVERYWHERE, shrunk=True)


def by_hashes(table: Summariser, new: Array, shrunk: bool) -> Changes:
    """For new rows that a summariser with another hash function has found."""
    fresh = table.fresh(Ranges()).hashes
    is_new = Quota(new).take(fresh)
    return Changes(table, table.count(), is_new, less(new, fresh[is_new]), shrunk=shrunk)


class _Reconciler:
    def __init__(self, ledger: Ledger, table: Summariser, cache: KeptHashes | None) -> None:
        self.ledger, self.ranges, self.table, self.cache = ledger, ledger.ranges, table, cache
        self.superseded = cache.superseded if cache else NO_ROWS
        self.expected = ledger.sums - self.superseded.sums(self.ranges)
        """The sums of the settled rows, if nothing happened but an append or a merge."""

    @cached_property
    def fresh(self) -> Hashed:
        return self.table.fresh(self.ranges)

    def changes(self, lookback: int | None) -> Changes:
        ledger, table = self.ledger, self.table
        if changes := self._in_recent_loads(lookback):
            return changes
        rows, total = table.totals(EVERYWHERE)
        if (rows, total) == totals_of(self.expected):
            return self._as_expected()
        fresh = self.fresh.hashes
        if (rows + len(fresh), (total + int(fresh.sum())) % 2**64) == ledger.totals:
            return Changes(table, rows, np.zeros(len(fresh), np.bool_), next_ledger=lambda: ledger)
        if ledger.hashes is not None:
            return self._row_by_row(Span.whole(self.ranges), ledger.hashes, self.expected)
        return self._by_sketch()

    def _in_recent_loads(self, lookback: int | None) -> Changes | None:
        table, cache, roles = self.table, self.cache, self.table.roles
        is_by_load = self.ranges.axis in (roles.cursor, *roles.filtered) and self.ranges.axis
        if lookback is None or not (table.names_fresh and is_by_load):
            return None
        chosen = np.arange(len(self.ranges)) >= len(self.ranges) - 1 - lookback
        chosen[0] = chosen[self.fresh.numbers] = True
        window = Span(self.ranges, chosen, bool(self.ledger.sums[0, ROWS]))
        # Without a cache, only the count shows that a merge has replaced older rows.
        if window.is_whole or (not cache and table.count() != self.ledger.rows):
            return None
        if table.totals(window) == totals_of(self.expected[chosen]):
            return self._as_expected()
        if cache and cache.knows(self.ranges):
            return self._row_by_row(window, cache.within(window), self.expected)
        return None

    def _as_expected(self) -> Changes:
        return self._named(NO_ROWS.hashes, self.superseded.hashes, self.expected)

    def _row_by_row(self, span: Span, checked: Array, elsewhere: Array) -> Changes:
        """Given the checked rows of a span, and the right sums for the other ranges."""
        found, (hashes, numbers) = self.table.hashed(span), self.superseded
        lost = np.concatenate([checked, hashes[~span.chosen[numbers]]])
        sums = np.where(span.chosen[:, None], found.sums(self.ranges), elsewhere)
        return replace(self._named(found.hashes, lost, sums), near=span)

    def _by_sketch(self) -> Changes:
        ledger, cache, places = self.ledger, self.cache, self.ledger.places
        sums, cells = self.table.summary(Span.whole(self.ranges))
        differing = Span(self.ranges, sums[:, TOTAL] != self.expected[:, TOTAL])
        new = Span(self.ranges, differing.chosen & (ledger.sums[:, TOTAL] == 0))

        def measured(changes: Changes) -> Changes:
            whole = (
                sums + self.fresh.sums(self.ranges),
                cells + sketch.of(self.fresh.hashes, places),
            )
            return replace(
                changes, next_ledger=lambda: replace(ledger, sums=whole[0], cells=whole[1])
            )

        # A load that the settings do not name mostly lies apart, which is the cheapest to ask for.
        if (new.chosen == differing.chosen).all() and not len(self.superseded.hashes):
            return measured(self._by_ranges(sums))
        difference = cells - ledger.cells + sketch.of(self.superseded.hashes, places)
        # The fresh rows may be in the ledger after all, as when a partition is run again. So there
        # are two differences, without those rows and with them, and either may be small.
        partial = []
        for included in (NO_ROWS.hashes, self.fresh.hashes):
            if found := sketch.decode(difference + sketch.of(included, places), places):
                if not found.rest.any():
                    lost = np.concatenate([found.removed, included, self.superseded.hashes])
                    return self._named(found.added, lost, sums)
                partial.append((found, included))
        if cache:
            span = differing if cache.knows(self.ranges) else Span.whole(self.ranges)
            return self._row_by_row(span, cache.within(span), sums)
        if partial and sums[differing.chosen, ROWS].sum() <= MAX_HASHES:
            found, included = min(partial, key=lambda each: np.count_nonzero(each[0].rest))
            return measured(self._with_suspects(found, included, differing, sums))
        if new.chosen.any():  # A large load that lies apart may hide a small change elsewhere.
            found = sketch.decode(difference - self.table.summary(new)[1], places)
            if found and not found.rest.any():
                changes = self._named(found.added, found.removed, sums)
                return measured(replace(changes, rewritten=new))
        return measured(self._by_ranges(sums))

    def _with_suspects(self, found: Decoded, included: Array, near: Span, sums: Array) -> Changes:
        """The sketch cannot name a row that came or went twice. Any that may be one is new."""
        present = np.concatenate([self.table.hashed(near).hashes, included])
        suspects = present[found.may_hide(present, self.ledger.places)]
        added, removed = (hashes[~np.isin(hashes, suspects)] for hashes in found[:2])
        gained, lost = np.concatenate([added, suspects]), np.concatenate([removed, included])
        changes = self._named(gained, lost, sums)
        return replace(changes, near=near, shrunk=changes.kept_rows() < self.ledger.rows)

    def _by_ranges(self, sums: Array) -> Changes:
        checked, settled = self.ledger.sums[:, TOTAL], sums[:, TOTAL]
        whole = settled + self.fresh.sums(self.ranges)[:, TOTAL]
        is_rewritten = (whole != checked) & (settled != checked)
        if (is_rewritten & (checked != 0) & (whole != 0)).any():
            log.info("The change cannot be told row by row, so rows near it are checked again.")
        return Changes(
            self.table,
            totals_of(sums)[ROWS],
            is_new=(whole != checked)[self.fresh.numbers],
            rewritten=Span(self.ranges, is_rewritten),
            shrunk=bool(checked[is_rewritten].any()),
        )

    def _named(self, gained: Array, lost: Array, sums: Array) -> Changes:
        """Given what the settled rows have gained and lost. A lost row may be a fresh one."""
        late, gone = sketch.net(gained, lost)
        is_new = None
        if len(gone):
            is_new = ~Quota(gone).take(self.fresh.hashes)
            gone = less(gone, self.fresh.hashes[~is_new])

        def next_ledger() -> Ledger:
            new = self.fresh.hashes if is_new is None else self.fresh.hashes[is_new]
            whole = sums + self.fresh.sums(self.ranges)
            return self.ledger.changed(whole, np.concatenate([late, new]), gone)

        rows, shrunk = totals_of(sums)[ROWS], len(gone) > 0
        return Changes(
            self.table, rows, is_new, late, gone=gone, shrunk=shrunk, next_ledger=next_ledger
        )
