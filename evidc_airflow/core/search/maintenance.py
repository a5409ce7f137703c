"""Algorithm 1, as a loop: find evidence against the rules, repair them, check the repairs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array, parallel
from evidc_airflow.core.search.detection import Detected, NewRows, detect
from evidc_airflow.core.search.repair import repairs
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.search.trie import Trie, match
from evidc_airflow.core.search.witnesses import RowIds, ids_in
from evidc_airflow.core.tables import Dictionary

_ROWS_FOR_THREADS = 20_000
"""Fewer are encoded mostly in Python, where threads only wait for each other."""


@dataclass(frozen=True)
class Search:
    """Rules to keep true, and how to repair them."""

    space: Space
    rules: Array
    trie: Trie
    bound: int | None = None
    single: bool = False
    guided: bool = True

    def having(self, rules: Array) -> Search:
        return replace(self, rules=rules, trie=Trie.of(rules))


class Maintenance:
    """A search in progress.

    A repair holds wherever its parent did, so rows that were checked are never visited again. For
    the same reason, searches over different rows merge by the union of their evidence.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.rules = search.rules
        self.evidence = search.space.blank()
        self.work: Counter[str] = Counter()
        self._trie: Trie | None = search.trie

    @property
    def trie(self) -> Trie:
        if self._trie is None:
            self._trie = Trie.of(self.rules)
        return self._trie

    def settle(self, find: Callable[[Array, Trie], Detected], only: Array | None = None) -> None:
        """Repair until `find`, given rules and their trie, has nothing more against them.

        With `only`, the other rules are left as they are.
        """
        pending, trie = (self.rules, self.trie) if only is None else (only, Trie.of(only))
        while len(pending):
            found = find(pending, trie)
            self.work.update(pairs_compared=found.compared, evidence_built=found.built)
            if not len(found.evidence):
                return
            unsure = pending[:0] if found.whole else pending[~found.broken]
            repaired = self.learn(found.evidence, pending[found.broken])
            if found.exhaustive:
                return
            pending = np.concatenate([unsure, repaired])
            trie = Trie.of(pending)

    def learn(self, evidence: Array, broken: Array | None = None) -> Array:
        """Repair the rules that the evidence breaks, and return the rules this adds."""
        search, before = self.search, self.rules
        if not len(evidence):
            return before[:0]
        self.evidence = np.concatenate([self.evidence, evidence])
        if search.single:  # One predicate from the original rule, however many rounds it takes.
            rules, evidence = search.rules, self.evidence
            is_broken = match(search.trie, evidence).reached
        else:
            rules = before
            is_broken = (
                match(self.trie, evidence).reached if broken is None else among(rules, broken)
            )
        intact = rules[~is_broken]
        added = repairs(
            search.space, rules[is_broken], intact, evidence, search.bound, search.single
        )
        self.rules, self._trie = np.concatenate([intact, added]), None
        return added[~among(added, before)] if search.single else added

    def compare(
        self, new: NewRows, old: Array | None, old_ids: RowIds | None = None, within: bool = False
    ) -> None:
        """Take in the pairs of new and old rows, or with `None` those of the new rows.

        `within` takes both at once, which saves one repair.
        """
        self.work["pairs"] += new.pairs(old) + within * new.pairs(None)

        def find(_: Array, trie: Trie) -> Detected:
            found = detect(trie, new, old, self.search.guided, old_ids)
            return found + detect(trie, new, None, self.search.guided) if within else found

        self.settle(find)

    def compare_tables(
        self, delta: Delta, history: Iterable[pa.Table], within: bool = False
    ) -> None:
        done = 0
        for chunk in history:
            if len(delta.rows) and len(self.rules):
                ids = ids_in(chunk, self.search.space)
                self.compare(delta.rows, delta.encode(chunk), ids, within)
            done, within = done + chunk.num_rows, False
            progress.report("Checking against earlier rows", done)
        if within:
            self.compare(delta.rows, None)

    @property
    def pruned_share(self) -> float:
        """The share of pairs that were settled in groups, and never compared one by one."""
        pairs = self.work["pairs"]
        return max(0.0, 1 - self.work["pairs_compared"] / pairs) if pairs else 0.0


class Delta:
    """New rows, encoded, and the dictionaries that encode old rows against them."""

    def __init__(self, space: Space, dictionaries: dict[str, Dictionary], table: pa.Table) -> None:
        self._dictionaries = dictionaries
        codes = np.empty((len(space), table.num_rows), np.int32)
        for place, column in enumerate(space.columns):
            codes[place] = dictionaries[column].codes
            dictionaries[column].codes = codes[place]
        self.rows = NewRows(space, codes, ids_in(table, space))

    @classmethod
    def of(cls, space: Space, table: pa.Table) -> Delta:
        return cls(space, dictionaries(table, space.columns), table)

    @classmethod
    def arranged(cls, ordered: Mapping[str, bool], table: pa.Table) -> Delta:
        """Encode the rows, and let them decide the order of the predicate groups."""
        known = dictionaries(table, ordered)
        space = Space.arranged(ordered, {column: known[column].codes for column in ordered})
        return cls(space, known, table)

    def encode(self, chunk: pa.Table) -> Array:
        columns = self.rows.space.columns
        codes = np.empty((len(columns), chunk.num_rows), np.int32)

        def one(place: int) -> None:
            codes[place] = self._dictionaries[columns[place]].encode(chunk.column(columns[place]))

        parallel(one, range(len(columns)), is_brief=True)
        return codes


def dictionaries(table: pa.Table, columns: Iterable[str]) -> dict[str, Dictionary]:
    names = list(columns)
    spread = partial(parallel, is_brief=True) if table.num_rows >= _ROWS_FOR_THREADS else map
    known = spread(lambda name: Dictionary(table.column(name)), names)
    return dict(zip(names, known, strict=True))
