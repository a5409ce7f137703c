"""Which discovered rules are too unlikely to be chance. docs/how-it-decides.md has the method."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import combinations, takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.checks.values import firsts, group_numbers, varies_by
from evidc_airflow.core.judge.exact.pair_counts import PairCounts, Term
from evidc_airflow.core.judge.exact.text_traits import TextTraits, unordered
from evidc_airflow.core.judge.loads.rhythm import date_digits
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.load import SAMPLE_ROWS, Load
from evidc_airflow.core.rules import Predicate, Rule
from evidc_airflow.core.rules.predicate import EQUAL, UNEQUAL
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import Dictionary, family, fingerprints, is_ordered
from evidc_airflow.core.tables.hashing import is_hashed
from evidc_airflow.core.tables.values import plain
from evidc_airflow.core.tuning import (
    DEMOTE_BELOW,
    ESTABLISHED,
    LOAD_ROWS,
    MANY_VALUES,
    MIN_ROWS,
    MOST,
    PROMOTE_AT,
    PROSE_KEY_ROWS,
    REGULAR,
    SLIPS,
    STRONG,
    UNIQUE_BY_DESIGN,
)

_PERIODS = 20
_NEAR = 100
_ANY = EQUAL | UNEQUAL


class Assessor:
    def __init__(self, load: Load, settings: Settings, traits: Mapping[str, Any]) -> None:
        """`traits` are those that an earlier `text` came to know."""
        sample = unordered(load.hashed_sample(SAMPLE_ROWS), load.schema)
        self.counts, self.settings = PairCounts(sample, load.rows), settings
        self.sample, self._schema = self.counts.rows.table, load.schema
        times = 1
        if settings.cursor and is_hashed(load.schema.field(settings.cursor).type):
            times = len(self.counts.rows.dictionary(settings.cursor).distinct)

        def as_read() -> pa.Table:
            rows = load.sample(SAMPLE_ROWS).select(sample.column_names)
            return PairCounts(rows, load.rows).rows.table

        self.text = TextTraits(traits, (settings.cursor, load.rows, times), as_read)
        self._moves = cache(self._moves_with_time)
        self._original = cache(self._first_of_its_kind)
        self._varied = cache(self._rows_off_the_mode)

    def assess(self, entry: Entry) -> tuple[bool, float | None]:
        """Whether to trust a rule, and its score: the violations that chance would have given."""
        rule, first = entry.rule, entry.rule.predicates[0]
        if _is_constant_rule(rule):
            return self._stays_constant(first.left.column), None
        if len(rule.predicates) == 1:
            return self._assess_key(first.left.column)
        if entry.role == "no_duplicates":
            return self.counts.table_rows >= MIN_ROWS, self._chance_duplicates(rule)
        if not all(map(self._is_telling, rule.predicates)):
            return False, None
        if not self._has_enough_rows(rule) or self._is_likely_luck(rule) or self._is_restated(rule):
            return False, None
        needed = DEMOTE_BELOW if entry.tier == "trusted" else PROMOTE_AT
        if len(rule.predicates) > 2 and self._pairs_share_rows(rule):
            needed *= len(rule.predicates)
        score = float("inf")
        for expected in self._expectations(rule):
            score = min(score, expected)
            if score < needed:
                return False, None
        return True, round(score, 1)

    def is_of_one_time(self, rule: Rule) -> bool:
        """Whether a dependency has only been seen to hold among rows of the same time.

        Then nothing says that a key which comes again, as a yearly event does, keeps its value.
        """
        if self._clock is None:
            return False
        codes, rows = [self.counts.codes(column) for column in rule.columns], len(self.sample)
        groups = group_numbers(codes, rows)
        is_later = (np.min(codes, axis=0) >= 0) & ((first := firsts(groups)) != np.arange(rows))
        recurring = np.unique(groups[is_later & (self._time != self._time[first])])
        return len(recurring) < (1 - REGULAR) * len(np.unique(groups[is_later]))

    def _expectations(self, rule: Rule) -> Iterator[float]:
        """After Martin et al.: the violations if one predicate were independent of some others."""
        terms = sorted((p.left.column, p.directions) for p in rule.predicates)
        ways = 2 if all(mask in (EQUAL, UNEQUAL) for _, mask in terms) else 1
        # Only rows that have all the rule's columns could have broken it.
        gappy = [(c, _ANY) for c in rule.columns if self._values(c) < self.counts.table_rows]

        def count(some: tuple[Term, ...]) -> float:
            named = {column for column, _ in some}
            return self.counts.count((*some, *(term for term in gappy if term[0] not in named)))

        for size in range(len(terms) - 1):
            for term in terms:
                rest = tuple(other for other in terms if other != term)
                for given in combinations(rest, size):
                    chance = count(tuple(sorted((*given, term)))) / max(count(given), 1)
                    yield count(rest) * chance / ways

    def _has_enough_rows(self, rule: Rule) -> bool:
        """Whether chance would have made many rows offend. One rare row is in very many pairs."""
        filled = np.all([self.counts.codes(column) >= 0 for column in rule.columns], axis=0)
        rows = float(np.count_nonzero(filled))
        if rows < min(MIN_ROWS, len(filled) / 2):
            return False
        compared = [p.cells[0].column for p in rule.predicates if p.directions != EQUAL]
        for column in compared if len(rule.predicates) > 2 or len(compared) > 1 else ():
            counts = np.bincount(self.counts.codes(column)[filled])
            rows *= 1 - counts.max() / counts.sum()
        return rows >= LOAD_ROWS * len(rule.predicates)

    def _is_likely_luck(self, rule: Rule) -> bool:
        """Whether it rests on measures being equal, or on three orders, or on two `!=`.

        A measure that has so far told the date, like a seasonal rate, will also come round again.
        """
        same = [p.cells[0].column for p in rule.predicates if p.directions == EQUAL]
        floats = [c for c in same if _has_fractions(self._schema.field(c).type)]
        if len(rule.predicates) > 2 or len(same) > 1:
            is_either_or = sum(p.directions == UNEQUAL for p in rule.predicates) > 1
            return bool(floats) or not same or is_either_or
        if any(2 * len(self.counts.rows.dictionary(c).distinct) > self._filled(c) for c in floats):
            return True
        tells_time = any(self._moves(column) for column in set(rule.columns) - set(same))
        return tells_time and any(abs(self._trend(column)) < STRONG for column in floats)

    def _is_restated(self, rule: Rule) -> bool:
        """Whether it is another rule over again, with a name in place of its id."""
        named = (p.cells[0].column for p in rule.predicates if p.directions in (EQUAL, UNEQUAL))
        return any(self._original(column) not in rule.columns for column in named)

    def _first_of_its_kind(self, column: str) -> str:
        """The table's first column whose values match this one's one to one."""
        codes, distinct = self.counts.codes, len(self.counts.rows.dictionary(column).distinct)
        if 2 * distinct > len(self.sample) or (codes(column) < 0).any():
            return column
        for other in takewhile(lambda other: other != column, self.settings.columns):
            if len(self.counts.rows.dictionary(other).distinct) == distinct and not (
                self._moves(other) and self._is_calendar_part(other)
            ):
                both = group_numbers([codes(column), codes(other)], len(self.sample))
                if np.count_nonzero(np.bincount(both)) == distinct and (codes(other) >= 0).all():
                    return other
        return column

    def _filled(self, column: str) -> int:
        return int(np.count_nonzero(self.counts.codes(column) >= 0))

    def _pairs_share_rows(self, rule: Rule) -> bool:
        """Then they are not independent, and a third predicate can single out one odd group."""
        same = [p.left.column for p in rule.predicates if p.directions == EQUAL]
        return all(self.counts.count(((c, EQUAL),)) > 2 * self.counts.table_rows for c in same)

    def _values(self, column: str) -> float:
        """How many rows of the table have a value in the column."""
        return self._filled(column) / max(len(self.sample), 1) * self.counts.table_rows

    def _stays_constant(self, column: str) -> bool:
        """Numbers and dates that have not moved yet, such as a year, usually will."""
        is_text = family(self._schema.field(column).type) == "text"
        return is_text and self._values(column) >= ESTABLISHED * MIN_ROWS

    def _assess_key(self, column: str) -> tuple[bool, float | None]:
        """Identifiers can be keys. Measures and times that happen to be unique cannot."""
        values, count = plain(self.sample.column(column)).drop_null(), self._values(column)
        kind = family(self._schema.field(column).type)
        if self.settings.key == (column,) or (count >= MIN_ROWS and kind == "bytes"):
            return True, None
        if count < MIN_ROWS:
            return False, None
        if kind == "text":
            is_prose, is_moment, chance = self.text.of_key(column)
            if is_moment or (is_prose and count < PROSE_KEY_ROWS):
                return False, None
        elif pa.types.is_integer(values.type) or getattr(values.type, "scale", None) == 0:
            low, high = pc.min_max(values).as_py().values()
            # Measures crowd at their low end, where near misses show how likely a repeat is.
            numbers = np.sort(values.cast(pa.float64(), safe=False).to_numpy())
            near = (
                np.searchsorted(numbers, numbers + _NEAR, "right") - np.arange(1, len(numbers) + 1)
            ).sum()
            pairs = max(len(numbers) * (len(numbers) - 1) / 2, 1)
            is_exact = max(-int(low), int(high)) < 2**53
            chance = max(1 / (int(high) - int(low) + 1), is_exact * float(near) / _NEAR / pairs)
        else:
            return False, None
        return True, round(count * (count - 1) / 2 * chance, 4)

    def _chance_duplicates(self, rule: Rule) -> float:
        """From the rows that agree in all columns but one, and how often that one agrees."""
        parts = [
            fingerprints(pa.table([self.counts.codes(column)], ["codes"])) * np.uint64(2 * i + 1)
            for i, column in enumerate(rule.columns)
        ]
        whole, expected = np.sum(parts, axis=0), 0.0
        for column, part in zip(rule.columns, parts, strict=True):
            sizes = np.unique(whole - part, return_counts=True)[1]
            chance = (self.counts.count(((column, EQUAL),)) + 2) / max(self.counts.count(()), 2)
            expected = max(expected, float(sizes @ (sizes - 1)) / 2 * chance)
        return round(expected * (self.counts.table_rows / self.sample.num_rows) ** 2, 3)

    def _is_telling(self, predicate: Predicate) -> bool:
        """Whether the predicate's column can support a rule that will last."""
        column, by_order = predicate.left.column, predicate.directions not in (EQUAL, UNEQUAL)
        if self._moves(column) and (by_order or self._is_calendar_part(column)):
            return False
        # One outlier pairs with every other row, yet it is a single observation.
        return predicate.directions == EQUAL or self._varied(column) >= (
            MANY_VALUES if by_order else ESTABLISHED
        )

    def _rows_off_the_mode(self, column: str) -> int:
        counts = np.bincount(self.counts.codes(column) + 1)[1:]
        return int(counts.sum() - counts.max(initial=0))

    def _is_calendar_part(self, column: str) -> bool:
        values = self.counts.rows.dictionary(column).distinct
        return pa.types.is_integer(values.type) and len(values) <= 366

    def _moves_with_time(self, column: str) -> bool:
        return bool(self._timing(column)[1])

    def _trend(self, column: str) -> float:
        return float(self._timing(column)[0])

    def _timing(self, column: str) -> Sequence[float]:
        cursor = self._clock
        if cursor is None or not self.counts.rows.dictionary(column).ordered:
            return 0.0, False
        if not is_hashed(self._schema.field(cursor).type):
            return _timing(self.counts.codes(column), self._time)

        def find(rows: pa.Table) -> dict[str, Sequence[float]]:
            time = _ranks(rows[cursor])
            ordered = [field.name for field in rows.schema if is_ordered(field.type)]
            return {name: _timing(Dictionary(rows[name]).codes, time) for name in ordered}

        return self.text.timings(find)[column]

    @cached_property
    def _clock(self) -> str | None:
        """The cursor; or a date column, if many rows share one value of it, as a backfill does."""

        def values(column: str) -> int:
            return len(self.counts.rows.dictionary(column).distinct)

        cursor = self.settings.cursor
        if cursor and self._rows_off_the_mode(cursor) >= MOST * len(self.sample):
            return cursor
        return max(filter(self._is_date, self.settings.columns), key=values, default=cursor)

    def _is_date(self, column: str) -> bool:
        if pa.types.is_integer(type_ := self._schema.field(column).type):
            return date_digits(self.counts.rows.dictionary(column).distinct.to_numpy()) == 8
        return family(type_) == "moment"

    @cached_property
    def _time(self) -> np.ndarray:
        return _ranks(self.sample[self._clock])


def _has_fractions(type_: pa.DataType) -> bool:
    """A decimal column of one database is a float in another."""
    return bool(pa.types.is_floating(type_) or getattr(type_, "scale", 0) > 0)


def _ranks(cursor: pa.ChunkedArray) -> np.ndarray:
    if family(cursor.type) == "null":
        return np.zeros(len(cursor), np.int64)
    return np.asarray(pc.rank(plain(cursor), tiebreaker="dense"))


def _timing(codes: np.ndarray, time: np.ndarray) -> list[float]:
    """A column's correlation with the cursor, and whether it grows, falls or cycles with it."""
    known = codes >= 0
    periods = (np.searchsorted(np.sort(time), time) * _PERIODS // len(codes))[known]
    time, codes = time[known], codes[known]
    if len(codes) < 2 or np.ptp(codes) == 0 or np.ptp(time) == 0:
        return [0.0, False]
    trend = float(np.corrcoef(time, codes)[0, 1])
    return [round(trend, 6), abs(trend) > STRONG or bool(varies_by(periods, codes))]


def _is_constant_rule(rule: Rule) -> bool:
    return [predicate.directions for predicate in rule.predicates] == [UNEQUAL]


def is_unremarkable(
    entry: Entry, blamed: int, delta_rows: int, table_rows: int, loads: int
) -> bool:
    """Whether a trusted rule broke in the way that healthy data breaks it."""
    if entry.tier != "trusted" or entry.kept:
        return False
    if _is_constant_rule(entry.rule):  # It may be a batch's label, until several have had it.
        return 2 * blamed >= delta_rows and loads < ESTABLISHED
    is_key = entry.role == "no_duplicates" or len(entry.rule.predicates) == 1
    if not is_key or entry.score is None or entry.score >= UNIQUE_BY_DESIGN:
        return False
    by_chance = entry.score * ((table_rows / max(table_rows - delta_rows, 1)) ** 2 - 1)
    return bool(by_chance >= SLIPS and blamed <= 1 + by_chance + 3 * by_chance**0.5)
