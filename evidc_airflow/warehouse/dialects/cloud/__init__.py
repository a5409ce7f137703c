"""What the cloud warehouses share: names of three parts, and SQL sent as text."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import sqlalchemy as sa

from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.cloud.compiler import Compiler, Path, QualifiedTable, compiled
from evidc_airflow.warehouse.dialects.generic import Dialect, ForeignKey
from evidc_airflow.warehouse.expressions import NEVER, number
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.names import split_name
from evidc_airflow.warehouse.watermark import Watermark

log = logging.getLogger(__name__)

_VALUES_PER_INSERT = 30_000
"""Redshift takes 32,767 parameters."""
_ROWS_PER_INSERT = 16_384
"""Snowflake's limit."""
_CHARACTERS_PER_INSERT = 2_000_000
"""Redshift takes 16 MB, and a character may be four bytes."""
_NAME = r'"(?:[^"]|"")+"|`(?:[^`]|``)+`|[^\s,.()"`]+'
_NAMES = rf"((?:{_NAME})(?:[,.]\s*(?:{_NAME}))*)"
_FOREIGN_KEY = re.compile(rf"FOREIGN KEY \({_NAMES}\) REFERENCES {_NAMES} ?\({_NAMES}\)")


def defined_keys(definitions: Iterable[str]) -> list[ForeignKey]:
    """The foreign keys among the texts of a table's constraints."""

    def names(listed: str) -> list[str]:
        return [str(split_name(name)[0]) for name in re.findall(_NAME, listed)]

    found = filter(None, map(_FOREIGN_KEY.match, definitions))
    return [ForeignKey(*map(names, key.groups())) for key in found]


@dataclass(frozen=True)
class Description:
    path: Path
    """As the warehouse stores it."""
    columns: list[Column]
    key: list[str]
    foreign_keys: Sequence[ForeignKey] = ()


class Cloud(Dialect):
    """Tables are described one by one, as SQLAlchemy's reflection reads whole schemas here."""

    compiler: ClassVar[type[Compiler]] = Compiler
    digest_form: ClassVar[str | None] = "left(md5(CAST({} AS VARCHAR(20))), 12)"
    is_reached_by_url = False
    always_quotes: ClassVar[bool | None] = True

    def current_namespace(self) -> Sequence[str | None]:
        """The catalog and the schema of a name that has none."""
        raise NotImplementedError

    def look_up(self, path: Path) -> Description | None:
        raise NotImplementedError

    def read(self, sql: str) -> Iterator[Sequence[Values]]:
        raise NotImplementedError

    def version_of(self, table: QualifiedTable) -> str:
        """The clause that keeps a table as it is now."""
        raise NotImplementedError

    def spellings(self, parts: Sequence[str]) -> list[Sequence[str]]:
        return [parts]

    @cached_property
    def namespace(self) -> Sequence[str | None]:
        return self.current_namespace()

    @cached_property
    def _descriptions(self) -> dict[Path, Description]:
        return {}

    def locate(self, parts: Sequence[str]) -> QualifiedTable | None:
        for spelling in self.spellings(parts):
            path: tuple[Any, ...] = (*self.namespace[: max(3 - len(spelling), 0)], *spelling)
            if len(path) != 3 or not all(path):
                continue
            path = tuple(map(str, path))
            if found := self._descriptions.get(path) or self.look_up(path):
                self._descriptions[found.path] = found
                return QualifiedTable(found.path)
        return None

    def has_table(self, schema: str | None, name: str) -> bool:
        return self.locate([*split_name(schema or ""), name]) is not None

    def insert(self, table: sa.Table, rows: Sequence[Mapping[str, Any]]) -> None:
        """Many rows in each statement, where some drivers would send one for each row."""
        most = min(_VALUES_PER_INSERT // len(table.c), _ROWS_PER_INSERT)
        start = size = 0
        for end, row in enumerate(rows, 1):
            size += sum(len(value) for value in row.values() if isinstance(value, str | bytes))
            if end - start == most or size >= _CHARACTERS_PER_INSERT or end == len(rows):
                self.connection.execute(table.insert().values(list(rows[start:end])))
                start, size = end, 0

    def describe(self, table: sa.TableClause) -> list[Column]:
        return self._description(table).columns

    def primary_key(self, table: sa.TableClause) -> list[str]:
        return self._description(table).key

    def foreign_keys(self, table: sa.TableClause) -> list[ForeignKey]:
        return list(self._description(table).foreign_keys)

    def _description(self, table: sa.TableClause) -> Description:
        if not isinstance(table, QualifiedTable):
            if (found := self.locate([*split_name(table.schema or ""), table.name])) is None:
                raise sa.exc.NoSuchTableError(table.name)
            table = found
        return self._descriptions[table.path]

    def name_of(self, table: sa.TableClause) -> tuple[str | None, str]:
        *qualifiers, name = self._description(table).path
        is_near = qualifiers[0].lower() == (self.namespace[0] or "").lower()
        return ".".join(map(self.shown, qualifiers[is_near:])), self.shown(name)

    def shown(self, stored: str) -> str:
        """A stored name as the gate writes it."""
        return stored

    def pin(self, tables: Sequence[sa.TableClause]) -> None:
        pinned = [table for table in tables if isinstance(table, QualifiedTable)]
        try:
            with translated(self.connection.engine, "travel in time", "views cannot, for one"):
                for table in pinned:
                    table.version = self.version_of(table)
                    list(
                        self.fetch(
                            sa.select(number(1).label("one")).select_from(table).where(NEVER)
                        )
                    )
        except UsageError as error:
            log.info("%s So each query sees the rows of its own moment.", error)
            for table in pinned:
                table.version = ""
        else:
            self.has_snapshots = True

    def fetch(self, query: sa.Select[Any]) -> Iterator[Sequence[Values]]:
        return self.read(self._text(query, is_pinned=True))

    def render(self, query: sa.ClauseElement) -> str:
        return self._text(query, is_pinned=False)

    def _text(self, query: sa.ClauseElement, is_pinned: bool) -> str:
        return compiled(query, self.connection.dialect, self.compiler, is_pinned)

    def ask(self, sql: str) -> list[tuple[Any, ...]]:
        """A short answer, to a statement that takes no parameters."""
        cursor = self.connection.connection.cursor()
        try:
            cursor.execute(sql)
            return [tuple(row) for row in cursor.fetchall()]
        finally:
            cursor.close()

    def quoted(self, table: sa.TableClause) -> str:
        quote = self.connection.dialect.identifier_preparer.quote_identifier
        return ".".join(map(quote, self._description(table).path))

    def path_text(self, path: Sequence[str]) -> str:
        return ".".join(map(self.compiler.quoted, path))

    def sort_key(self, column: Column, stored: Expression) -> Expression:
        is_loose = column.type in (c.TEXT, c.REAL)
        return self.syntax.comparable(column, stored) if is_loose else stored

    def watermark(self, column: Column, fetched: Values) -> Watermark | None:
        return Watermark.of(column, column.to_arrow(fetched)[0].as_py())

    def bind(self, watermark: Watermark) -> Expression:
        """In the column's own type, which these warehouses insist on."""
        columns = (col for found in self._descriptions.values() for col in found.columns)
        column = next(col for col in columns if watermark.fits(col))
        return self.syntax.literal(column, watermark.value)
