"""What the cache can tell the reconciler, and which of its rows have then gone."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.tables.hashing import hashed
from evidc_airflow.history.cache import CacheMiss, DamagedCache, lookups
from evidc_airflow.history.cache.needs import NewKeys
from evidc_airflow.history.cache.reading import OpenSegment
from evidc_airflow.history.cache.rows import CachedRows, Located
from evidc_airflow.history.ledger import NO_ROWS, ROWS, Hashed, Ledger
from evidc_airflow.history.ranges import Ranges, Span
from evidc_airflow.history.reconciler import MAX_HASHES, Changes, reconcile
from evidc_airflow.history.sketch import Quota, less
from evidc_airflow.history.warehouse.summariser import WarehouseSummariser

MAX_ROWS_AGAIN = 100_000
"""Past this and a quarter of the table, following a change is no better than starting anew."""
_MUCH_CHANGED = "much of the table has changed"


class CachedHashes:
    def __init__(self, cache: CachedRows, ledger: Ledger, table: WarehouseSummariser) -> None:
        self._cache, self._ledger, self._table = cache, ledger, table
        self._key = table.roles.key or cache.manifest.key
        self._lookback = table.table.source.settings.lookback

    def changes(self) -> tuple[Changes, Located]:
        # Under lookback, a replaced row must be taken off its range's sum.
        is_lost = len(self._replaced) and not self.knows(self._ledger.ranges)
        changes = reconcile(self._ledger, self._table, None if is_lost else self._lookback, self)
        if max(len(changes.gone), len(changes.late)) > max(MAX_ROWS_AGAIN, len(self._cache) // 4):
            raise CacheMiss(_MUCH_CHANGED)
        return changes, self._located(changes.gone)

    @cached_property
    def _replaced(self) -> Located:
        """Cached rows with a fresh row's key: older versions, unless the fresh ones are repeats."""
        fresh = self._table.fresh_rows().rows
        if not self._key or not len(fresh):
            return self._cache.removed
        return self._cache.having(NewKeys(hashed(fresh.select(self._key))), self._key)

    @cached_property
    def superseded(self) -> Hashed:
        rows, ranges = self._replaced, self._ledger.ranges
        if not len(rows) or not self.knows(ranges):
            return NO_ROWS
        if self._lookback is not None:  # No sum will show whether those further back have stayed.
            present = lookups.with_keys_of_fresh(self._table.table, self._key)
            is_keyed = np.all([rows.rows[name].is_valid() for name in self._key], axis=0)
            rows = rows[is_keyed & ~Quota(present).take(rows.checksums)]
        return Hashed(rows.checksums, ranges.numbers(rows.rows))

    def knows(self, ranges: Ranges) -> bool:
        return ranges.axis not in self._cache.hashed and ranges.fits(self._table.schema)

    def within(self, span: Span) -> Array:
        if self._ledger.sums[span.chosen, ROWS].sum() > MAX_HASHES:
            raise CacheMiss(_MUCH_CHANGED)

        def inside(segment: OpenSegment) -> Array:
            if span.is_whole:
                return segment.checksums()[segment.rows_where()]
            axis = span.ranges.axis or self._cache.names[0]
            rows = segment.rows_where(span.holds(pa.table([segment.column(axis)], [axis])))
            return segment.checksums()[rows] if len(rows) else NO_ROWS.hashes

        return np.concatenate([NO_ROWS.hashes, *map(inside, self._cache.all)])

    def _located(self, gone: Array) -> Located:
        found = self._replaced[Quota(gone).take(self._replaced.checksums)]
        if len(less(gone, found.checksums)):
            index = HashIndex(gone)
            found = self._cache.located(lambda s: s.rows_where(index.find(s.checksums()) >= 0))
            found = found[Quota(gone).take(found.checksums)]
        if len(found) < len(gone):
            raise DamagedCache("it is out of step with the table")
        return found
