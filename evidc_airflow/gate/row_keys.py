"""How a row is named in logs and audit tables, without giving away its values."""

import hashlib
import json
import math
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from evidc_airflow.warehouse.names import spelled
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.values import text_of

__all__ = ["RowKeys", "text_of"]

Row = dict[str, Any]

_DIGEST_LENGTH = 12
_MAX_VALUE_LENGTH = 1000


@dataclass(frozen=True)
class RowKeys:
    roles: ColumnRoles
    schema: pa.Schema
    sample_columns: tuple[str, ...]

    def key(self, row: Row) -> str:
        """The key; without one, the cursor and either the row's address or a digest."""
        key = self.roles.key
        if len(key) == 1:
            return text_of(row[key[0]])
        if key:
            return _json({name: row[name] for name in key})
        names = filter(None, (self.roles.cursor, self.roles.address))
        parts = [f"{name}={text_of(row[name])}" for name in names]
        if self.roles.address is None:
            joined = "|".join(str(row[name]) for name in self._hashed if row[name] is not None)
            digest = hashlib.md5(joined.encode(), usedforsecurity=False).hexdigest()
            parts.append(f"md5={digest[:_DIGEST_LENGTH]}")
        return ", ".join(parts)

    def values(self, row: Row) -> str | None:
        listed = self.roles.stored if "*" in self.sample_columns else self.sample_columns
        names = (spelled(name, self.roles.stored) for name in listed)
        sampled = {name: row[name] for name in names if name in row}
        return _json({name: _cut(value) for name, value in sampled.items()}) if sampled else None

    def explanation(self) -> str | None:
        """How to find a row of a table with no key."""
        if self.roles.key:
            return None
        if self.roles.address:
            return f"The table has no key, so rows are named by {self.roles.address_sql}."
        mark = self.roles.quote_mark
        quoted = (mark + name.replace(mark, mark * 2) + mark for name in self._hashed)
        columns = ", ".join(quoted) or "NULL"
        return (
            "The table has no key, so rows are named by "
            f"left(md5(concat_ws('|', {columns})), {_DIGEST_LENGTH})."
        )

    @property
    def _hashed(self) -> list[str]:
        """Integers and text, which every database prints alike."""
        types = zip(self.schema.names, self.schema.types, strict=True)
        return [name for name, t in types if pa.types.is_integer(t) or pa.types.is_large_string(t)]


def _cut(value: Any) -> Any:
    return value[:_MAX_VALUE_LENGTH] if isinstance(value, str | bytes) else value


def _json(values: Row) -> str:
    def plain(value: Any) -> Any:
        is_endless = isinstance(value, float) and not math.isfinite(value)
        return text_of(value) if is_endless else value

    plain_values = {name: plain(value) for name, value in values.items()}
    return json.dumps(plain_values, default=text_of, ensure_ascii=False)
