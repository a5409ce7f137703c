"""Reading and writing the audit tables. One transaction records a run and moves its monitor."""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core.rules import TIERS, nearest
from evidc_airflow.errors import TransientError, UsageError
from evidc_airflow.warehouse.dialects import dialect_named, dialect_of, is_missing_file
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.migration import as_current, migrate
from evidc_airflow.warehouse.schema import FORMAT_VERSION, MAX_TEXT_BYTES, audit_tables

Row = dict[str, Any]

_REMEDY = "check the connection, or set audit_conn_id to one whose user may write"
_IDS_PER_STATEMENT = 500


@dataclass(frozen=True)
class Records:
    """What one run adds to the history."""

    run: Row
    events: Sequence[Row]
    findings: Sequence[Row]
    violations: Sequence[Row]
    settled: Mapping[str, str] = field(default_factory=dict)
    """The outcome of each decision that the run took up, by its key."""
    metrics: Sequence[Row] = ()


@dataclass(frozen=True)
class Move:
    """What a run that lets its rows in puts in force."""

    monitor: Row
    rules: Sequence[Row]
    checkpoint: bytes


class Audit:
    """One monitor's rows in the audit tables."""

    def __init__(self, engine: sa.Engine, schema: str | None, monitor: str) -> None:
        self._dialect = dialect_named(engine.dialect.name)
        if not self._dialect.has_transactions:
            raise UsageError(
                f"The audit tables need transactions, which the {self._dialect.__name__} driver "
                "lacks; set audit_conn_id to another database, such as PostgreSQL."
            )
        self.engine, self._schema, self.name = engine, schema, monitor
        self.tables = audit_tables(schema)

    def monitor(self) -> Row | None:
        """The monitor's row, or None before its first commit. Reading creates nothing."""
        if is_missing_file(self.engine):
            return None
        monitors = self.tables.monitors
        with self.transaction("read the audit tables") as connection:
            if not dialect_of(connection).has_table(self._schema, monitors.name):
                self._require_schema(connection)
                return None
            mine = monitors.c.monitor == self.name
            version = connection.scalar(sa.select(sa.func.max(monitors.c.format_version)))
            if (version or 0) > FORMAT_VERSION:
                raise UsageError(
                    f"The audit tables have format {version}, and this release knows up to "
                    f"{FORMAT_VERSION}; upgrade evidc-airflow."
                )
            query = sa.select(monitors).where(mine, monitors.c.revision > 0)
            return next(map(dict, connection.execute(query).mappings().all()), None)

    def checkpoint(self, revision: int) -> bytes:
        """What `commit` saved at that revision. Pieces may be missing or damaged."""
        table = self.tables.checkpoints
        query = sa.select(table.c.content).where(self._mine(table), table.c.revision == revision)
        with self.transaction("read the audit tables") as connection:
            if not dialect_of(connection).has_table(self._schema, table.name):
                return b""
            text = "".join(filter(None, connection.scalars(query.order_by(table.c.piece))))
        try:
            return base64.b64decode(text)
        except ValueError:
            return b""

    def rules(self) -> list[Row]:
        with self.transaction("read the audit tables") as connection:
            return self._rules(connection, as_current(connection, self.tables.rules))

    def names(self) -> list[str]:
        """Of all monitors."""
        monitors = self.tables.monitors
        if is_missing_file(self.engine):
            return []
        with self.transaction("read the audit tables") as connection:
            if not dialect_of(connection).has_table(self._schema, monitors.name):
                return []
            return list(connection.scalars(sa.select(monitors.c.monitor)))

    def commit(self, records: Records, move: Move | None, seen: int) -> None:
        """Record the run. With `move`, only if the monitor is still at the revision `seen`."""
        self._migrate()
        if move and not seen:
            self._register()
        tables = self.tables
        with self.transaction("write the audit tables") as connection:
            if move:
                self._swap(connection, move.monitor, seen)
                self._replace_rules(connection, move.rules)
                self._replace_checkpoint(connection, move.checkpoint, move.monitor["revision"])
            self.insert(connection, tables.runs, [records.run])
            self.insert(connection, tables.audit, records.events)
            self.insert(connection, tables.findings, records.findings)
            self.insert(connection, tables.violations, records.violations)
            self.insert(connection, tables.metrics, records.metrics)
            for key, outcome in records.settled.items():
                settle = tables.decisions.update().filter_by(decision_key=key)
                connection.execute(
                    settle.values(outcome=outcome, settled_run_key=records.run["run_key"])
                )

    @contextmanager
    def transaction(self, doing: str) -> Iterator[sa.Connection]:
        with translated(self.engine, doing, _REMEDY), self.engine.connect() as connection:
            # Also undoes AUTOCOMMIT, if the engine was made with it.
            if level := self._dialect.write_isolation:
                connection.execution_options(isolation_level=level)
            with connection.begin():
                yield connection

    def _mine(self, table: sa.FromClause) -> sa.ColumnElement[bool]:
        return table.c.monitor == self.name

    def _require_schema(self, connection: sa.Connection) -> None:
        if self._schema is None or "." in self._schema:
            return
        names = [name.split(".")[-1] for name in dialect_of(connection).schema_names()]
        if self._schema.lower() not in (name.strip('"').lower() for name in names):
            raise UsageError(
                f'There is no schema "{self._schema}".{nearest(self._schema, names)} '
                "Create it, or correct audit_schema."
            )

    def _migrate(self) -> None:
        migrate(lambda: self.transaction("create or upgrade the audit tables"), self.tables)

    def _register(self) -> None:
        """Give the first run a row to move. Another run may be doing the same."""
        monitors = self.tables.monitors
        row = {"revision": 0, "format_version": FORMAT_VERSION}
        with (
            suppress(TransientError),  # if no run got its row in, the swap says so
            self.transaction("write the audit tables") as connection,
        ):
            if not connection.execute(sa.select(monitors).where(self._mine(monitors))).all():
                self.insert(connection, monitors, [row])

    def _swap(self, connection: sa.Connection, row: Row, seen: int) -> None:
        monitors = self.tables.monitors
        mine = self._mine(monitors)
        values = _fitted({**row, "format_version": FORMAT_VERSION})
        connection.execute(
            monitors.update().where(mine, monitors.c.revision == seen).values(values)
        )
        # Read back, as not every driver counts rows. Where no key is enforced, this also stops
        # a first run whose row went in beside another's.
        holders = sa.select(monitors.c.run_key).where(mine, monitors.c.revision > 0)
        if set(connection.scalars(holders)) != {row["run_key"]}:
            raise overtaken(self.name)

    def _rules(self, connection: sa.Connection, table: sa.FromClause) -> list[Row]:
        rows = connection.execute(sa.select(table).where(self._mine(table))).mappings()
        return [dict(row) for row in rows]

    def _replace_rules(self, connection: sa.Connection, rules: Sequence[Row]) -> None:
        """Touch only the rows that differ. A rule that stays keeps its `since`."""
        table = self.tables.rules
        old = {row["rule_id"]: row for row in self._rules(connection, table)}
        changed = []
        for rule in rules:
            before = old.get(rule["rule_id"], {})
            row = self._whole(table, {**rule, "since": before.get("since", rule["since"])})
            if row == before:
                del old[rule["rule_id"]]
            else:
                changed.append(row)
        stale = list(old)
        for start in range(0, len(stale), _IDS_PER_STATEMENT):
            ids = stale[start : start + _IDS_PER_STATEMENT]
            connection.execute(table.delete().where(self._mine(table), table.c.rule_id.in_(ids)))
        self.insert(connection, table, changed)

    def _replace_checkpoint(self, connection: sa.Connection, data: bytes, revision: int) -> None:
        table, text = self.tables.checkpoints, base64.b64encode(data).decode()
        connection.execute(table.delete().where(self._mine(table)))
        pieces = [
            {"revision": revision, "piece": piece, "content": text[start : start + MAX_TEXT_BYTES]}
            for piece, start in enumerate(range(0, len(text), MAX_TEXT_BYTES))
        ]
        self.insert(connection, table, pieces)

    def insert(self, connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
        if rows:
            connection.execute(table.insert(), [self._whole(table, row) for row in rows])

    def _whole(self, table: sa.Table, row: Row) -> Row:
        return dict.fromkeys(table.c.keys()) | _fitted({**row, "monitor": self.name})


def overtaken(monitor: str) -> TransientError:
    return TransientError(
        f'Another run of monitor "{monitor}" committed first, so this one changed nothing; '
        "run it again."
    )


def current_rules(audit: sa.Engine, monitor: str, audit_schema: str | None = None) -> list[Row]:
    """The rules in force as JSON objects: declared ones, then the rest by falling score."""
    tables = Audit(audit, audit_schema, monitor)
    if tables.monitor() is None:
        raise UsageError(
            f'There is no monitor "{monitor}" in the audit tables.'
            f"{nearest(monitor, tables.names())} Run a check first, or correct the name."
        )
    rules = [
        row
        | {"since": f"{row['since'].isoformat()}+00:00"}
        | {name: json.loads(row[name] or "null") for name in ("column_names", "shares")}
        for row in tables.rules()
    ]
    return sorted(rules, key=lambda r: (TIERS.index(r["tier"]), -(r["score"] or 0), r["rule"]))


def _fitted(row: Mapping[str, Any]) -> Row:
    return {name: _text(value) if isinstance(value, str) else value for name, value in row.items()}


def _text(text: str) -> str:
    """Text that every database takes."""
    data = text.replace("\0", "\\0").encode(errors="backslashreplace")
    if len(data) > MAX_TEXT_BYTES:
        data = data[: MAX_TEXT_BYTES - 3] + b"..."
    return data.decode(errors="ignore")
