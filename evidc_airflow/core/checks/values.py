"""A column as codes into its distinct values, so that each value is examined once."""

from __future__ import annotations

import base64
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import Dictionary, family, fingerprints
from evidc_airflow.core.tables.numbering import number_keys
from evidc_airflow.core.tables.values import are_close, plain
from evidc_airflow.core.tuning import MIN_ROWS

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_LONGEST_TEXT = 100
_NO_NUMBER = [0, -1, *(sign * (10**digits - 1) for digits in range(3, 10) for sign in (1, -1))]
_NO_TEXT = ["", "-", "?", "0", "-1", "n/a", "na", "nan", "none", "null", "undefined", "unknown"]
_NO_MOMENT = np.array(["0001-01-01", "1900-01-01", "1970-01-01"], "datetime64[s]").astype(np.int64)
_CLASSES = np.arange(256, dtype=np.uint8)
for _first, _last, _class in (b"099", b"AZA", b"aza", b"\x80\xffa"):
    _CLASSES[_first : _last + 1] = _class


class Distinct:
    """A column's distinct values: sorted, if they have an order."""

    def __init__(self, array: pa.Array, family_: str | None) -> None:
        self.array, self.family = array, family_

    def __len__(self) -> int:
        return len(self.array)

    @property
    def is_whole(self) -> bool:
        return pa.types.is_integer(self.array.type) or getattr(self.array.type, "scale", 1) == 0

    @cached_property
    def numbers(self) -> Array:
        """Of ordered values. Times are in seconds."""
        if self.family == "number":
            return np.asarray(self.array.cast(pa.float64(), safe=False).to_numpy())
        whole = self.array.view(pa.int64() if self.array.type.byte_width == 8 else pa.int32())
        return np.asarray(whole.to_numpy() / _PER_SECOND[self.array.type.unit])

    @cached_property
    def hashes(self) -> Array:
        return _hashes(self.array)

    @cached_property
    def folded(self) -> Array:
        """Hashes that leave out letter case, accents, spaces and punctuation, but for signs."""
        bare = pc.utf8_lower(pc.utf8_normalize(self._short, "NFKD"))
        return _hashes(pc.replace_substring_regex(bare, r"[\s\pM.,_'’]+|\b-\b", ""))

    @cached_property
    def forms(self) -> Array:
        """Hashes of patterns: both `AB-1234` and `C-56` have the form `A-9`."""
        _, offsets, data = (texts := self._short).buffers()
        bounds = np.frombuffer(offsets, np.int64, len(texts) + 1, texts.offset * 8)
        classes = _CLASSES.take(np.frombuffer(data or b"", np.uint8, bounds[-1]))
        starts = np.append(True, classes[1:] != classes[:-1])[: len(classes)]
        starts[bounds[bounds < len(classes)]] = True
        kept = np.flatnonzero(starts)
        buffers = [None, pa.py_buffer(np.searchsorted(kept, bounds)), pa.py_buffer(classes[kept])]
        return _hashes(pa.Array.from_buffers(pa.large_binary(), len(texts), buffers))

    @cached_property
    def lengths(self) -> Array:
        return np.asarray(pc.utf8_length(self.array).to_numpy())

    @cached_property
    def placeholders(self) -> Array:
        """Whether each value is one that programs write where they have none."""
        if self.family == "text":
            bare = pc.utf8_lower(pc.utf8_trim_whitespace(self._short))
            return np.asarray(pc.is_in(bare, pa.array(_NO_TEXT, bare.type)))
        if self.family in ("number", "moment"):
            return np.isin(self.numbers, _NO_NUMBER if self.family == "number" else _NO_MOMENT)
        return np.zeros(len(self), np.bool_)

    @cached_property
    def _short(self) -> pa.Array:
        return pc.utf8_slice_codeunits(self.array, 0, _LONGEST_TEXT)

    def texts(self, codes: Array) -> list[str]:
        return list(self._short.take(codes).to_pylist())


class Values:
    """Some rows of a column."""

    def __init__(self, distinct: Distinct, codes: Array, may_have_noise: bool = False) -> None:
        self.distinct, self.may_have_noise = distinct, may_have_noise
        self.codes = codes
        """-1 is NULL."""

    @classmethod
    def of(cls, known: Dictionary, type_: pa.DataType) -> Values:
        return cls(
            Distinct(known.distinct, family(type_)), known.codes >> 1, pa.types.is_floating(type_)
        )

    def __getitem__(self, rows: slice | Array) -> Values:
        return Values(self.distinct, self.codes[rows], self.may_have_noise)

    @cached_property
    def counted(self) -> tuple[Array, Array]:
        """The codes that occur, rising, and the rows of each."""
        if len(self.distinct) > 4 * len(self.codes):
            present, counts = np.unique(self.codes[self.codes >= 0], return_counts=True)
            return present, counts
        counts = np.bincount(self.codes + 1, minlength=1)[1:]
        present = np.flatnonzero(counts)
        return present, counts[present]

    @cached_property
    def filled(self) -> int:
        return int(np.count_nonzero(self.codes >= 0))

    @property
    def numbers(self) -> Array:
        """For each row. NULL is NaN."""
        if not self.filled:
            return np.full(len(self.codes), np.nan)
        return np.where(self.codes >= 0, self.distinct.numbers.take(self.codes), np.nan)

    def rows_with(self, codes: Array) -> Array:
        """`codes` may also be a flag for each distinct value."""
        chosen = np.zeros(len(self.distinct) + 1, np.bool_)
        chosen[:-1][codes] = True
        return chosen.take(self.codes)

    def without_noise(self) -> Values:
        """With one code for floats that are the same number."""
        if not self.may_have_noise or not len(self.distinct):
            return self
        numbers = self.distinct.numbers
        starts = np.append(True, ~are_close(numbers[1:], numbers[:-1]))
        if starts.all():
            return self
        first = np.maximum.accumulate(np.where(starts, np.arange(len(starts)), 0))
        return Values(self.distinct, np.append(first, -1).take(self.codes), True)


def group_numbers(columns: list[Array], rows: int) -> Array:
    """Rows get the same number, from 0 up, if they have the same codes."""
    groups, size = np.zeros(rows, np.int64), 1
    for codes in columns:
        width = int(codes.max(initial=0)) + 2
        if size * width >= 2**62:
            groups, size = _dense(groups), rows
        groups, size = groups * width + codes + 1, size * width
    return groups if size <= 2 * rows else _dense(groups)


def firsts(groups: Array, counted: Array | None = None) -> Array:
    """For each row, the first counted row of its group."""
    rows = np.arange(len(groups)) if counted is None else np.flatnonzero(counted)
    first = np.zeros(groups.max(initial=0) + 1, np.int64)
    first[groups[rows[::-1]]] = rows[::-1]
    return np.asarray(first[groups])


def varies_by(periods: Array, ranks: Array) -> bool:
    """Whether most of the variance of the ranks lies between the periods."""
    if len(ranks) <= MIN_ROWS:
        return False
    means = np.bincount(periods, ranks) / np.maximum(np.bincount(periods), 1)
    return bool((ranks - means[periods]).var() < 0.5 * ranks.var())


def explained(cause: Array, effect: Array) -> float:
    """How much likelier rows are to agree in `effect` once they agree in `cause`, from 0 to 1.

    It is Goodman and Kruskal's tau, counted over pairs of different rows so that it has no bias.
    """
    if len(effect) < 2:
        return 0.0
    both = group_numbers([cause, effect], len(effect))
    partners = np.bincount(cause + 1)[cause + 1] - 1
    if not (paired := partners > 0).any():
        return 0.0
    agreeing = ((np.bincount(both)[both] - 1)[paired] / partners[paired]).mean()
    chance = (np.bincount(effect + 1)[effect[paired] + 1] - 1).mean() / (len(effect) - 1)
    return float((agreeing - chance) / (1 - chance) * paired.mean()) if chance < 1 else 0.0


def packed(array: Array) -> str:
    return base64.b64encode(array.astype("<u4").tobytes()).decode()


def unpacked(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), "<u4")


def places_in(known: Array, hashes: Array) -> Array:
    """The place of each hash among sorted ones, or -1."""
    if not len(known):
        return np.full(len(hashes), -1)
    places = np.searchsorted(known, hashes).clip(max=len(known) - 1)
    return np.where(known[places] == hashes, places, -1)


def _dense(numbers: Array) -> Array:
    return number_keys(numbers.astype(np.int64, copy=False))[1].astype(np.int64)


def _hashes(array: pa.Array) -> Array:
    return (fingerprints(pa.table([plain(array)], ["value"])) >> np.uint64(32)).astype(np.uint32)
