"""How a column numbers a table's loads, and at what pace those numbers come."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tables.values import plain
from evidc_airflow.core.tuning import FEW_LOADS, LOAD_ROWS, PAST_LOADS, REGULAR, STRAY_STEPS

NO_LOAD = np.iinfo(np.int64).min
"""The number of a row whose value is NULL or unreadable."""
DAY = 86_400_000_000
_ISO = r"^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?"
Form = Literal["moment", "whole", "iso", "label"]


@dataclass(frozen=True)
class Rhythm:
    column: str
    form: Form
    """Moments and ISO texts are numbered in microseconds, and other texts by a hash."""
    unit: int = 1
    """Numbers are rounded down to a multiple of it."""

    @classmethod
    def of(cls, rows: pa.Table, column: str, scale: float) -> Rhythm | None:
        """None if the column does not tell loads apart. Each row stands for `scale`."""
        if (form := form_of(rows[column])) is None:
            return None
        for unit in (1, DAY) if form in ("moment", "iso") else (1,):
            numbers = (rhythm := cls(column, form, unit)).numbers(rows)
            values, counts = np.unique(numbers[numbers != NO_LOAD], return_counts=True)
            values, counts = values[-PAST_LOADS:], counts[-PAST_LOADS:]
            # Hours are loads only if nearly all are sizeable. Otherwise their days are.
            is_hourly = rhythm.is_time and len(values) > 1 and np.median(np.diff(values)) < DAY / 2
            usual = np.quantile(counts, 1 - REGULAR if is_hourly else 0.5) if len(counts) else 0
            if usual > 1 and usual * scale >= LOAD_ROWS:
                return rhythm
        return None

    @property
    def is_time(self) -> bool:
        return self.form in ("moment", "iso")

    def fits(self, schema: pa.Schema) -> bool:
        wanted = {"moment": "moment", "whole": "number"}.get(self.form, "text")
        return self.column in schema.names and family(schema.field(self.column).type) == wanted

    def numbers(self, rows: pa.Table) -> Array:
        values = rows[self.column]
        if self.form == "label":
            hashes = fingerprints(pa.table([values], ["value"])) >> np.uint64(1)
            return np.where(values.is_valid(), hashes.astype(np.int64), NO_LOAD)
        if self.form == "iso":
            values = _parsed(values)
        elif self.form == "moment":
            zone = getattr(values.type, "tz", None)
            values = values.cast(pa.timestamp("us", zone), safe=False)
        numbers = np.asarray(values.cast(pa.int64(), safe=False).fill_null(NO_LOAD).to_numpy())
        return np.where(numbers == NO_LOAD, NO_LOAD, numbers // self.unit * self.unit)

    def values(self, numbers: Array, type_: pa.DataType) -> pa.Array:
        """The lowest value of each load, for a column that is not text."""
        stored = pa.timestamp("us", getattr(type_, "tz", None)) if self.is_time else pa.int64()
        return pa.array(numbers, stored).cast(type_, safe=False)

    def label(self, number: int) -> str | None:
        if not self.is_time:
            return str(number) if self.form == "whole" else None
        text = np.datetime_as_string(np.datetime64(number, "us"), "s" if number % DAY else "D")
        return str(text).replace("T", " ")


class Pace:
    """Loads as slots of one length, such as days, so that gaps and seasons can be seen."""

    def __init__(self, rhythm: Rhythm, numbers: Array) -> None:
        """`numbers` are the loads so far, in order."""
        numbers = numbers[-PAST_LOADS:]
        self._rhythm = rhythm
        self._digits = date_digits(numbers) if rhythm.form == "whole" else 0
        self._by_month, self._step, self._origin = False, 1, 0
        self.is_regular = self.is_daily = False
        if rhythm.form == "label" or len(numbers) < FEW_LOADS:
            return
        is_time = rhythm.is_time or bool(self._digits)
        if is_time and 28 <= np.median(np.diff(self._times(numbers))) / DAY <= 31:
            self._by_month, is_time = True, False
        times = self._times(numbers)
        self._step = max(int(np.sort(steps := np.diff(times))[len(steps) // 2]), 1)
        self.is_daily = is_time and abs(self._step / DAY - 1) < 1 - REGULAR
        if self.is_daily:
            self._step = DAY
        self._origin = int(np.sort(times % self._step)[len(times) // 2])
        off = (times - self._origin + self._step // 2) % self._step - self._step // 2
        is_near = abs(off) <= self._step * (1 - REGULAR) * (1 + is_time)
        self.is_regular = bool(is_near.mean() >= REGULAR)
        self.is_daily &= self.is_regular

    @property
    def is_calendar(self) -> bool:
        return self._rhythm.is_time or bool(self._digits)

    def slots(self, numbers: Array) -> Array:
        """Only for a regular pace. The slot of a day is its number since 1970."""
        return np.asarray((self._times(numbers) - self._origin + self._step // 2) // self._step)

    def label(self, slot: int) -> str | None:
        if self._by_month:
            return str(np.datetime64(slot, "M"))
        if self.is_daily:
            return str(np.datetime64(slot, "D"))
        return None if self._digits else self._rhythm.label(slot * self._step + self._origin)

    def skipped(self, known: Array, new: Array) -> list[int]:
        """The slots before the last of `new` that have no load, though their like always had."""
        if not self.is_regular or not len(new):
            return []
        had, came = self.slots(known[-PAST_LOADS:]), self.slots(new)
        span = np.arange(max(had[0], had[-1] - PAST_LOADS), had[-1] + 1)
        is_filled, period = np.isin(span, had), 7 if self._step >= DAY or self._step == 1 else 24
        missing = np.setdiff1d(np.arange(had[-1] + 1, min(came[-1], had[-1] + STRAY_STEPS)), came)

        def is_usual(slot: int) -> bool:
            alike = is_filled[span % period == slot % period]
            return bool(alike.mean() >= REGULAR if len(alike) else not self.is_daily)

        return list(filter(is_usual, missing.tolist()))

    def reach(self, numbers: Array) -> float:
        """How far from every load a number is a mistake."""
        if self._rhythm.form == "label" or (len(numbers) < FEW_LOADS and not self._rhythm.is_time):
            return np.inf
        step = float(np.median(np.diff(numbers[-PAST_LOADS:]))) if len(numbers) > 1 else 0
        if self._digits:
            return 2 * 10.0 ** (self._digits - 4)  # Two years.
        return STRAY_STEPS * max(step, DAY if self._rhythm.is_time else 1)

    def _times(self, numbers: Array) -> Array:
        if self._digits:
            days = numbers % 100 - 1 if self._digits == 8 else 0
            months = numbers // 100 if self._digits == 8 else numbers
            months = (months // 100 - 1970) * 12 + months % 100 - 1
            numbers = (months.astype("M8[M]").astype("M8[D]").astype(np.int64) + days) * DAY
        if self._by_month:
            return np.asarray(numbers.astype("M8[us]").astype("M8[M]").astype(np.int64))
        return numbers


def form_of(values: pa.ChunkedArray) -> Form | None:
    if (kind := family(values.type)) == "text":
        is_iso = pc.all(pc.match_substring_regex(plain(values), _ISO)).as_py()
        return "iso" if is_iso else "label"
    is_whole = pa.types.is_integer(values.type) or getattr(values.type, "scale", None) == 0
    return "moment" if kind == "moment" else "whole" if is_whole else None


def _parsed(texts: pa.ChunkedArray) -> pa.Array:
    start = pc.replace_substring(pc.utf8_slice_codeunits(plain(texts), 0, 19), "T", " ")
    forms = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%d")
    return pc.coalesce(*(pc.strptime(start, form, "us", error_is_null=True) for form in forms))


def date_digits(numbers: Array) -> int:
    """8 for days that are written 20250131, 6 for months written 202501, and otherwise 0."""
    for digits, months in ((8, numbers // 100), (6, numbers)):
        is_month = (
            (months >= 190001) & (months < 220000) & (months % 100 >= 1) & (months % 100 < 13)
        )
        if len(numbers) and is_month.all() and (numbers % 100 <= 31).all():
            return digits
    return 0
