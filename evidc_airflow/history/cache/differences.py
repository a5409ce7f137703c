"""How the table differs from the cache, by sums that the warehouse computes.

One aggregate settles an append. Otherwise the sketch names the rows that differ, and where it
cannot, or `lookback` rules a whole scan out, the loads whose sums differ are read again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hashing import hashed
from evidc_airflow.errors import TransientError
from evidc_airflow.history import sketch
from evidc_airflow.history.cache import CacheMiss, DamagedCache, lookups
from evidc_airflow.history.cache.loads import LoadSums
from evidc_airflow.history.cache.needs import NewKeys
from evidc_airflow.history.cache.reading import OpenSegment
from evidc_airflow.history.cache.rows import CachedRows, Located
from evidc_airflow.history.cache.segments import NUMBER
from evidc_airflow.history.checksums import ledger as sums
from evidc_airflow.history.checksums.ledger import ROWS, TOTAL
from evidc_airflow.history.fingerprints.ledger import prints_of
from evidc_airflow.history.sketch import Quota
from evidc_airflow.warehouse.rows import Fetched, Rows, Table

MAX_ROWS_AGAIN = 100_000
"""Past this and a quarter of the table, reading loads again is no better than starting anew."""
_MUCH_CHANGED = "much of the table has changed"


@dataclass(frozen=True)
class CacheChanges:
    fresh: Fetched
    is_new: Array
    """For each fresh row, whether the cache lacks it."""
    late: Fetched
    gone: Located
    settled: LoadSums
    """The sums of the rows that are not fresh."""

    @cached_property
    def delta(self) -> Fetched:
        return self.late + (self.fresh if self.is_new.all() else self.fresh[self.is_new])


def find_changes(table: Table, cache: CachedRows, loads: LoadSums, fresh: Fetched) -> CacheChanges:
    search = _Search(table, cache, loads, fresh)
    window = search.window()
    changes = search.everywhere() if window is None else search.within(window)
    may_move = table.source.settings.where or not table.source.dialect.has_snapshots
    if len(changes.late) and may_move and search.has_fresh_row(changes.late):
        raise TransientError(
            f"The new rows of {table.source.settings.table} changed during the check; run it "
            "again, with no load running and no clock in where."
        )
    return changes


class _Search:
    def __init__(self, table: Table, cache: CachedRows, loads: LoadSums, fresh: Fetched) -> None:
        self.table, self.cache, self.loads, self.fresh = table, cache, loads, fresh
        self.key = table.source.roles.key or cache.manifest.key
        self.none, self.all_new = cache.removed, np.ones(len(fresh), np.bool_)
        self.replaced = self._with_keys_of(fresh)
        """Cached rows with a fresh row's key: older versions, unless the fresh ones are repeats."""

    def window(self) -> Array | None:
        """The ranges that `lookback` leaves to search. None for all."""
        if len(self.replaced) and not self._knows_ranges:
            return None
        return self.loads.ranges.window(self.table.source, self.fresh.rows)

    @property
    def _knows_ranges(self) -> bool:
        """Whether cached rows show which range they are in, as they do unless it is one of text."""
        return self.loads.ranges.axis not in self.cache.hashed

    def everywhere(self) -> CacheChanges:
        table, loads, fresh = self.table, self.loads, self.fresh
        is_append = table.source.is_fresh is not None and not len(self.replaced)
        if is_append and loads.cells is not None:
            totals = sums.totals(table.settled, table.compared)
            if totals == loads.totals:
                return CacheChanges(fresh, self.all_new, table.nothing, self.none, loads)
            if totals[ROWS] - loads.totals[ROWS] > max(self._most_rows_again, loads.cells.size):
                raise CacheMiss(_MUCH_CHANGED)
        by_range, cells = sums.summary(table.settled, loads.ranges, table.compared)
        settled = replace(loads, sums=by_range, cells=cells)
        if loads.cells is not None and (change := self._decoded(cells - loads.cells)):
            changes = self._named(*change, settled)
        else:
            gone = self._superseded if self._knows_ranges else self.none
            less = loads.ranges.summed(gone.rows, gone.tags)
            is_rough = (less[:, ROWS] > 0) | (loads.cells is None)
            differs = self._differing(by_range, loads.sums - less, is_rough)
            changes = self._compared(differs, gone, settled)
        back = len(fresh) - int(changes.is_new.sum())
        if len(self.cache) - len(changes.gone) + len(changes.late) != settled.totals[ROWS] + back:
            raise DamagedCache("it is out of step with the table")
        return changes

    def within(self, window: Array) -> CacheChanges:
        table, loads, gone = self.table, self.loads, self._superseded
        less = loads.ranges.summed(gone.rows, gone.tags)
        expected = loads.sums - less
        settled = replace(loads, sums=expected, cells=None if len(gone) else loads.cells)
        recent = self._in_ranges(window)
        totals = tuple(expected[window].sum(axis=0).tolist())
        if not less[window].any() and sums.totals(recent, table.compared) == totals:
            return self._netted(table.nothing, gone, settled)
        found = np.where(
            window[:, None], sums.range_sums(recent, loads.ranges, table.compared), expected
        )
        differs = self._differing(found, expected, less[:, ROWS] > 0)
        if loads.cells is not None and not self._can_read_again(differs, found):
            return self.everywhere()
        cells = None if differs.any() else settled.cells
        return self._compared(differs, gone, replace(loads, sums=found, cells=cells))

    @cached_property
    def _superseded(self) -> Located:
        """The cached rows that have a fresh row's key, and that the table no longer has."""
        if not len(self.replaced):
            return self.none
        present = lookups.with_keys_of_fresh(self.table, self.key)
        is_keyed = np.all([self.replaced.rows[name].is_valid() for name in self.key], axis=0)
        return self.replaced[is_keyed & ~Quota(self._prints(present)).take(self.replaced.prints)]

    def _differing(self, found: Array, expected: Array, is_rough: Array) -> Array:
        """Where rows were subtracted by their tags, only the low bits of a sum can be compared."""
        off = found - expected
        off[is_rough, TOTAL] = self.cache.tags(off[is_rough, TOTAL])
        return np.asarray(off.any(axis=1))

    def has_fresh_row(self, late: Fetched) -> bool:
        """Whether a row that was read as fresh has since been read as late."""
        is_shared = np.isin(late.checksums, self.fresh.checksums).any()
        return bool(is_shared) and self.table.fresh.count() < len(self.fresh)

    def _decoded(self, difference: Array) -> tuple[Array, Array] | None:
        """The checksums that the settled rows have gained and lost."""
        if change := sketch.decode(difference, sums.places):
            return change
        # The fresh rows may be in the cache after all, as when a partition is run again.
        sketch.add(difference, self.fresh.checksums, places=sums.places)
        if change := sketch.decode(difference, sums.places):
            return sketch.net(change[0], np.concatenate([change[1], self.fresh.checksums]))
        return None

    def _named(self, gained: Array, lost: Array, settled: LoadSums) -> CacheChanges:
        table, fresh, late = self.table, self.fresh, self.table.nothing
        is_back = Quota(lost).take(fresh.checksums)
        lost = lost[~Quota(fresh.checksums[is_back]).take(lost)]
        if len(gained):
            near = table.settled.where(Fetched(late.rows, gained).includes(table.compared)).fetch()
            late = near[Quota(gained).take(near.checksums[::-1])[::-1]]  # of equal rows, the last
        back = self._prints(fresh[is_back])
        gone = self._identified(self.cache.tags(lost), back, late) if len(lost) else self.none
        return self._netted(late, gone, settled, is_back)

    def _identified(self, tags: Array, back: Array, late: Fetched) -> Located:
        """The cached rows that have gone, given their tags. Other rows may share a tag."""
        older = self.replaced + self._with_keys_of(late)
        older = older[~Quota(back).take(older.prints)]
        is_once = len(np.unique(older.places)) == len(older)
        if is_once and np.array_equal(np.sort(older.tags), np.sort(tags)):
            return older

        def tagged(segment: OpenSegment) -> Array:
            return segment.rows_where(np.isin(segment.column(NUMBER).to_numpy(), tags))

        suspects = self.cache.located(tagged)
        suspects = suspects[~Quota(back).take(suspects.prints)]
        is_shared = np.isin(suspects.tags, suspects.tags[~Quota(tags).take(suspects.tags)])
        shared = suspects[is_shared]
        present = lookups.with_tags(self.table, self.cache, shared.rows, shared.tags, late.rows)
        present = present[~Quota(late.checksums).take(present.checksums)]
        return suspects[~is_shared] + shared[~Quota(self._prints(present)).take(shared.prints)]

    def _can_read_again(self, differs: Array, found: Array) -> bool:
        rows = max(found[differs, ROWS].sum(), self.loads.sums[differs, ROWS].sum())
        return bool(not differs.any() or (rows <= self._most_rows_again and self._knows_ranges))

    @property
    def _most_rows_again(self) -> int:
        return max(MAX_ROWS_AGAIN, len(self.cache) // 4)

    def _compared(self, differs: Array, gone: Located, settled: LoadSums) -> CacheChanges:
        """By reading the loads that differ again."""
        table, ranges = self.table, self.loads.ranges
        if not differs.any():
            return self._netted(table.nothing, gone, settled)
        if not self._can_read_again(differs, settled.sums):
            raise CacheMiss(_MUCH_CHANGED)

        def inside(segment: OpenSegment) -> Array:
            if ranges.axis is None:
                return segment.rows_where()
            values = pa.table([segment.column(ranges.axis)], [ranges.axis])
            return segment.rows_where(differs[ranges.numbers(values)])

        present = self._in_ranges(differs).fetch()
        cached, prints = self.cache.located(inside), self._prints(present)
        cached = cached[~np.isin(cached.places, gone.places)]
        late = present[~Quota(cached.prints).take(prints)]
        by_range = np.where(
            differs[:, None], ranges.summed(present.rows, present.checksums), settled.sums
        )
        if (by_range != settled.sums).any():  # a row came between the two queries
            settled = replace(settled, sums=by_range, cells=None)
        return self._netted(late, gone + cached[~Quota(prints).take(cached.prints)], settled)

    def _netted(
        self, late: Fetched, gone: Located, settled: LoadSums, is_back: Array | None = None
    ) -> CacheChanges:
        """A row that has left the settled ones, and is among the fresh or late ones, is not new."""
        is_new = self.all_new.copy() if is_back is None else ~is_back
        if len(gone):
            left, prints = Quota(gone.prints), self._prints(self.fresh)
            late = late[~left.take(self._prints(late))]
            is_new[is_new] = ~left.take(prints[is_new])
            gone = gone[~Quota(left.used()).take(gone.prints)]
        return CacheChanges(self.fresh, is_new, late, gone, settled)

    def _in_ranges(self, chosen: Array) -> Rows:
        return self.loads.ranges.within(self.table.settled, chosen, self.loads.sums[0, ROWS] > 0)

    def _with_keys_of(self, rows: Fetched) -> Located:
        if not self.key or not len(rows):
            return self.none
        return self.cache.having(NewKeys(hashed(rows.rows.select(self.key))), self.key)

    def _prints(self, rows: Fetched) -> Array:
        return prints_of(rows.rows.select(self.cache.names))
