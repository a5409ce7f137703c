"""What computes a ledger's sums of the table as it stands. It is all that differs by engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.history import ledger
from evidc_airflow.history.ledger import Hashed, Ledger
from evidc_airflow.history.ranges import EVERYWHERE, Ranges, Span
from evidc_airflow.warehouse.roles import ColumnRoles


class Unconvertible(Exception):
    """A retyped column cannot be hashed as its old type."""


class Summariser(Protocol):
    """Fresh rows are those that the settings name as new. The others are settled."""

    @property
    def function(self) -> int: ...

    @property
    def columns(self) -> dict[str, str]:
        """As a ledger has them."""

    @property
    def schema(self) -> pa.Schema:
        """Of those columns."""

    @property
    def roles(self) -> ColumnRoles: ...

    @property
    def names_fresh(self) -> bool:
        """Whether there is a watermark, a filter or a staging table."""

    def by(self, columns: Mapping[str, str]) -> Summariser:
        """One that hashes only these columns, and as these types if it can."""

    def whole(self) -> Summariser:
        """One to which the fresh rows are settled too."""

    def fresh(self, ranges: Ranges) -> Hashed: ...

    def count(self) -> int:
        """This and the following are of the settled rows."""

    def totals(self, span: Span) -> tuple[int, int]:
        """How many there are, and the sum of their hashes."""

    def hashed(self, span: Span) -> Hashed: ...

    def summary(self, span: Span) -> tuple[Array, Array]:
        """The sums by range, and the sketch."""

    def column_sums(self, span: Span, names: Sequence[str], anchor: Sequence[str]) -> list[int]: ...

    def cut(self, ranges: Ranges, rows: int) -> Ranges:
        """With bounds that part so many rows evenly, the last at the highest value."""

    def any_row(self, names: Sequence[str]) -> pa.Table:
        """This and the following are of all rows."""

    def ends(self, name: str) -> pa.ChunkedArray:
        """Values of a column, with its lowest and its highest among them."""


def record(table: Summariser, rows: int | None = None) -> Ledger:
    """A new ledger of all rows, without column sums."""
    table = table.whole()
    rows = table.count() if rows is None else rows
    ranges = Ranges.along(table.schema, table.roles)
    span = Span.whole(table.cut(ranges, rows) if ranges.axis else ranges)
    if rows > ledger.MAX_LISTED_ROWS:
        sums, cells = table.summary(span)
        return Ledger(table.function, table.columns, span.ranges, sums, cells=cells)
    found = table.hashed(span)
    sums, hashes = found.sums(span.ranges), np.sort(found.hashes)
    return Ledger(table.function, table.columns, span.ranges, sums, hashes=hashes)


def with_column_sums(
    now: Ledger, table: Summariser, before: Ledger | None = None, added: Summariser | None = None
) -> Ledger:
    """If the table is that of `before` and the rows that `added` sums, only those are read."""
    names, anchor = list(now.columns), table.roles.anchor
    known, table = dict.fromkeys(names, 0), table.whole()
    is_alike = before and (before.columns, before.anchor) == (now.columns, anchor)
    if before and added and is_alike and before.column_sums:
        if now.rows == before.rows:
            return replace(now, anchor=anchor, column_sums=before.column_sums)
        known, table = before.column_sums, added
    found = zip(names, table.column_sums(EVERYWHERE, names, anchor), strict=True)
    sums = {name: (known[name] + sum_) % 2**64 for name, sum_ in found}
    return replace(now, anchor=anchor, column_sums=sums)
