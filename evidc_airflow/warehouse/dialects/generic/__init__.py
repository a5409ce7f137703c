"""Any database that SQLAlchemy can reflect. The other dialects refine this one."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column, Expression, Values
from evidc_airflow.warehouse.dialects.generic.json import JsonForms
from evidc_airflow.warehouse.dialects.generic.syntax import Syntax
from evidc_airflow.warehouse.expressions import Form
from evidc_airflow.warehouse.names import is_quoted
from evidc_airflow.warehouse.watermark import Watermark

VALUES_PER_BATCH = 250_000
PARTIAL_ADDRESS = "address within a part"
"""Declares an address whose stored column repeats, and which only `read` makes unique."""
LOCK_SECONDS = "evidc_lock_seconds"
"""An execution option: for how long a read may wait for a table's lock."""

_SIMPLE_TYPES = (
    (sa.Boolean, c.BOOLEAN),
    (sa.Integer, c.INTEGER),
    (sa.Float, c.REAL),
    (sa.Date, c.DATE),
    (sa.Time, c.TIME),
    (sa.Interval, c.DURATION),
    (sa.String, c.TEXT),
    ((sa.LargeBinary, sa.BINARY, sa.VARBINARY), c.BYTES),
)


class ForeignKey(NamedTuple):
    columns: Sequence[str]
    table: Sequence[str]
    """The parts of the other table's name."""
    targets: Sequence[str]


class Dialect:
    """One connection's view of its database. The class attributes are its capabilities."""

    syntax_class: ClassVar[type[Syntax]] = Syntax
    json: ClassVar[JsonForms | None] = None
    default_port: ClassVar[int | None] = None
    is_file: ClassVar[bool] = False
    has_transactions: ClassVar[bool] = True
    write_isolation: ClassVar[str | None] = None
    has_indexes: ClassVar[bool] = False
    enforces_keys: ClassVar[bool] = False
    ordered_join: ClassVar[str] = "JOIN"
    """The join that reads its left side first."""
    has_snapshots: bool = False
    """Whether every statement after `begin` and `pin` sees the same rows."""
    has_loose_types: ClassVar[bool] = False
    """Whether a column's declared type says little about its values."""
    reads_in_any_thread: ClassVar[bool] = True
    digest_form: ClassVar[str | None] = None
    """Turns a checksum into a `digest`."""
    is_reached_by_url: ClassVar[bool] = True
    """Whether the engine's URL is all that another machine needs in order to connect."""
    always_quotes: ClassVar[bool | None] = None
    """None leaves it to SQLAlchemy, as databases that fold names to upper case need."""

    def __init__(self, connection: sa.Connection) -> None:
        self.connection, self.syntax = connection, self.syntax_class(self)

    @property
    def needs_one_session(self) -> bool:
        """Whether a run should do with one session. It must then have savepoints."""
        return False

    def begin(self) -> None:
        """Start one consistent read."""

    def pin(self, tables: Sequence[sa.TableClause]) -> None:
        """Where no transaction does so, keep these tables as they are now for the whole read."""

    def close(self) -> None:
        """Release whatever `begin` opened beside the connection."""

    def interrupt(self) -> None:
        """Stop the statement that another thread is waiting for, if the driver can."""

    def beside(self, statement: str) -> None:
        """Run a statement on another connection, while this one is busy."""
        other = self.connection.engine.raw_connection()
        with closing(other), closing(other.cursor()) as cursor:
            cursor.execute(statement)

    def has_table(self, schema: str | None, name: str) -> bool:
        return sa.inspect(self.connection).has_table(name, schema)

    def column_names(self, schema: str | None, tables: Sequence[str]) -> dict[str, set[str]]:
        """In lower case, for those of our own tables that are there."""
        found = (sa.table(name, schema=schema) for name in tables if self.has_table(schema, name))
        return {t.name: {column.name.lower() for column in self.describe(t)} for t in found}

    def begin_writing(self, table: sa.Table) -> None:
        """Start a write that changes this table first, as all others do."""

    def insert(self, table: sa.Table, rows: Sequence[Mapping[str, Any]]) -> None:
        if rows:
            self.connection.execute(table.insert(), rows)

    def locate(self, parts: Sequence[str]) -> sa.TableClause | None:
        """The table with these parts to its name: as written, or as SQL folds them."""
        folded = [part if is_quoted(part) else part.lower() for part in parts]
        for *path, name in dict.fromkeys(tuple(map(str, each)) for each in (parts, folded)):
            schema = ".".join(path) or None
            with suppress(ValueError):  # more dots than the dialect has levels
                if self.has_table(schema, name):
                    # Dialects with catalogs split `catalog.schema`, unless it is marked as quoted.
                    is_one = schema and "." not in schema
                    qualifier = self.identifier(path[0]) if is_one else schema
                    return sa.table(self.identifier(name), schema=qualifier)
        return None

    def name_of(self, table: sa.TableClause) -> tuple[str | None, str]:
        """The schema and the table, however the user wrote them."""
        schema = table.schema or self.connection.dialect.default_schema_name
        return schema and str(schema), str(table.name)

    def table_names(self, schema: str | None) -> list[str]:
        inspector = sa.inspect(self.connection)
        return inspector.get_table_names(schema) + inspector.get_view_names(schema)

    def schema_names(self) -> list[str]:
        return sa.inspect(self.connection).get_schema_names()

    def primary_key(self, table: sa.TableClause) -> list[str]:
        with warnings.catch_warnings(action="ignore", category=sa.exc.SAWarning):
            found = sa.inspect(self.connection).get_pk_constraint(table.name, table.schema)
        return list(found.get("constrained_columns") or ())

    def foreign_keys(self, table: sa.TableClause) -> list[ForeignKey]:
        with warnings.catch_warnings(action="ignore", category=sa.exc.SAWarning):
            try:
                found = sa.inspect(self.connection).get_foreign_keys(table.name, table.schema)
            except (NotImplementedError, sa.exc.NoSuchTableError):
                return []
        return [
            ForeignKey(
                key["constrained_columns"],
                [*filter(None, [key["referred_schema"]]), key["referred_table"]],
                key["referred_columns"],
            )
            for key in found
        ]

    def is_view(self, table: sa.TableClause) -> bool:
        views = sa.inspect(self.connection).get_view_names(table.schema)
        return str(table.name).lower() in map(str.lower, map(str, views))

    def describe(self, table: sa.TableClause) -> list[Column]:
        """The columns, from the catalog alone."""
        with warnings.catch_warnings(action="ignore", category=sa.exc.SAWarning):
            reflected = sa.inspect(self.connection).get_columns(table.name, table.schema)
        return [_column(column["name"], column["type"]) for column in reflected]

    def address(self, table: sa.TableClause) -> Column | None:
        """The hidden column that says where a row is stored, if there is one."""
        return None

    def digest(self, cells: Sequence[tuple[Column, Expression]]) -> Expression | None:
        """Twelve hex digits that name a row with no address, if the database can compute them."""
        if self.digest_form is None:
            return None
        checksum = self.syntax.checksum([self.syntax.hashable(*cell) for cell in cells])
        return Form(self.digest_form, checksum)

    def settle(self, columns: Sequence[Column], tables: Sequence[sa.TableClause]) -> list[Column]:
        """Fix the types that depend on the values held."""
        return list(columns)

    def fetch(self, query: sa.Select[Any]) -> Iterator[Sequence[Values]]:
        """The query's result in batches, each as one sequence of values per column."""
        rows = max(VALUES_PER_BATCH // len(query.selected_columns), 1)
        with self.connection.execute(query, execution_options={"stream_results": True}) as result:
            for batch in result.partitions(rows):
                yield list(zip(*batch, strict=True))

    def sort_key(self, column: Column, stored: Expression) -> Expression:
        """What a cursor is ordered by: the stored column if possible, so that indexes serve."""
        return column.read(stored) if column.type in (c.TEXT, c.REAL) else stored

    def watermark(self, column: Column, fetched: Values) -> Watermark | None:
        """The watermark for the one value that was fetched."""
        return Watermark.of(column, fetched[0])

    def bind(self, watermark: Watermark) -> Expression:
        """The watermark as an operand for `sort_key`."""
        return sa.literal(watermark.value)

    def render(self, query: sa.ClauseElement) -> str:
        """The query as the database receives it, for drivers that SQLAlchemy does not run."""
        compiled = query.compile(self.connection, compile_kwargs={"literal_binds": True})
        return self.unescaped(str(compiled))

    def unescaped(self, sql: str) -> str:
        doubles_percent = self.connection.dialect.paramstyle in ("format", "pyformat")
        return sql.replace("%%", "%") if doubles_percent else sql

    def identifier(self, name: str) -> str:
        return sa.sql.quoted_name(name, self.always_quotes)

    def stored(self, name: str) -> Expression:
        return sa.column(self.identifier(name))

    def quoted(self, table: sa.TableClause) -> str:
        """The table's name, for statements that are sent as they are written."""
        return self.connection.dialect.identifier_preparer.format_table(table)


def by_table(columns: Iterable[Sequence[str]]) -> dict[str, set[str]]:
    """Pairs of a table's name and a column's, as `column_names` returns them."""
    tables: dict[str, set[str]] = {}
    for table, column in columns:
        tables.setdefault(table.lower(), set()).add(column.lower())
    return tables


def _column(name: str, reflected: sa.types.TypeEngine[Any]) -> Column:
    declared = repr(reflected).removesuffix("()")
    if isinstance(reflected, sa.TypeDecorator) and not isinstance(reflected, sa.Interval):
        reflected = reflected.impl_instance
    for kinds, type_ in _SIMPLE_TYPES:
        if isinstance(reflected, kinds):
            return Column(name, declared, type_)
    # Not every dialect derives its timestamps from DateTime, or says which have a zone. Arrow
    # moves values with a zone to UTC.
    if isinstance(reflected, sa.DateTime) or declared.startswith("TIMESTAMP"):
        return Column(name, declared, c.TIMESTAMP)
    if isinstance(reflected, sa.Numeric):
        precision, scale = reflected.precision, reflected.scale or 0
        sized = c.decimal_type(precision, scale) if precision else None
        return Column(name, declared, sized or pa.decimal256(c.MAX_DIGITS, 38))
    if isinstance(reflected, sa.Uuid):
        return Column(name, declared, c.TEXT, decode=c.each(str))
    return Column(name, declared)
