"""What `references` and `fresh` ask of the warehouse."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Freshness, Reference, Rule
from evidc_airflow.core.settings import SPARK_SOURCES, Settings
from evidc_airflow.core.tables import family, fingerprints
from evidc_airflow.core.tables.values import plain
from evidc_airflow.errors import RuleError, UsageError
from evidc_airflow.warehouse.catalog import Relation, find_relation
from evidc_airflow.warehouse.dialects import Dialect
from evidc_airflow.warehouse.dialects.generic import LOCK_SECONDS
from evidc_airflow.warehouse.expressions import all_of, number
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.names import spelled
from evidc_airflow.warehouse.source import Source, open_session

log = logging.getLogger(__name__)

_VALUES_PER_QUERY = 5_000
_MOST_QUERIES = 4
"""With more values than these hold, it is faster to stream the other table's keys."""
_MOST_TEXT = 400_000
"""Of one query's constants. BigQuery takes 1 MB of SQL."""
_LOCK_SECONDS = 120


class WarehouseLookups:
    """`now` is in UTC without a zone, as is a stored time that has none."""

    def __init__(
        self, warehouse: sa.Engine, settings: Settings, now: datetime, run: Dialect | None = None
    ) -> None:
        self._shared = run if run and run.needs_one_session else None
        # The run's own read holds a lock on the table. If a TRUNCATE queued between that and this
        # read, each would wait for the other, unseen by the server.
        self._engine = warehouse.execution_options(**{LOCK_SECONDS: _LOCK_SECONDS})
        self._settings, self._now = settings, now
        self._foreign_keys: list[Rule] | None = None

    def foreign_keys(self) -> Sequence[Rule]:
        if self._foreign_keys is None:
            self._foreign_keys = [key for key in self._declared_keys() if self._is_readable(key)]
        return self._foreign_keys

    def unmatched(self, rule: Rule, rows: pa.Table) -> Array:
        assert isinstance(rule, Reference)
        ours = [plain(rows[name]) for name in rule.columns]
        has_value = np.logical_and.reduce([_flags(values.is_valid()) for values in ours])
        # Even with no value to look for: a rule that cannot be checked must not pass.
        with self._reading(rule, rule.table_name, rule.targets) as (source, names):
            sought = self._as_theirs(rule, ours, source, names)
            is_found = _find(source, sought)
            staging = self._staging_of(source) if (has_value & ~is_found).any() else None
        if staging:  # A staged row may refer to one that is staged with it.
            with self._reading(rule, staging, rule.targets) as (source, names):
                is_found |= _find(source, self._as_theirs(rule, ours, source, names))
        return np.asarray(has_value & ~is_found)

    def age(self, rule: Rule) -> timedelta | None:
        assert isinstance(rule, Freshness)
        newest = []
        for table in filter(None, (self._settings.table, self._settings.staging_table)):
            with self._reading(rule, table, rule.columns) as (source, (name,)):
                if (value := _highest(source, name)) is not None:
                    newest.append(_moment(rule, value))
        return self._now - max(newest) if newest else None

    @contextmanager
    def _session(self, doing: str) -> Iterator[Dialect]:
        if self._shared is None:
            with open_session(self._engine, doing) as dialect:
                yield dialect
        else:
            with translated(self._engine, doing), self._shared.connection.begin_nested():
                yield self._shared

    @contextmanager
    def _reading(
        self, rule: Rule, table: str, columns: Sequence[str]
    ) -> Iterator[tuple[Source, list[str]]]:
        """A read of these columns, with the table's own spelling of them."""
        try:
            if table.startswith(SPARK_SOURCES):
                raise UsageError(f"It runs in the warehouse, and only Spark can read {table}.")
            # As the key, they must be there, and they spare the search for one.
            settings = Settings(table=table, columns=tuple(columns), key=tuple(columns))
            with self._session(f"read {table}") as dialect, ExitStack() as opened:
                source = Source(dialect, settings, None, (), {}, opened)
                yield source, [spelled(name, source.target.columns) for name in columns]
        except UsageError as error:
            cause = str(error).removesuffix(" Correct key.")
            raise RuleError(f"The rule {rule} cannot be checked. {cause}") from None

    def _declared_keys(self) -> list[Reference]:
        if (name := self._settings.table).startswith(SPARK_SOURCES):
            return []
        with self._session(f"read the foreign keys of {name}") as dialect:
            relation = find_relation(dialect, name)
            return [
                Reference([spelled(n, relation.columns) for n in key.columns], *key[1:])
                for key in dialect.foreign_keys(relation.table)
                if len(key.columns) == len(key.targets)
            ]

    def _is_readable(self, rule: Reference) -> bool:
        try:
            with self._reading(rule, rule.table_name, rule.targets) as (source, _):
                first = source.select(source.target).limit(number(1))
                list(source.read(first, source.columns))
        except UsageError as error:
            log.info("A foreign key is not learned. %s", error)
            return False
        return True

    def _staging_of(self, source: Source) -> str | None:
        """The staging table, if `source` is the checked table."""
        table, staging = self._settings.table, self._settings.staging_table
        if not staging or table.startswith(SPARK_SOURCES):
            return None
        checked = find_relation(source.dialect, table).table
        return staging if source.dialect.name_of(checked) == source.name else None

    def _as_theirs(
        self, rule: Reference, ours: Sequence[pa.Array], source: Source, names: Sequence[str]
    ) -> pa.Table:
        """In the other table's types. A value that those cannot hold becomes NULL."""
        arrays = []
        for own, values, name in zip(rule.columns, ours, names, strict=True):
            column = source.target.columns[name]
            if family(values.type) == family(column.type):
                arrays.append(_exactly(values, column.type))
            elif values.null_count == len(values) or _highest(source, name) is None:
                arrays.append(pa.nulls(len(values), column.type))  # its type is only a guess
            else:
                raise UsageError(
                    f'The values of "{own}" ({family(values.type)}) cannot be compared with '
                    f'those of "{name}" ({family(column.type)}); correct the rule, or refer to a '
                    "view that casts them."
                )
        return pa.Table.from_arrays(arrays, list(names))


def _find(source: Source, sought: pa.Table) -> Array:
    """Whether the table has each row. The warehouse narrows down, and equality is the worker's."""
    is_whole = np.logical_and.reduce([_flags(values.is_valid()) for values in sought.columns])
    hashes, firsts, place_of = np.unique(
        fingerprints(sought), return_index=True, return_inverse=True
    )
    is_there = np.zeros(len(hashes), bool)
    columns = [source.target.columns[name] for name in sought.column_names]
    for query in _queries(source, source.target, sought.take(firsts[is_whole[firsts]])):
        for batch in source.read(query, columns):
            theirs = fingerprints(batch.cast(sought.schema))
            places = np.minimum(np.searchsorted(hashes, theirs), len(hashes) - 1)
            is_there[places[hashes[places] == theirs]] = True
    return np.asarray(is_there[place_of] & is_whole)


def _queries(source: Source, relation: Relation, distinct: pa.Table) -> Iterator[sa.Select[Any]]:
    syntax = source.dialect.syntax
    cells = [(relation.columns[name], relation.stored(name)) for name in distinct.column_names]
    # Not DISTINCT, under which a collation would merge values that differ in case.
    every = sa.select(*(column.read(stored) for column, stored in cells))
    every = every.select_from(relation.table)
    size = max(_VALUES_PER_QUERY // len(cells), 1)
    parts = [distinct.slice(start, size) for start in range(0, len(distinct), size)]
    if len(parts) > _MOST_QUERIES or any(part.nbytes > _MOST_TEXT for part in parts):
        yield every
        return
    for part in parts:
        yield every.where(
            all_of(
                syntax.as_read(column, stored).in_(
                    [syntax.literal(column, value) for value in pc.unique(values).to_pylist()]
                )
                for (column, stored), values in zip(cells, part.columns, strict=True)
            )
        )


def _exactly(values: pa.Array, type_: pa.DataType) -> pa.Array:
    def cast(some: pa.Array) -> pa.Array:
        theirs = some.cast(type_)
        return pc.if_else(pc.equal(theirs.cast(some.type), some), theirs, None)

    if values.type == type_:
        return values
    with suppress(pa.ArrowException):
        return cast(values)
    distinct, converted = pc.unique(values), []
    for place in range(len(distinct)):
        try:
            converted.append(cast(distinct.slice(place, 1)))
        except pa.ArrowException:
            converted.append(pa.nulls(1, type_))
    return pa.concat_arrays(converted).take(pc.index_in(values, distinct))


def _highest(source: Source, name: str) -> Any:
    column, stored = source.target.columns[name], source.target.stored(name)
    key, value = source.dialect.sort_key(column, stored), column.read(stored)
    query = sa.select(value).select_from(source.target.table).where(value.is_not(None))
    batches = list(source.read(query.order_by(key.desc()).limit(number(1)), [column]))
    return next((batch[0][0].as_py() for batch in batches if len(batch)), None)


def _moment(rule: Rule, value: Any) -> datetime:
    """A date stands for its midnight. Text, as in a field of JSON, must be ISO 8601."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        in_utc = value.astimezone(UTC) if value.tzinfo else value
        return datetime(*in_utc.timetuple()[:6], in_utc.microsecond)
    if isinstance(value, date):
        return datetime.combine(value, time())
    raise UsageError(f'"{rule.columns[0]}" holds no dates or times; name a column that does.')


def _flags(values: pa.Array | pa.ChunkedArray) -> Array:
    return np.asarray(values.to_numpy(zero_copy_only=False))
