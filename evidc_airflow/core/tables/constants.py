"""What a rule's constant means beside a column: the value that the column would store for it."""

import re
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Literal
from uuid import UUID

import pyarrow as pa

from evidc_airflow.core.rules import Constant
from evidc_airflow.core.tables.values import family

Storage = Literal["single", "uuid", "padded"]
"""What a column's Arrow type does not say: that it is a 4-byte float, a UUID, or a CHAR(n)."""
_STORAGE, _WIDTH = b"evidc.storage", b"evidc.width"
_EXAMPLES = {
    "number": "a number without quotes",
    "moment": "a date such as '2026-01-31' or '2026-01-31 12:00:00'",
    "time": "a time such as '12:30:00'",
    "interval": "a duration such as '90 minutes'",
    "boolean": "true or false",
}
_NANOSECONDS = re.compile(r"\.\d{6}(\d{1,3})")
# As PostgreSQL and DuckDB compare them.
_CALENDAR_UNITS = re.compile(r"(-?\d+)\s*(year|mon(?:th)?|week)s?\b", re.IGNORECASE)
_DAYS = {"y": 360, "m": 30, "w": 7}


def marked(field: pa.Field, storage: Storage | None, width: int = 0) -> pa.Field:
    """`width` is for padded text that is read with its padding."""
    return field.with_metadata({_STORAGE: storage, _WIDTH: str(width)}) if storage else field


def _storage(field: pa.Field) -> str:
    return str((field.metadata or {}).get(_STORAGE, b"").decode())


def is_single(field: pa.Field) -> bool:
    return field.type in (pa.float32(), pa.float16()) or _storage(field) == "single"


def example(field: pa.Field) -> str:
    if _storage(field) == "uuid" or isinstance(field.type, pa.BaseExtensionType):
        return "a UUID in single quotes"
    return _EXAMPLES.get(str(family(field.type)), "text in single quotes")


def constant_value(constant: Constant, field: pa.Field) -> Any:
    """Moments are naive, in UTC. Raises ValueError if the column has no such value."""
    value, type_, name = constant.value, field.type, family(field.type)
    if isinstance(value, str):
        if name == "text":
            return _text(value, field)
        if name == "bytes":
            return UUID(value).bytes if getattr(type_, "extension_name", "") else value.encode()
        if name == "moment":
            return _moment(value, type_)
        if name == "time":
            return time.fromisoformat(value).replace(tzinfo=None)
        if name == "interval":
            return _duration(value)
    elif name == "number":
        if pa.types.is_floating(type_):  # 0.1 means the float that is written so.
            narrow = pa.float32() if _storage(field) == "single" else type_
            return float(pa.scalar(float(value)).cast(narrow, safe=False).as_py())
        return int(value) if value == int(value) and abs(int(value)) < 2**63 else Decimal(value)
    elif name == "boolean" and value in (0, 1):
        return bool(value)
    raise ValueError(f"{constant} is no {name}")


def _text(text: str, field: pa.Field) -> str:
    if _storage(field) == "padded":
        return text.rstrip(" ").ljust(int(field.metadata[_WIDTH]))
    return str(UUID(text)) if _storage(field) == "uuid" else text


def _moment(text: str, type_: pa.DataType) -> datetime:
    if text.lower() in ("infinity", "-infinity"):  # which are read as the ends of the calendar
        end = datetime.min if text[0] == "-" else datetime.max
        return datetime.combine(end, time()) if pa.types.is_date(type_) else end
    moment = datetime.fromisoformat(text)
    moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    if getattr(type_, "unit", "") == "ns" and (finer := _NANOSECONDS.search(text)):
        import pandas as pd

        moment = pd.Timestamp(moment).as_unit("ns") + pd.Timedelta(int(finer[1].ljust(3, "0")))
    return moment


def _duration(text: str) -> timedelta:
    import pandas as pd  # Slow to import, and seldom needed.

    days = sum(int(count) * _DAYS[unit[0].lower()] for count, unit in _CALENDAR_UNITS.findall(text))
    rest = _CALENDAR_UNITS.sub("", text).strip()
    if rest != text.strip() and not rest:
        return timedelta(days)
    # pandas would take a bare number for nanoseconds, and a database for seconds.
    found = pd.Timedelta(f"{rest} seconds" if re.fullmatch(r"[-+\d.]+", rest) else rest)
    if pd.isna(found):
        raise ValueError(f"{text} is no duration")
    return timedelta(days) + found.to_pytimedelta()
