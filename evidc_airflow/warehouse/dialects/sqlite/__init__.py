"""SQLite, where any column can hold anything, so the values decide its type."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic import Dialect
from evidc_airflow.warehouse.dialects.sqlite.syntax import SQLiteSyntax

log = logging.getLogger(__name__)

_SKIPPED = re.compile(r"JSON|ARRAY|\[\]|GEOMETRY|GEOGRAPHY|^(MULTI)?(POINT|LINESTRING|POLYGON)")
# The type of a column with no values yet, by what its declaration holds.
_EXPECTED_TYPES = (
    (re.compile("BOOL"), c.BOOLEAN),
    (re.compile("INT"), c.INTEGER),
    (re.compile("BLOB"), c.BYTES),
    (re.compile(r"REAL|FLOA|DOUB|,\s*[1-9]"), c.REAL),
    (re.compile("NUM|DEC"), c.INTEGER),
    (re.compile("DATETIME|TIMESTAMP"), c.TIMESTAMP),
    (re.compile("DATE"), c.DATE),
    (re.compile("TIME"), c.TIME),
    (re.compile(""), c.TEXT),
)
_TEXT_MAY_BE = {
    c.DATE: (c.DATE, c.TIMESTAMP, c.INSTANT),
    c.TIMESTAMP: (c.TIMESTAMP, c.INSTANT),
    c.TIME: (c.TIME,),
}
_LOOKS_LIKE_NO_TEXT = re.compile(r"-?(inf|[\d.]+(e[-+]\d+)?)|x?'.*", re.DOTALL)
_EXACT_IN_A_FLOAT = 2**53
_COLUMNS_PER_PROBE = 500


class SQLite(Dialect):
    syntax_class = SQLiteSyntax
    is_file = has_indexes = enforces_keys = True
    ordered_join = "CROSS JOIN"
    has_snapshots = True
    has_loose_types = True
    reads_in_any_thread = False
    always_quotes = True

    def begin(self) -> None:
        # The driver opens a transaction only before a write.
        self.connection.begin()
        opened: Any = self.connection.connection.driver_connection
        if not opened.in_transaction:
            self.connection.exec_driver_sql("BEGIN")

    def interrupt(self) -> None:
        opened: Any = self.connection.connection.driver_connection
        opened.interrupt()

    def has_table(self, schema: str | None, name: str) -> bool:
        known = schema is None or schema in sa.inspect(self.connection).get_schema_names()
        return known and super().has_table(schema, name)

    def primary_key(self, table: sa.TableClause) -> list[str]:
        keyed = [row for row in self._listed(table) if row.pk]
        return [row.name for row in sorted(keyed, key=lambda row: row.pk)]

    def describe(self, table: sa.TableClause) -> list[Column]:
        return [Column(row.name, row.type, _expected(row.type)) for row in self._listed(table)]

    def _listed(self, table: sa.TableClause) -> Sequence[sa.Row[Any]]:
        return self.connection.exec_driver_sql(
            "SELECT name, upper(type) AS type, pk FROM pragma_table_xinfo(?, ?) WHERE hidden <> 1",
            (str(table.name), table.schema and str(table.schema)),
        ).all()

    def address(self, table: sa.TableClause) -> Column | None:
        has_none = self.is_view(table) or self.primary_key(table)  # it may be WITHOUT ROWID
        return None if has_none else Column("rowid", "BIGINT", c.INTEGER)

    def settle(self, columns: Sequence[Column], tables: Sequence[sa.TableClause]) -> list[Column]:
        held: dict[str, list[Any]] = {column.name: [] for column in columns}
        for table in tables:
            for start in range(0, len(columns), _COLUMNS_PER_PROBE):
                names = list(held)[start : start + _COLUMNS_PER_PROBE]
                probes = [probe for name in names for probe in _probes(self.stored(name))]
                found = self.connection.execute(sa.select(*probes).select_from(table)).one()
                for place, name in enumerate(names):
                    low, high, has_real = found[3 * place : 3 * place + 3]
                    held[name] += [] if low is None else [low, high, *[0.5] * has_real]
        return [self._settled(column, held[column.name], tables) for column in columns]

    def _settled(self, column: Column, held: list[Any], tables: Sequence[Any]) -> Column:
        """`held` has the extremes, which tell the kinds: numbers sort below text, then bytes."""
        kinds = set(map(type, held))
        if not kinds:
            return column
        if kinds == {bytes}:
            return replace(column, type=c.BYTES)
        if kinds == {str}:
            for type_ in _TEXT_MAY_BE.get(column.type, ()):
                if self._all_parse(column, type_, tables):
                    return replace(column, type=type_, decode=c.parsed)
            return replace(column, type=c.TEXT)
        if kinds == {int} and column.type == c.BOOLEAN and set(held) <= {0, 1}:
            return replace(column, decode=c.each(bool))
        if kinds <= {int, float}:
            is_small = max(map(abs, held)) <= _EXACT_IN_A_FLOAT
            if kinds == {int} and not (is_small and column.type == c.REAL):
                return replace(column, type=c.INTEGER)
            if is_small or not self._has_large_integers(column, tables):
                return replace(column, type=c.REAL)
            if wide := self._as_decimal(column, tables):
                return wide
        log.info('Column "%s" mixes types, so it is compared for equality only.', column.name)
        return replace(column, type=c.TEXT, decode=c.each(_literal))

    def _values(self, column: Column, tables: Sequence[Any], *where: Expression) -> Any:
        for table in tables:
            query = sa.select(self.stored(column.name)).select_from(table).where(*where)
            for (values,) in self.fetch(query):
                yield values

    def _all_parse(self, column: Column, type_: pa.DataType, tables: Sequence[Any]) -> bool:
        try:
            for values in self._values(column, tables):
                c.parsed(values, type_)
        except pa.ArrowException:
            return False
        return True

    def _has_large_integers(self, column: Column, tables: Sequence[Any]) -> bool:
        stored = self.stored(column.name)
        is_large = ~stored.between(-_EXACT_IN_A_FLOAT, _EXACT_IN_A_FLOAT)
        return any(self._values(column, tables, sa.func.typeof(stored) == "integer", is_large))

    def _as_decimal(self, column: Column, tables: Sequence[Any]) -> Column | None:
        """Fractions beside integers that no float can hold."""
        whole, scale = 19, 0
        is_real = sa.func.typeof(self.stored(column.name)) == "real"
        for values in self._values(column, tables, is_real):
            for exact in map(_decimal, filter(math.isfinite, values)):
                whole = max(whole, exact.adjusted() + 1)
                scale = max(scale, -int(exact.as_tuple().exponent))
        if (type_ := c.roomy_decimal(whole, scale)) is None:
            return None
        largest = c.largest_decimal(type_)

        def convert(value: float) -> Decimal:
            return _decimal(value) if math.isfinite(value) else largest.copy_sign(Decimal(value))

        return replace(column, type=type_, decode=c.each(convert))

    def sort_key(self, column: Column, stored: Expression) -> Expression:
        return stored


def _expected(declared: str) -> pa.DataType | None:
    if _SKIPPED.search(declared):
        return None
    return next(type_ for words, type_ in _EXPECTED_TYPES if words.search(declared))


def _probes(stored: Expression) -> list[Expression]:
    is_real = sa.func.typeof(stored) == sa.literal_column("'real'")
    # Of text only the kind matters. If it is not UTF-8, reading it later names the column.
    extremes = [
        sa.case(
            (sa.func.typeof(end) == sa.literal_column("'text'"), sa.literal_column("''")), else_=end
        )
        for end in (sa.func.min(stored), sa.func.max(stored))
    ]
    return [*extremes, sa.func.max(is_real, type_=sa.Integer)]


def _decimal(number: float) -> Decimal:
    """The shortest decimal that names a fraction keeps its order among numbers."""
    return Decimal(int(number)) if number == int(number) else Decimal(repr(number))


def _literal(value: float | str | bytes) -> str:
    """Text that is equal exactly when the values are: 1 and 1.0 are, 1 and '1' are not."""
    if isinstance(value, str):
        return f"'{value}'" if _LOOKS_LIKE_NO_TEXT.fullmatch(value) else value
    if isinstance(value, bytes):
        return f"x'{value.hex()}'"
    return str(int(value)) if math.isfinite(value) and value == int(value) else repr(value)
