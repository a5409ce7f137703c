"""Reading and writing the audit tables. One transaction records a run and moves its monitor."""

import base64
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import sqlalchemy as sa

from evidc_airflow.core.rules import TIERS, nearest
from evidc_airflow.core.settings import Settings
from evidc_airflow.errors import TransientError, UsageError
from evidc_airflow.warehouse import incidents
from evidc_airflow.warehouse.dialects import dialect_named, dialect_of, is_missing_file
from evidc_airflow.warehouse.faults import translated
from evidc_airflow.warehouse.layout import Layout
from evidc_airflow.warehouse.migration import has_schema, migrate
from evidc_airflow.warehouse.retries import retried
from evidc_airflow.warehouse.schema import FORMAT_VERSION, MAX_TEXT_BYTES, Row, audit_tables
from evidc_airflow.warehouse.stored_settings import settings_text

__all__ = ["Audit", "Move", "OvertakenError", "Records", "Row", "current_rules", "overtaken"]

_REMEDY = "check the connection, or set audit_conn_id to one whose user may write"
_IDS_PER_STATEMENT = 10_000

_Result = TypeVar("_Result")


class OvertakenError(TransientError):
    """Another run moved the monitor while this one was working."""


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
    settings: Settings | None = None
    """Stored if the run failed, for the commands that follow up on it."""
    decided_by: str | None = None
    """Who gave the run its own orders, such as an accept on the command line."""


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
        self._layout = Layout(self.tables, {})
        self.is_settled = False
        """When `monitor` was last read, no failed run and no decision was waiting."""

    def layout(self) -> Layout:
        """What the database has. Once that is everything, it is not asked again."""
        if self._layout.missing() and not is_missing_file(self.engine):
            with self.transaction("read the audit tables") as connection:
                self._layout = Layout.read(connection, self.tables)
        return self._layout

    def read(self, query: sa.Select[Any]) -> list[Row]:
        with self.transaction("read the audit tables") as connection:
            return [dict(row) for row in connection.execute(query).mappings()]

    def monitor(self) -> Row | None:
        """The monitor's row, or None before its first commit. Reading creates nothing."""
        monitors = self.tables.monitors
        if not self.layout().has(monitors):
            return None
        is_newer = monitors.c.format_version > FORMAT_VERSION
        query = sa.select(monitors, *self._unsettled()).where(self._mine(monitors) | is_newer)
        rows = self.read(query)
        if (
            version := max((row["format_version"] or 0 for row in rows), default=0)
        ) > FORMAT_VERSION:
            raise UsageError(
                f"The audit tables have format {version}, and this release knows up to "
                f"{FORMAT_VERSION}; upgrade evidc-airflow."
            )
        if (row := next((row for row in rows if row["revision"]), None)) is None:
            return None
        failed_at, waiting = row.pop("failed_at", row["revision"]), row.pop("waiting", True)
        self.is_settled = failed_at != row["revision"] and not waiting
        return row

    def _unsettled(self) -> list[sa.Label[Any]]:
        """These ride along with the monitor's row, which spares a clean run two statements."""
        if self._layout.missing():
            return []
        runs, decisions = self.tables.runs, self.tables.decisions
        failed = sa.select(sa.func.max(runs.c.revision)).filter_by(
            monitor=self.name, status="failed"
        )
        waiting = sa.select(sa.func.count(decisions.c.action)).filter_by(
            monitor=self.name, outcome=None
        )
        return [failed.label("failed_at"), waiting.label("waiting")]

    def checkpoint(self, revision: int) -> bytes:
        """What `commit` saved at that revision. Pieces may be missing or damaged."""
        table = self.tables.checkpoints
        if not self.layout().has(table):
            return b""
        query = sa.select(table.c.content).where(self._mine(table), table.c.revision == revision)
        pieces = self.read(query.order_by(table.c.piece))
        try:
            return base64.b64decode("".join(piece["content"] or "" for piece in pieces))
        except ValueError:
            return b""

    def rules(self) -> list[Row]:
        rules = self.layout().current(self.tables.rules)
        return self.read(rules.select().where(self._mine(rules)))

    def last_run(self) -> Row | None:
        if not (layout := self.layout()).has(self.tables.runs):
            return None
        runs = layout.current(self.tables.runs)
        query = runs.select().where(self._mine(runs)).order_by(runs.c.finished_at.desc())
        return next(iter(self.read(query.limit(1))), None)

    def last_failed_run(self) -> Row | None:
        """The monitor's latest run, if that failed."""
        run = None if self.is_settled else self.last_run()
        return run if run and run["status"] == "failed" else None

    def names(self) -> list[str]:
        """Of all monitors."""
        monitors = self.tables.monitors
        rows = self.read(sa.select(monitors.c.monitor)) if self.layout().has(monitors) else []
        return sorted({row["monitor"] for row in rows})

    def monitors_of(self, table: str) -> list[str]:
        """The names of those that have checked this table."""
        runs = self.tables.runs
        query = sa.select(runs.c.monitor).filter_by(table_name=table).distinct()
        return sorted(row["monitor"] for row in self.read(query)) if self.layout().has(runs) else []

    def runs_with_rows(self, count: int) -> list[Row]:
        """The times of the latest runs that let new rows in."""
        runs = self.layout().current(self.tables.runs)
        query = sa.select(runs.c.started_at, runs.c.logical_date)
        query = query.where(self._mine(runs), runs.c.delta_rows > 0, runs.c.status != "failed")
        return self.read(query.order_by(runs.c.started_at.desc()).limit(count))

    def require_schema(self) -> None:
        """For those who only read: a run would create it."""
        if not self._schema or self.layout().columns or is_missing_file(self.engine):
            return
        with self.transaction("read the audit tables") as connection:
            if not has_schema(names := dialect_of(connection).schema_names(), self._schema):
                raise UsageError(
                    f'There is no schema "{self._schema}".{nearest(self._schema, names)} '
                    "Run a check first, or correct audit_schema."
                )

    def upgrade(self) -> None:
        """Create the tables, or bring them to today's format."""
        if self._layout.missing():
            migrate(lambda: self.transaction("create or upgrade the audit tables"), self.tables)
            self._layout = Layout.whole(self.tables)

    def commit(
        self,
        records: Records,
        move: Move | None,
        seen: int,
        also: Callable[[sa.Connection], None] | None = None,
    ) -> None:
        """Record the run. With `move`, only if the monitor is still at the revision `seen`.

        `also` writes in the same transaction, and again if that is tried again.
        """
        self.upgrade()
        self.is_settled = False
        if not seen:
            self.write(self._register)
        run, attempts = records.run | {"monitor": self.name}, []
        if run["status"] == "failed" and records.settings:
            run["settings"] = settings_text(records.settings)

        def record(connection: sa.Connection) -> bool:
            attempts.append(connection)
            holders, incident = self._claim(connection, move, seen)
            # The answer to an earlier attempt's commit may have been lost with its connection.
            if len(attempts) > 1 and self._has_run(connection, run["run_key"]):
                return True
            if move and holders != {run["run_key"]}:
                connection.rollback()
                return False
            if move:
                self._replace_rules(connection, move.rules)
                self._replace_checkpoint(connection, move.checkpoint, move.monitor["revision"])
            self._add(connection, run, records)
            self._keep_incident(connection, incident, run, records)
            if also:
                also(connection)
            return True

        if not self.write(record):
            raise overtaken(self.name)

    def write(self, work: Callable[[sa.Connection], _Result]) -> _Result:
        """Do the work in one transaction, and again if other writers or a passing fault stop it."""

        def attempt() -> _Result:
            with self.transaction("write the audit tables") as connection:
                dialect_of(connection).begin_writing(self.tables.monitors)
                return work(connection)

        return retried(attempt)

    @contextmanager
    def transaction(self, doing: str) -> Iterator[sa.Connection]:
        with translated(self.engine, doing, _REMEDY), self.engine.connect() as connection:
            # Also undoes AUTOCOMMIT, if the engine was made with it.
            if level := self._dialect.write_isolation:
                connection.execution_options(isolation_level=level)
            with connection.begin():
                yield connection

    def insert(self, connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
        dialect_of(connection).insert(table, [self._whole(table, row) for row in rows])

    def _mine(self, table: sa.FromClause) -> sa.ColumnElement[bool]:
        return table.c.monitor == self.name

    def _register(self, connection: sa.Connection) -> None:
        """Give the first run a row to claim. Another run may be doing the same."""
        monitors = self.tables.monitors
        if not connection.execute(sa.select(monitors.c.revision).where(self._mine(monitors))).all():
            self.insert(connection, monitors, [{"revision": 0, "format_version": FORMAT_VERSION}])

    def _claim(
        self, connection: sa.Connection, move: Move | None, seen: int
    ) -> tuple[set[str], Row | None]:
        """Write the monitor's row, which makes its other runs wait for this transaction.

        It returns the runs that the row then names, and the monitor's open incident.
        """
        monitors, table = self.tables.monitors, self.tables.incidents
        update = monitors.update().where(self._mine(monitors)).values(format_version=FORMAT_VERSION)
        if move:
            update = update.where(monitors.c.revision == seen).values(_fitted(move.monitor))
        connection.execute(update)
        # Read back, as not every driver counts rows. Where no key is enforced, this also stops
        # a first run whose row went in beside another's.
        is_open = sa.and_(table.c.monitor == monitors.c.monitor, table.c.closed_at.is_(None))
        query = sa.select(monitors.c.run_key, *table.c).outerjoin_from(monitors, table, is_open)
        rows = connection.execute(query.where(self._mine(monitors))).all()
        ongoing = (dict(zip(table.c.keys(), r[1:], strict=True)) for r in rows if r.first_run_key)
        return {row.run_key for row in rows if row.run_key}, next(ongoing, None)

    def _has_run(self, connection: sa.Connection, run_key: str) -> bool:
        runs = self.tables.runs
        query = sa.select(runs.c.run_key).where(self._mine(runs), runs.c.run_key == run_key)
        return bool(connection.execute(query).all())

    def _add(self, connection: sa.Connection, run: Row, records: Records) -> None:
        tables = self.tables
        self.insert(connection, tables.runs, [run])
        self.insert(connection, tables.audit, records.events)
        self.insert(connection, tables.findings, records.findings)
        self.insert(connection, tables.violations, records.violations)
        metrics = [
            {"run_key": run["run_key"], "seq": seq, **metric}
            for seq, metric in enumerate(records.metrics, 1)
        ]
        self.insert(connection, tables.metrics, metrics)
        for outcome in sorted(set(records.settled.values())):
            keys = [key for key, each in records.settled.items() if each == outcome]
            settle = tables.decisions.update().where(tables.decisions.c.decision_key.in_(keys))
            connection.execute(settle.values(outcome=outcome, settled_run_key=run["run_key"]))

    def _keep_incident(
        self, connection: sa.Connection, ongoing: Row | None, run: Row, records: Records
    ) -> None:
        table = self.tables.incidents
        message = records.findings[0]["message"] if records.findings else None
        run = run | {"message": message, "decided_by": records.decided_by}
        incident = incidents.after_run(connection, self._layout, ongoing, run)
        if incident and ongoing:
            same = table.update().filter_by(monitor=self.name, closed_at=None)
            same = same.filter_by(first_run_key=ongoing["first_run_key"])
            connection.execute(same.values(_fitted(incident)))
        elif incident:
            self.insert(connection, table, [incident])

    def _replace_rules(self, connection: sa.Connection, rules: Sequence[Row]) -> None:
        """Touch only the rows that differ. A rule that stays keeps its `since`."""
        table = self.tables.rules
        stored = connection.execute(table.select().where(self._mine(table))).mappings()
        old = {row["rule_id"]: dict(row) for row in stored}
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

    def _whole(self, table: sa.Table, row: Row) -> Row:
        return dict.fromkeys(table.c.keys()) | _fitted({**row, "monitor": self.name})


def overtaken(monitor: str) -> OvertakenError:
    return OvertakenError(
        f'Another run of monitor "{monitor}" committed first, so this one changed nothing; '
        "run it again."
    )


def current_rules(audit: sa.Engine, monitor: str, audit_schema: str | None = None) -> list[Row]:
    """The rules in force as JSON objects: declared ones, then the rest by falling score."""
    tables = Audit(audit, audit_schema, monitor)
    if tables.monitor() is None:
        tables.require_schema()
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
    """With values that every database takes."""
    return {name: _storable(value) for name, value in row.items()}


def _storable(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if not isinstance(value, str):
        return value
    data = value.replace("\0", "\\0").encode(errors="backslashreplace")
    if len(data) > MAX_TEXT_BYTES:
        data = data[: MAX_TEXT_BYTES - 3] + b"..."
    return data.decode(errors="ignore")
