"""A review's questions, answered from the history cache. Rows to show come from the warehouse."""

from collections import Counter
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load import Batches, StreamedLoad, sampled
from evidc_airflow.core.load.counting import count_ranges
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.load.partners import Waivers, one_partner_each, partners_in
from evidc_airflow.core.rules import Predicate, Rule
from evidc_airflow.core.rules.predicate import NULL_TESTS
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.inference import are_basic, follow_from
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.search.witnesses import Witnesses
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.history.cache import DamagedCache, lookups
from evidc_airflow.history.cache.needs import Needs, NewKeys
from evidc_airflow.history.cache.rows import CachedRows
from evidc_airflow.history.cache.segments import NUMBER
from evidc_airflow.history.sketch import Quota
from evidc_airflow.history.warehouse.split import Split
from evidc_airflow.history.worker.spool import Batch, Spool
from evidc_airflow.warehouse.rows import Table

MAX_LOOKED_UP = 200_000
"""More rows than this are not asked for by name. The whole history is read."""
_FEW_RULES = 16
_MAX_SCANNED_ROWS, _OLD_ROWS_PER_NEW = 200_000, 20


class CachedLoad:
    is_indexed = True

    def __init__(self, table: Table, cached: CachedRows, split: Split) -> None:
        self.schema, self.delta, self.shrunk = table.schema, split.delta.rows, split.shrunk
        self.rows, self.renamed = len(cached) + len(self.delta), dict[str, str]()
        self._table, self._cached, self._split = table, cached, split
        self.hashed = _HashedLoad(cached, cached.as_cached(self.delta))
        self._opened, self._sampled = ExitStack(), cache(self._sampled_history)

    def close(self) -> None:
        self._opened.close()

    @cached_property
    def _keys(self) -> NewKeys:
        return NewKeys(self.hashed.delta)

    def search(self, search: Search | None) -> Maintenance | None:
        """Parts of rows show which rules break. Only their repair needs whole rows."""
        if search is None:
            return None
        run, space, new_rows = Maintenance(search), search.space, len(self.delta)
        if not new_rows:
            return run
        delta = Delta.of(space, self.hashed.delta)
        run.compare(delta.rows, None)
        if not self._is_looked_up:
            run.compare_tables(delta, chunks(self._cached.batches(space.columns), new_rows))
        elif len(broken := self._broken(search, delta, run.work)):
            keys = self._keys
            if len(broken) <= _FEW_RULES:
                keys = self._guilty(dict.fromkeys(space.rules(broken), ()))[1]
            near = self._cached.whole_near(keys, Needs.of_masks(space, broken))
            run.compare_tables(delta, chunks(near, 0))
        run.work["pairs"] = new_rows * (new_rows - 1) // 2 + new_rows * (self.rows - new_rows)
        return run

    @property
    def _is_looked_up(self) -> bool:
        """Whether finding the old rows by the new rows' keys beats going through them all."""
        return len(self._cached) > max(_MAX_SCANNED_ROWS, _OLD_ROWS_PER_NEW * len(self.delta))

    def _broken(self, search: Search, delta: Delta, work: Counter[str]) -> Array:
        """By a new row and an old one. A rule that follows from others waits for their answer."""
        space, rules = search.space, search.rules
        filled = np.array([self._cached.is_filled(name, self._keys) for name in space.columns])

        def holding(masks: Array) -> Array:
            probe = Maintenance(replace(search.having(masks), bound=0, single=False))
            for chunk in chunks(self._cached.near(self._keys, Needs.of_masks(space, masks)), 0):
                probe.compare(delta.rows, delta.encode(chunk))
            work.update(pairs_compared=probe.work["pairs_compared"])
            return probe.rules

        is_basic = are_basic(rules, filled)
        holds = follow_from(rules, holding(rules[is_basic]), filled)
        if (is_open := ~holds & ~is_basic).any():
            holds |= among(rules, holding(rules[is_open]))
        return rules[~holds]

    def _guilty(self, waivers: Waivers) -> tuple[Waivers, NewKeys]:
        """The rules that new rows break against old ones, and those rows."""
        new, broken = EncodedRows(self.hashed.delta), {}
        is_guilty = np.zeros(len(self.delta), np.bool_)
        near = self._cached.near(self._keys, Needs.of_rules(list(waivers)))
        for chunk in chunks(near, 0):
            for rule, waived in waivers.items():
                if (found := partners_in(chunk, new, rule, waived) >= 0).any():
                    is_guilty, broken[rule] = is_guilty | found, waived
        ordered = {rule: waived for rule, waived in waivers.items() if rule in broken}
        return ordered, NewKeys(self._keys.rows.filter(is_guilty))

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        cached = self._cached
        found = [cached.reader.schema.empty_table()]
        on_hashes = {rule: waived for rule, waived in rules.items() if self._is_on_hashes(rule)}
        broken, keys = self._guilty(on_hashes) if on_hashes else ({}, self._keys)
        if broken:
            near = chunks(cached.whole_near(keys, Needs.of_rules(list(broken))), 0)
            found += one_partner_each(broken, self.hashed.delta, near)
        if on_text := [rule for rule in rules if rule not in on_hashes]:
            for rows in cached.whole_near(self._keys, Needs.of_rules(on_text)):
                found.append(rows)
                if sum(map(len, found)) > MAX_LOOKED_UP:
                    break
        rows = pa.concat_tables(found)
        if len(rows) > MAX_LOOKED_UP:
            return self._from_warehouse.partners(rules)
        _, once = np.unique(rows[NUMBER].to_numpy(), return_index=True)
        return [self._confirmed(rows.take(np.sort(once)))].copy if len(rows) else list

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        if self._is_on_hashes(rule):
            numbers, old_rows = self.hashed.offending(rule, with_delta), len(self._cached)
            if len(numbers) <= MAX_LOOKED_UP:
                old = self._cached.at(numbers[numbers < old_rows])
                found = self._confirmed(
                    old.rows.append_column(NUMBER, pa.array(old.checksums.view(np.int64)))
                )
                return pa.concat_tables(
                    [found, self.delta.take(numbers[numbers >= old_rows] - old_rows)]
                )
        return self._from_warehouse.offenders(rule, with_delta)

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        if not matches or not len(self.delta):
            return [np.zeros(len(self.delta), np.int64) for _ in matches]
        return self._cached.count_matches(NewKeys(self.hashed.delta), matches)

    def count_ranges(self, column: str, bounds: pa.Array) -> Array:
        return count_ranges(column, bounds, self.hashed.columns([column], with_delta=True))

    def discover(self, space: Space, bound: int | None) -> Array:
        return self.hashed.discover(space, bound)

    def verify(self, run: Maintenance, holding: Array) -> None:
        self.hashed.verify(run, holding)

    def located(self, found: Witnesses) -> Witnesses:
        return found

    def surviving(self, witnesses: Witnesses) -> Witnesses:
        gone = witnesses.ids_in([self._cached.removed.rows])
        return witnesses[np.isin(witnesses.ids, gone).sum(axis=1) == 0]

    def hashed_sample(self, size: int) -> pa.Table:
        new = sampled(self.hashed.delta, self._cached.names, size, self.rows)
        return pa.concat_tables([self._sampled(size).drop_columns(NUMBER), new])

    def sample(self, size: int) -> pa.Table:
        new = sampled(self.delta, self._cached.names, size, self.rows)
        return pa.concat_tables([self._confirmed(self._sampled(size)), new])

    def recent(self, column: str, since: pa.Scalar, size: int) -> tuple[pa.Table, float]:
        return self._table.recent(column, since, size)

    def _sampled_history(self, size: int) -> pa.Table:
        return self._cached.below(min(2**64 * size // max(self.rows, 1), 2**64 - 1))

    def _is_on_hashes(self, rule: Rule) -> bool:
        def fits(predicate: Predicate) -> bool:
            if not any(cell.column in self._cached.hashed for cell in predicate.cells):
                return True
            is_of_cells = len(predicate.cells) == len(predicate.operands) == 2
            return not predicate.computes and (is_of_cells or predicate.operator in NULL_TESTS)

        return bool(rule.predicates) and all(map(fits, rule.predicates))

    def _confirmed(self, cached: pa.Table) -> pa.Table:
        """The cached rows as the warehouse has them. No row is blamed on hashes alone."""
        rows, checksums = cached.drop_columns(NUMBER), cached[NUMBER].to_numpy().view(np.uint64)
        found = lookups.with_checksums(self._table, self._cached, rows, checksums, self.delta)
        found += self._split.back
        read = found.rows.filter(Quota(checksums).take(found.checksums))
        if len(read) < len(rows):
            raise DamagedCache("it has rows that the table no longer has")
        return read

    @cached_property
    def _from_warehouse(self) -> StreamedLoad:
        """For rules that need the text of many old rows."""
        split = self._split

        def batches() -> Generator[Batch, None, None]:
            late = Quota(split.late.checksums)
            for part in self._table.settled.stream():
                part = part[~late.take(part.checksums)]
                yield Batch(part.rows, part.checksums, False)
            yield Batch(split.back.rows, split.back.checksums, False)

        spool = self._opened.enter_context(closing(Spool(batches(), in_background=False)))
        return StreamedLoad(self.schema, self.delta, lambda: (batch.rows for batch in spool))


class _HashedLoad(StreamedLoad):
    """Decodes only the columns and the segments that a question is about."""

    def __init__(self, cached: CachedRows, delta: pa.Table) -> None:
        super().__init__(cached.schema, delta, cached.batches)
        self._cached = cached

    def columns(self, names: Sequence[str], with_delta: bool) -> Iterable[pa.Table]:
        return chain(self._cached.batches(names), [self.delta.select(names)] * with_delta)

    def rows_at(self, numbers: Array, with_delta: bool) -> pa.Table:
        is_old = numbers < len(self._cached)
        new = self.delta.take(numbers[~is_old] - len(self._cached))
        return pa.concat_tables([self._cached.at(numbers[is_old]).rows, new])
