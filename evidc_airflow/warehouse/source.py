"""One consistent read of the watched table."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.settings import Settings
from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.addresses import find_address
from evidc_airflow.warehouse.cancellation import on_cancel
from evidc_airflow.warehouse.catalog import Relation, find_relation
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects import Dialect, dialect_of, is_missing_file
from evidc_airflow.warehouse.expressions import ALWAYS, flag, number
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.merging import unreplaced
from evidc_airflow.warehouse.nesting import find_fields, with_computed
from evidc_airflow.warehouse.roles import check_staging, choose_columns, respelled
from evidc_airflow.warehouse.watermark import Watermark

Checksum = Callable[[Relation], Expression]
_SORTED_AS_IN_SQL = (c.INTEGER, c.DATE, c.TIMESTAMP, c.INSTANT)


@contextmanager
def open_source(
    engine: sa.Engine,
    settings: Settings,
    watermark: Watermark | None,
    once_found: Sequence[str] = (),
    known_types: Mapping[str, str] | None = None,
) -> Iterator[Source]:
    with translated(engine, doing := f"read {settings.table}"), ExitStack() as stack:
        dialect = stack.enter_context(open_session(engine, doing))
        yield Source(dialect, settings, watermark, once_found, known_types or {}, stack)


@contextmanager
def open_session(engine: sa.Engine, doing: str) -> Iterator[Dialect]:
    if is_missing_file(engine):
        raise UsageError(f"There is no database file {engine.url.database}; correct the path.")
    with translated(engine, doing), engine.connect() as connection:
        dialect = dialect_of(connection)
        with closing(dialect), on_cancel(dialect.interrupt):
            dialect.begin()
            yield dialect


class Source:
    """The table in two parts: fresh rows, which the settings name as new, and the history."""

    def __init__(
        self,
        dialect: Dialect,
        settings: Settings,
        watermark: Watermark | None,
        once_found: Sequence[str],
        known_types: Mapping[str, str],
        opened: ExitStack,
    ) -> None:
        self.dialect, self._opened = dialect, opened
        target = find_relation(dialect, settings.table)
        self.settings = settings = respelled(settings, target.columns)
        primary_key = () if settings.key else dialect.primary_key(target.table)
        staging = find_relation(dialect, settings.staging_table) if settings.staging_table else None
        described = list(filter(None, (target, staging)))
        fields = find_fields(dialect, described, settings, known_types)
        target = with_computed(dialect, target, fields, settings)
        staging = staging and with_computed(dialect, staging, fields, settings)
        self.roles = choose_columns(settings, target.columns, primary_key, once_found)
        dialect.pin([relation.table for relation in described])
        self.target, self.staging = self._settled(target, staging)
        if not self.roles.key:
            self._add_address(described)
        self._add_stray_flags()
        self.columns = list(self.target.columns.values())
        self.schema = pa.schema(map(dialect.syntax.field, self.columns))
        cursor = self.target.columns.get(settings.cursor or "")
        self.watermark = watermark if watermark and cursor and watermark.fits(cursor) else None

    def close(self) -> None:
        """End the read early, so that it holds up no writer."""
        self._opened.close()

    def _add_address(self, described: Sequence[Relation]) -> None:
        relations = list(filter(None, (self.target, self.staging)))
        taken = {name.lower() for relation in described for name in relation.columns}
        if not (address := find_address(self.dialect, relations, taken)):
            mark = self.dialect.connection.dialect.identifier_preparer.initial_quote
            self.roles = replace(self.roles, quote_mark="`" if mark == "`" else '"')
            return
        for relation, column in zip(relations, address.columns, strict=True):
            relation.table.append_column(sa.column(column.name))
            relation.columns[column.name] = column
        self.roles = replace(
            self.roles,
            address=address.columns[0].name,
            address_sql=address.sql,
            is_address_stored=address.is_stored,
        )

    def _add_stray_flags(self) -> None:
        for relation in filter(None, (self.target, self.staging)):
            for column in [each for each in relation.columns.values() if each.has_strays]:
                hidden, stored = column.stray_flag, self.dialect.stored(column.name)
                stored.key = hidden.name
                relation.table.append_column(stored)  # type: ignore[arg-type]
                relation.columns[hidden.name] = hidden

    def _settled(
        self, target: Relation, staging: Relation | None
    ) -> tuple[Relation, Relation | None]:
        """Both tables with only the columns to read. Those that staging lacks read as NULL."""
        names = self.roles.names

        def settle(columns: list[Column], tables: list[sa.TableClause]) -> list[Column]:
            stored = [column for column in columns if column.name not in target.computed]
            settled = _by_name(self.dialect.settle(stored, tables))
            return [settled.get(column.name, column) for column in columns]

        own = [target.columns[name] for name in names]
        if staging is None:
            return replace(target, columns=_by_name(settle(own, [target.table]))), None
        offered = {name for name, column in staging.columns.items() if column.type is not None}
        check_staging(self.settings, self.roles, offered)
        staged = [staging.columns[name] for name in names if name in offered]
        alike = [
            target.columns[col.name]
            for col in staged
            if self.dialect.has_loose_types or col.declared == target.columns[col.name].declared
        ]
        shared = _by_name(settle(alike, [target.table, staging.table]))

        def rest(relation: Relation, columns: list[Column]) -> Relation:
            apart = settle([col for col in columns if col.name not in shared], [relation.table])
            found = shared | _by_name(apart)
            return replace(relation, columns={col.name: found[col.name] for col in columns})

        return rest(target, own), rest(staging, staged)

    @property
    def name(self) -> tuple[str | None, str]:
        """The schema and the table, however the user wrote them."""
        return self.dialect.name_of(self.target.table)

    @property
    def fresh_relation(self) -> Relation:
        return self.staging or self.target

    @property
    def is_fresh(self) -> Expression | None:
        """The condition on `fresh_relation`. None if nothing says which rows are new."""
        if self.settings.where:
            return sa.literal_column(f"({self.settings.where}\n)")  # it may end in a comment
        if self.staging:
            return ALWAYS
        if self.watermark:
            return self._cursor_key() > self.dialect.bind(self.watermark)
        return None

    @property
    def is_history(self) -> Expression:
        """The condition on `target`."""
        if self.staging and self.settings.merge:
            return self._unreplaced
        fresh = None if self.staging else self.is_fresh
        return ALWAYS if fresh is None else flag(fresh) == number(0)

    @cached_property
    def _unreplaced(self) -> Expression:
        names, staging = self.roles.key, self.fresh_relation
        staged = sa.select(*(staging.table.c[name] for name in names)).where(self.is_fresh)  # type: ignore[arg-type]
        return unreplaced(self.dialect, self.target.table, staged, names)

    def select(self, relation: Relation) -> sa.Select[Any]:
        """The columns of `target` or `staging` as `read` expects them."""
        selected = [column.read(relation.stored(name)) for name, column in relation.columns.items()]
        return sa.select(*selected).select_from(relation.table)

    def read(self, query: sa.Select[Any], columns: Sequence[Column]) -> Iterator[pa.Table]:
        """Stream a query that selects `column.read(...)` for each of `columns`."""
        schema = pa.schema(map(self.dialect.syntax.field, columns))
        for batch in self.dialect.fetch(query):
            arrays = [col.to_arrow(values) for col, values in zip(columns, batch, strict=True)]
            yield pa.table(arrays, schema=schema)

    @property
    def may_move(self) -> bool:
        """Whether two queries may find other rows fresh. A filter may depend on the clock."""
        return bool(self.settings.where) or not self.dialect.has_snapshots

    @property
    def fresh_comes_first(self) -> bool:
        """Whether two statements can take the two parts."""
        return bool(self.staging) or not self.may_move

    def rows(
        self, checksum: Checksum | None = None
    ) -> Generator[tuple[bool, pa.Table], None, None]:
        """Every row once, in batches that say whether they are fresh. A checksum comes last."""
        is_fresh = self.is_fresh
        if is_fresh is not None and not self.fresh_comes_first:
            for batch in self._part(self.target, ALWAYS, checksum, flag(is_fresh)):
                last = batch.num_columns - 1
                rows, flags = batch.remove_column(last), batch.column(last)
                for fresh in (True, False):
                    yield fresh, rows.filter(pc.equal(flags, int(fresh)))
            return
        yield from ((True, batch) for batch in self.fresh_rows(checksum))
        yield from ((False, batch) for batch in self._part(self.target, self.is_history, checksum))

    def fresh_rows(self, checksum: Checksum | None = None) -> Iterator[pa.Table]:
        if self.is_fresh is None:
            return
        for batch in self._part(self.fresh_relation, self.is_fresh, checksum):
            rows = self._as_target(batch)
            yield rows.append_column("", batch.columns[-1]) if checksum else rows

    def _part(
        self, relation: Relation, where: Expression, checksum: Checksum | None, *flags: Expression
    ) -> Iterator[pa.Table]:
        numbers = [*([checksum(relation)] if checksum else []), *flags]
        columns = [*relation.columns.values(), *[Column("", "number", c.INTEGER)] * len(numbers)]
        return self.read(self.select(relation).add_columns(*numbers).where(where), columns)

    def _as_target(self, rows: pa.Table) -> pa.Table:
        arrays = []
        for field in self.schema:
            if field.name not in rows.column_names:
                arrays.append(pa.nulls(len(rows), field.type))
                continue
            try:
                arrays.append(rows[field.name].cast(field.type))
            except pa.ArrowException as error:
                raise UsageError(
                    f'Column "{field.name}" of {self.settings.staging_table} does not fit its '
                    f"type in {self.settings.table} ({one_line(error)}); correct the staged rows."
                ) from None
        return pa.table(arrays, schema=self.schema)

    def next_watermark(self, fresh: Sequence[pa.Table] = ()) -> Watermark | None:
        """The highest cursor value in the target. The fresh rows, if given, may save a scan."""
        if self.roles.cursor is None:
            return None
        column, key = self.target.columns[self.roles.cursor], self._cursor_key()
        by_cursor = not (self.settings.where or self.staging)
        is_faithful = self.dialect.has_snapshots and not self.dialect.has_loose_types
        if fresh and by_cursor and is_faithful and column.type in _SORTED_AS_IN_SQL:
            return Watermark.of(column, pc.max(pa.concat_tables(fresh)[column.name]).as_py())
        value = column.read(self.target.table.c[column.name])
        # Sorting only the top of the table is faster, and it is seldom gone.
        tops = [key >= self.dialect.bind(self.watermark)] if self.watermark else []
        for condition in [*tops, key.is_not(None)]:
            query = sa.select(value).where(condition).order_by(key.desc()).limit(number(1))
            for (fetched,) in list(self.dialect.fetch(query)):
                if len(fetched):
                    return self.dialect.watermark(column, fetched)
        return None

    def _cursor_key(self) -> Expression:
        name = self.roles.cursor or ""
        return self.dialect.sort_key(self.target.columns[name], self.target.table.c[name])


def _by_name(columns: Sequence[Column]) -> dict[str, Column]:
    return {column.name: column for column in columns}
