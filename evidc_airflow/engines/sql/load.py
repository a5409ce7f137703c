"""What a review asks about a table, answered by queries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array
from evidc_airflow.core.load import Batches, StreamedLoad
from evidc_airflow.core.load.matches import Match, count_matches
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space, among, distinct
from evidc_airflow.core.search.streamed import verify_streamed
from evidc_airflow.core.search.trie import Trie, not_implied
from evidc_airflow.core.search.witnesses import Witnesses, row_ids
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.tables.hashing import hashed
from evidc_airflow.engines.sql import conflicts, on_worker, screening
from evidc_airflow.engines.sql import matches as queries
from evidc_airflow.engines.sql.checks import RuleGroup, plan
from evidc_airflow.engines.sql.conflicts import Found
from evidc_airflow.engines.sql.reading_cost import ReadingCost
from evidc_airflow.errors import LimitError
from evidc_airflow.history.warehouse.split import Split
from evidc_airflow.warehouse.expressions import listed
from evidc_airflow.warehouse.rows import Fetched, Rows, Table

WITNESSES = 20_000
"""The most old rows that one query of a search returns."""
OFFENDERS, SEEDS = 50_000, 500
"""The same for discovery, and how many of them get a partner if there are more."""
SAMPLE_VALUES, MAX_SAMPLE_ROWS = 15_000_000, 1_000_000
MAX_OFFENDERS = 5_000_000
_LEAST_CHECKSUM = 2**32
"""Some queries have a count in the checksum's place."""


class WarehouseLoad:
    is_indexed = False

    def __init__(self, table: Table, split: Split, renamed: Mapping[str, str]) -> None:
        self.schema, self.delta = table.schema, split.delta.rows
        self.renamed = renamed
        self.rows, self.shrunk = split.counts.table_rows, split.shrunk
        self._table, self._split = table, split
        self._witnesses = table.nothing
        self._answered: set[Rule] = set()
        """The rules for which `_witnesses` has a partner for each new row that has one."""

    def search(self, search: Search | None) -> Maintenance | None:
        if search is None:
            return None
        run, new_rows = Maintenance(search), self.delta.num_rows
        if not new_rows:
            return run
        delta = Delta.of(search.space, self.delta)
        split, space = self._split, search.space

        def examine(check: RuleGroup) -> bool:
            found = conflicts.witnesses(check, split.new, split.old, space, WITNESSES)
            if len(found.rows):
                self._witnesses += found.rows
                run.compare(delta.rows, delta.encode(found.rows.rows))
            if found.is_all:
                self._answered |= check.rules
            return found.is_all

        holding = screening.cleared(search.rules, space, split.new, split.old)
        self._answered.update(space.rules(holding))
        _verify(run, examine, "Checking against earlier rows", within=False, holding=holding)
        run.work["pairs"] = new_rows * (self.rows - new_rows)
        run.compare(delta.rows, None)  # Last, as one rule is fewer queries than its repairs.
        return run

    def discover(self, space: Space, bound: int | None) -> Array:
        """Discover on a sample, then repair the rules that the other rows break."""
        size = min(SAMPLE_VALUES // len(self.schema), MAX_SAMPLE_ROWS)
        sample = self._table.draw(size, self.rows) if size < self.rows else self.sample(self.rows)
        rules = StreamedLoad(self.schema, sample, list).discover(space, bound)
        if sample.num_rows == self.rows or not len(rules):
            return rules
        run = Maintenance(Search(space, rules, Trie.of(rules), bound))
        self.verify(run, space.blank())
        return distinct(run.rules)

    def verify(self, run: Maintenance, holding: Array) -> None:
        space = run.search.space

        def examine(check: RuleGroup) -> bool:
            found = conflicts.offenders(check, self._table.all, OFFENDERS)
            rows = found.rows
            if not found.is_all:
                rows = self._with_partners(check, rows[:SEEDS], space)
            if len(rows):
                run.compare(Delta.of(space, rows.rows).rows, None)
                run.evidence = space.blank()  # Complete repair never looks at it again.
            return found.is_all

        reading = ReadingCost(self.rows, len(self.schema))
        settled = _verify(run, examine, "Verifying the sample's rules", True, reading, holding)
        if len(not_implied(run.rules, settled)):
            batches = (batch.rows for batch in self._table.all.stream())
            verify_streamed(run, chunks(batches, 0), settled)

    def located(self, found: Witnesses) -> Witnesses:
        """Only rows that came with their checksums can be asked for again."""
        if not len(found):
            return found
        index, read = HashIndex(found.ids.ravel()), self._table.fetched
        checksums = np.zeros(len(index), np.uint64)
        for rows in read:
            places = index.find(row_ids(rows.rows, found.space.columns))
            is_known = (places >= 0) & (rows.checksums >= _LEAST_CHECKSUM)
            checksums[places[is_known]] = rows.checksums[is_known]
        return replace(found, checksums=checksums[index.places].reshape(-1, 2))

    def surviving(self, witnesses: Witnesses) -> Witnesses:
        witnesses = witnesses[witnesses.checksums.min(axis=1) > 0]
        if not len(witnesses):
            return witnesses
        checksum = self._table.all.select(
            lambda row: {"checksum": row.checksum()}, once=True
        ).c.checksum
        present = self._table.integers(
            sa.select(checksum).where(listed(checksum, np.unique(witnesses.checksums)))
        )
        return witnesses.among(present[:, 0].astype(np.uint64), witnesses.checksums)

    def _with_partners(self, check: RuleGroup, seeds: Fetched, space: Space) -> Fetched:
        """The seeds and their copies, and rows that they conflict with."""
        is_seed, rows = seeds.includes(self._table.compared), self._table.all
        chosen = replace(rows.where(is_seed), known=seeds.rows)
        found = conflicts.witnesses(check, chosen, rows.without(is_seed), space, WITNESSES)
        # A witness comes once for each seed, and must not pass for its own copy.
        _, distinct_rows = np.unique(fingerprints(found.rows.rows), return_index=True)
        return conflicts.two_of_each(chosen) + found.rows[distinct_rows]

    def sample(self, size: int) -> pa.Table:
        return self._table.sample(size, self.rows)

    def recent(self, column: str, since: pa.Scalar, size: int) -> tuple[pa.Table, float]:
        return self._table.recent(column, since, size)

    def hashed_sample(self, size: int) -> pa.Table:
        return hashed(self.sample(size).select(self._table.source.roles.names))

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        split, found = self._split, self._witnesses
        for done, (rule, waived) in enumerate(rules.items()):
            progress.report("Looking for the rows to blame", done, len(rules))
            if waived or rule not in self._answered:
                found += conflicts.partners(rule, waived, self._boxed, split.new, split.old, found)
        return lambda: [found.rows] if len(found) else []

    @cached_property
    def _boxed(self) -> Fetched:
        """The new rows, with checksums of every column."""
        split = self._split
        return split.delta if split.summed == self._table.compared else split.new.fetch()

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        split = self._split
        found = _offenders(rule, self._table.all if with_delta else split.old)
        return (found if with_delta else split.without_new_copies(found)).rows

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        split = self._split
        copies = count_matches(matches, self.delta, [split.copies.rows])
        if not len(self.delta):
            return copies
        found = queries.count_matches(matches, self.delta, split.new, split.old)
        return [counts - own for counts, own in zip(found, copies, strict=True)]

    def count_ranges(self, column: str, bounds: pa.Array) -> Array:
        return self._table.count_ranges(column, bounds)


def _verify(
    run: Maintenance,
    examine: Callable[[RuleGroup], bool],
    stage: str,
    within: bool,
    reading: ReadingCost | None = None,
    holding: Array | None = None,
) -> Array:
    """Repair until the warehouse has nothing against any rule, and return the rules settled.

    `examine` repairs the rules by some conflicts, and says whether those were all. If so, the
    repairs hold as well, since a repair can only be broken by a pair that breaks its parent.
    """
    space = run.search.space
    settled, done = space.blank() if holding is None else holding, 0
    while len(pending := not_implied(run.rules, settled)):
        checks = plan(space.rules(pending), within=within)
        checks.sort(key=lambda check: check.join.tree is not None)  # The quick ones set the pace.
        for count, check in enumerate(checks):
            if reading and reading.is_lower(done + count, done + len(checks)):
                return settled
            progress.report(stage, done + count, done + len(checks))
            masks = space.masks(list(check.rules))
            were_intact = among(masks, run.rules).all()
            if examine(check):
                settled = np.concatenate([settled, masks])
            elif were_intact and among(masks, run.rules).all():
                raise conflicts.disagreement(list(check.rules))
        done += len(checks)
    return settled


def _offenders(rule: Rule, rows: Rows) -> Fetched:
    if on_worker.is_needed(rule, rows.table):
        return on_worker.offenders(rule, rows)
    if rule.is_on_one_row:
        alone = rows.where(lambda row: row.passes(rule.predicates)).fetch(MAX_OFFENDERS)
        parts = [Found(alone, len(alone) < MAX_OFFENDERS)]
    else:
        checks = plan([rule], within=True)
        parts = [conflicts.offenders(check, rows, MAX_OFFENDERS) for check in checks]
    if all(part.is_all for part in parts):
        return _union([part.rows for part in parts])
    if rows.count() < MAX_OFFENDERS:
        return rows.fetch()
    raise LimitError(
        f"The table already has over {MAX_OFFENDERS:,} conflicts with {rule}, the limit of the "
        'sql engine. Correct the rule or the rows, or run once with engine "local" or "spark".'
    )


def _union(parts: Sequence[Fetched]) -> Fetched:
    """A row that offends as `t` and as `s` may be in two parts, and so are all its copies."""
    rows, *others = parts
    for other in others:
        rows += other[~np.isin(fingerprints(other.rows), fingerprints(rows.rows))]
    return rows
