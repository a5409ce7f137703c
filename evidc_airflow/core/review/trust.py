"""Which discovered rules are too unlikely to be chance. docs/trust.md gives the reasons."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.review.pair_counts import PairCounts, Term
from evidc_airflow.core.review.profiles.past import varies_by
from evidc_airflow.core.review.rule_set import Entry
from evidc_airflow.core.rules import Predicate, Rule
from evidc_airflow.core.rules.predicate import EQUAL, UNEQUAL
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tables.values import plain

SAMPLE_ROWS = 50_000
PROMOTE_AT, DEMOTE_BELOW = 30.0, 15.0
MAX_PREDICATES = 3
MIN_ROWS = 100
_CROWDED_FACTOR = 3
_MIN_PROSE_KEY_ROWS = 5000
_MIN_CONSTANT_ROWS = 300
_UNIQUE_BY_DESIGN = 7.0
_IMPROBABLE = 0.01
_MIN_TELLING_ROWS = 10
_PERIODS = 20
_ANY = EQUAL | UNEQUAL


class Assessor:
    def __init__(self, sample: pa.Table, table_rows: int, settings: Settings) -> None:
        self.counts, self.settings = PairCounts(sample, table_rows), settings
        self.sample = self.counts.rows.table
        self._moves = cache(self._moves_with_time)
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
        if len(rule.predicates) > MAX_PREDICATES or not all(map(self._is_telling, rule.predicates)):
            return False, None
        if not self._has_enough_rows(rule) or self._is_made_of_measures(rule):
            return False, None
        needed = DEMOTE_BELOW if entry.tier == "trusted" else PROMOTE_AT
        if len(rule.predicates) > 2 and self._pairs_share_rows(rule):
            needed *= _CROWDED_FACTOR
        score = float("inf")
        for expected in self._expectations(rule):
            score = min(score, expected)
            if score < needed:
                return False, None
        return True, round(score, 1)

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
        return rows >= _MIN_TELLING_ROWS * len(rule.predicates)

    def _is_made_of_measures(self, rule: Rule) -> bool:
        """Whether it rests on measures being equal, or on three orders, as rounding and luck do.

        A measure that has so far told the date, like a seasonal rate, will also come round again.
        """
        same = [p.cells[0].column for p in rule.predicates if p.directions == EQUAL]
        floats = [c for c in same if pa.types.is_floating(self.counts.rows.table[c].type)]
        if len(rule.predicates) > 2 or len(same) > 1:
            return bool(floats) or not same
        tells_time = any(self._moves(column) for column in set(rule.columns) - set(same))
        return tells_time and any(abs(self._trend(column)) < 0.8 for column in floats)

    def _pairs_share_rows(self, rule: Rule) -> bool:
        """Then they are not independent, and a third predicate can single out one odd group."""
        same = [p.left.column for p in rule.predicates if p.directions == EQUAL]
        return all(self.counts.count(((c, EQUAL),)) > 2 * self.counts.table_rows for c in same)

    def _values(self, column: str) -> float:
        """How many rows of the table have a value in the column."""
        return float((self.counts.codes(column) >= 0).mean()) * self.counts.table_rows

    def _stays_constant(self, column: str) -> bool:
        """Numbers and dates that have not moved yet, such as a year, usually will."""
        is_text = family(self.sample.schema.field(column).type) == "text"
        return is_text and self._values(column) >= _MIN_CONSTANT_ROWS

    def _assess_key(self, column: str) -> tuple[bool, float | None]:
        """Identifiers can be keys. Measures and times that happen to be unique cannot."""
        values, count = plain(self.sample.column(column)).drop_null(), self._values(column)
        if self.settings.key == (column,) or (count >= MIN_ROWS and family(values.type) == "bytes"):
            return True, None
        if count < MIN_ROWS:
            return False, None
        if family(values.type) == "text":
            is_prose = pc.any(pc.match_substring(values, " ")).as_py()
            is_moment = pc.all(pc.match_substring_regex(values, r"^\d{4}-\d\d-\d\d")).as_py()
            if is_moment or (is_prose and count < _MIN_PROSE_KEY_ROWS):
                return False, None
            chance = _chance_of_equal_text(values)
        elif pa.types.is_integer(values.type) or getattr(values.type, "scale", None) == 0:
            low, high = pc.min_max(values).as_py().values()
            chance = 1 / (int(high) - int(low) + 1)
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
        return predicate.directions == EQUAL or self._varied(column) >= (10 if by_order else 3)

    def _rows_off_the_mode(self, column: str) -> int:
        counts = np.bincount(self.counts.codes(column) + 1)[1:]
        return int(counts.sum() - counts.max(initial=0))

    def _is_calendar_part(self, column: str) -> bool:
        values = self.counts.rows.dictionary(column).distinct
        return pa.types.is_integer(values.type) and len(values) <= 366

    def _moves_with_time(self, column: str) -> bool:
        """Whether it grows, falls or cycles with the cursor."""
        codes = self.counts.codes(column)
        if self._time is None or not self.counts.rows.dictionary(column).ordered:
            return False
        periods = np.searchsorted(np.sort(self._time), self._time) * _PERIODS // len(codes)
        return abs(self._trend(column)) > 0.8 or varies_by(periods[codes >= 0], codes[codes >= 0])

    def _trend(self, column: str) -> float:
        known = self.counts.codes(column) >= 0
        if self._time is None:
            return 0.0
        time, codes = self._time[known], self.counts.codes(column)[known]
        if len(codes) < 2 or np.ptp(codes) == 0 or np.ptp(time) == 0:
            return 0.0
        return float(np.corrcoef(time, codes)[0, 1])

    @cached_property
    def _time(self) -> np.ndarray | None:
        if (
            self.settings.cursor is None
            or family(self.sample.column(self.settings.cursor).type) == "null"
        ):
            return None
        return np.asarray(
            pc.rank(plain(self.sample.column(self.settings.cursor)), tiebreaker="dense")
        )


def _chance_of_equal_text(values: pa.Array) -> float:
    """How often two such texts would be equal if each character were drawn on its own."""
    texts = np.array(pc.utf8_slice_codeunits(values[:2000], 0, 64).to_pylist(), "U64")
    characters, lengths = texts.view(np.uint32).reshape(len(texts), -1), np.char.str_len(texts)
    chance = 0.0
    for length in np.unique(lengths):
        alike = characters[lengths == length, :length]
        counts = [np.unique(place, return_counts=True)[1] for place in alike.T]
        if len(alike) > 1:
            agree = np.prod([c @ (c - 1) / (len(alike) * (len(alike) - 1)) for c in counts])
            chance += float(agree) * (len(alike) / len(texts)) ** 2
    return chance


def _is_constant_rule(rule: Rule) -> bool:
    return [predicate.directions for predicate in rule.predicates] == [UNEQUAL]


def is_unremarkable(entry: Entry, blamed: int, delta_rows: int, table_rows: int) -> bool:
    """Whether a trusted rule broke in the way that healthy data breaks it."""
    if entry.tier != "trusted" or entry.kept:
        return False
    if _is_constant_rule(entry.rule):  # The column moved on, as a batch's label does.
        return 2 * blamed >= delta_rows
    is_key = entry.role == "no_duplicates" or len(entry.rule.predicates) == 1
    if not is_key or entry.score is None or entry.score >= _UNIQUE_BY_DESIGN:
        return False
    by_chance = entry.score * ((table_rows / max(table_rows - delta_rows, 1)) ** 2 - 1)
    return bool(by_chance >= _IMPROBABLE and blamed <= 1 + by_chance + 3 * by_chance**0.5)
