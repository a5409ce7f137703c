"""The rows that break one rule of any form: across columns, computed, or on one row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Predicate, Rule, Term
from evidc_airflow.core.rules.predicate import EQUAL, GREATER, NULL_SAFE
from evidc_airflow.core.search.blocks import Sides, Sink, block_stack, find_pairs
from evidc_airflow.core.tables import Dictionary
from evidc_airflow.core.tables.computing import aligned, values_of
from evidc_airflow.core.tables.filters import allows, satisfying
from evidc_airflow.core.tables.values import ArrowColumn
from evidc_airflow.errors import LimitError

MAX_PAIRS = 200_000_000
_NOTHING = np.empty(0, np.int64)


class Tally(NamedTuple):
    counts: Array
    """For each row, the ordered pairs in which it breaks the rule."""
    partners: Array
    """For each row, the other row of one such pair, or -1."""


class _Join(NamedTuple):
    """A conjunction as codes by predicate and row, and the rows of each side that can match."""

    sides: Sides
    masks: Array
    left: Array
    right: Array

    def run(self, sink: Sink) -> None:
        if len(self.left) and len(self.right):
            columns, stack = np.arange(len(self.masks)), block_stack(len(self.masks))
            find_pairs(self.sides, columns, self.masks, self.left, self.right, sink, stack)

    def with_themselves(self) -> Array:
        """The rows that match a copy of themselves."""
        rows = np.intersect1d(self.left, self.right, assume_unique=True)
        for new, old, mask in zip(self.sides.new, self.sides.old, self.masks, strict=True):
            rows = rows[allows(mask, new[rows], old[rows])]
        return rows

    def tally(self) -> Tally:
        rows = self.sides.new.shape[1]
        counts, partners = np.zeros(rows, np.int64), np.full(rows, -1, np.int64)
        self.run(Sink(np.empty((0, 2), np.int64), counts, partners))
        if self.sides.same:
            counts[self.with_themselves()] -= 1
        return Tally(counts, partners)


class EncodedRows:
    """Rows to check, with the encodings that rules share."""

    def __init__(self, table: pa.Table, schema: pa.Schema | None = None) -> None:
        """`schema` says what constants mean, if the table's own has lost its marks."""
        self.table, self.schema = table, table.schema if schema is None else schema
        self._dictionaries: dict[Term | Predicate, Dictionary] = {}

    def alone(self, rule: Rule) -> Array:
        """For a rule on one row: whether each row breaks it."""
        return self._passing(rule.predicates)

    def against(self, rule: Rule, old: pa.Table, usable: Array | None = None) -> Tally:
        """Conflicts of these rows, as `t` or as `s`, with the usable rows of another table."""
        others = EncodedRows(old, self.schema)
        return _sum([self._join(way, others, usable).tally() for way in _ways(rule)])

    def within(self, rule: Rule, usable: Array | None = None, rank: Array | None = None) -> Tally:
        """Conflicts among the usable rows; with `rank`, only those with a row of lower rank."""
        return _sum([self._join(way, self, usable, rank).tally() for way in _ways(rule)])

    def offending(self, rule: Rule, history: Sequence[pa.Table] = ()) -> Array:
        """Whether each row breaks the rule: alone, with another, or with one of `history`."""
        if rule.is_on_one_row:
            return self.alone(rule)
        tallies = [self.within(rule), *(self.against(rule, old) for old in history)]
        return np.asarray(_sum(tallies).counts > 0)

    def clashing_with_a_copy(self, rule: Rule) -> Array:
        clashes = np.zeros(self.table.num_rows, np.bool_)
        clashes[self._join(rule.predicates, self, None).with_themselves()] = True
        return clashes

    def pairs(self, rule: Rule) -> Array:
        """Every ordered pair that breaks the rule, sorted. A lone row is paired with itself."""
        if rule.is_on_one_row:
            return np.repeat(np.flatnonzero(self.alone(rule))[:, None], 2, axis=1)
        join = self._join(rule.predicates, self, None)
        count = int(join.tally().counts.sum())
        if count > MAX_PAIRS:
            raise LimitError(
                f"{count:,} pairs break {rule}, past the limit of {MAX_PAIRS:,}. Pass fewer rows."
            )
        pairs = np.empty((count, 2), np.int64)
        if count:
            join.run(Sink(pairs, _NOTHING, _NOTHING))
        return pairs[np.lexsort(pairs.T[::-1])]

    def dictionary(self, column: str) -> Dictionary:
        return self._dictionary(Predicate.on(column, "="))

    def _dictionary(self, predicate: Predicate) -> Dictionary:
        """Of the left side of a predicate between two rows."""
        key = predicate.left if predicate.is_plain else predicate
        if key not in self._dictionaries:
            self._dictionaries[key] = Dictionary(self._values(predicate, 0))
        return self._dictionaries[key]

    def _values(self, predicate: Predicate, side: int) -> ArrowColumn:
        term, other = predicate.operands[side], predicate.operands[1 - side]
        values = values_of(term, self.table, self.schema)
        return values if predicate.is_plain else aligned(values, term, other, self.schema)

    def _passing(self, predicates: Sequence[Predicate]) -> Array:
        passing = np.ones(self.table.num_rows, np.bool_)
        for predicate in predicates:
            passing &= satisfying(predicate, self.table, self.schema)
        return passing

    def _join(
        self,
        predicates: Sequence[Predicate],
        others: EncodedRows,
        usable: Array | None,
        rank: Array | None = None,
    ) -> _Join:
        filters = [p for p in predicates if not p.spans_rows]
        left = self._passing([p for p in filters if p.left.row == "t"])
        right = others._passing([p for p in filters if p.left.row == "s"])
        if usable is not None:
            right &= usable
            left &= usable if others is self else True

        # Selective equalities go first, as old rows that they rule out need no more encoding.
        spanning = [(p, self._dictionary(p)) for p in predicates if p.spans_rows]
        spanning.sort(key=lambda each: (each[0].directions != EQUAL, -len(each[1].distinct)))
        terms: list[tuple[Array, Array, int]] = []
        for predicate, known in spanning:
            new = old = known.codes
            if others is not self or not predicate.is_alike:
                old = _encoded(known, others._values(predicate, 1), right)
            if predicate.operator in NULL_SAFE:  # NULL becomes the next value after the last.
                new, old = (np.where(c < 0, 2 * len(known.distinct) + 1, c) for c in (new, old))
            left &= new >= 0
            right &= (old >= 0) & (old & 1 == 1 if predicate.directions == EQUAL else True)
            if terms and predicate.directions == EQUAL:
                new, old = _combined(terms.pop(), new, old, right)
                right &= old & 1 == 1
            terms.append((new, old, predicate.directions))
            if not right.any():
                break
        if rank is not None:
            terms.append((rank, rank, GREATER))

        def stacked(side: int, rows: int) -> Array:
            return np.array([term[side] for term in terms], np.int32).reshape(len(terms), rows)

        return _Join(
            Sides(stacked(0, len(left)), stacked(1, len(right)), others is self),
            np.array([term[2] for term in terms], np.int64),
            np.flatnonzero(left).astype(np.int32),
            np.flatnonzero(right).astype(np.int32),
        )


def _ways(rule: Rule) -> list[Sequence[Predicate]]:
    mirror = [predicate.mirror for predicate in rule.predicates]
    return [rule.predicates] if set(mirror) == set(rule.predicates) else [rule.predicates, mirror]


def _encoded(known: Dictionary, column: ArrowColumn, wanted: Array) -> Array:
    if wanted.all():
        return known.encode(column)
    codes = np.zeros(len(column), np.int32)
    codes[wanted] = known.encode(column.filter(wanted))
    return codes


def _combined(
    term: tuple[Array, Array, int], new: Array, old: Array, wanted: Array
) -> tuple[Array, Array]:
    """Two equalities as one."""
    known = Dictionary(pa.array(term[0].astype(np.int64) << 32 | new))
    return known.codes, _encoded(known, pa.array(term[1].astype(np.int64) << 32 | old), wanted)


def _sum(tallies: Sequence[Tally]) -> Tally:
    return Tally(
        np.sum([t.counts for t in tallies], axis=0), np.max([t.partners for t in tallies], axis=0)
    )
