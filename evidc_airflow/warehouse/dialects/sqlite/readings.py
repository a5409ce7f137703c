"""Ways to read a SQLite column in one type, with NULL for each value of another."""

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.expressions import Form, untyped

# `strftime` rounds to milliseconds and wants a zone as +02:00, so it gets the text without the
# fraction, and failing that with +02 or +0200 spelled out.
_WHOLE = "substr({0}, 1, 19) || CASE WHEN substr({0}, 20, 1) = '.' "
_WHOLE += "THEN ltrim(substr({0}, 20), '.0123456789') ELSE substr({0}, 20) END"
_FORMATTED = (
    "coalesce(strftime({1}, {0}), strftime({1}, {0} || ':00'), "
    "strftime({1}, substr({0}, 1, length({0}) - 2) || ':' || substr({0}, -2)))"
)
_FRACTION = "CASE WHEN substr({0}, 20, 1) = '.' "
_FRACTION += "THEN CAST(round(1e6 * CAST(substr({0}, 20, 7) AS REAL)) AS INTEGER) ELSE 0 END"
# SQLite's own functions also take 'now', a number of days, and the 31st of February.
_HAS_DATE = "typeof({0}) = 'text' AND substr({0}, 1, 10) >= '0001' "
_HAS_DATE += "AND date(substr({0}, 1, 10), '+0 days') = substr({0}, 1, 10)"


def microseconds(text: Expression) -> Expression:
    """Since 1970, for a date or a timestamp with or without a zone."""
    whole, fraction = _formatted(text, "%s"), Form(_FRACTION, text)
    return Form(f"CASE WHEN {_HAS_DATE} THEN 1000000 * {{1}} + {{2}} END", text, whole, fraction)


def _formatted(text: Expression, layout: str) -> Expression:
    return Form(_FORMATTED, Form(_WHOLE, text), untyped(layout))


def timestamp(stored: Expression) -> Expression:
    """In UTC and in one layout, so that the texts sort as the moments do."""
    whole = _formatted(stored, "%Y-%m-%d %H:%M:%S")
    fraction = sa.func.printf(untyped(".%06d"), Form(_FRACTION, stored))
    return Form(f"CASE WHEN {_HAS_DATE} THEN {{1}} || {{2}} END", stored, whole, fraction)


def date(stored: Expression) -> Expression:
    return Form(f"CASE WHEN {_HAS_DATE} AND length({{0}}) = 10 THEN {{0}} END", stored)


def time(stored: Expression) -> Expression:
    return _if_time(stored, Form("substr({}, 12)", timestamp(_on_a_day(stored))))


def time_in_microseconds(stored: Expression) -> Expression:
    return _if_time(stored, Form("{} % 86400000000", microseconds(_on_a_day(stored))))


def _on_a_day(time: Expression) -> Expression:
    return Form("'1970-01-02 ' || {}", time)


def _if_time(stored: Expression, value: Expression) -> Expression:
    template = "CASE WHEN {0} GLOB '[01][0-9]:*' OR {0} GLOB '2[0-3]:*' THEN {1} END"
    return Form(template, stored, value)


def number(stored: Expression) -> Expression:
    return Form("CASE WHEN typeof({0}) IN ('integer', 'real') THEN {0} END", stored)


def boolean(stored: Expression) -> Expression:
    return Form("CASE WHEN typeof({0}) = 'integer' AND {0} IN (0, 1) THEN {0} END", stored)


def text(stored: Expression) -> Expression:
    return Form("CASE WHEN typeof({0}) = 'text' THEN {0} END", stored)


def blob(stored: Expression) -> Expression:
    return Form("CASE WHEN typeof({0}) = 'blob' THEN {0} END", stored)


_NUMBERS = ((number, c.INTEGER),)
BY_DECLARED_TYPE: dict[pa.DataType, tuple[tuple[c.Reader, pa.DataType], ...]] = {
    c.INTEGER: _NUMBERS,
    c.REAL: ((number, c.REAL),),
    c.BOOLEAN: ((boolean, c.BOOLEAN), *_NUMBERS),
    c.DATE: ((date, c.DATE), (timestamp, c.TIMESTAMP), *_NUMBERS),
    c.TIMESTAMP: ((timestamp, c.TIMESTAMP), *_NUMBERS),
    c.TIME: ((time, c.TIME), *_NUMBERS),
    c.BYTES: ((blob, c.BYTES), (text, c.TEXT), *_NUMBERS),
    c.TEXT: ((text, c.TEXT), *_NUMBERS),
}
"""What such a column may really hold. Of those that read the most values, the first is taken."""
