"""What a monitor remembers between runs, and how it is brought back."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec

from evidc_airflow.core import records
from evidc_airflow.core.judge import Event, Outcome, RuleSet
from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.history.checked import CheckedRows
from evidc_airflow.history.stamps import PossibleStamps
from evidc_airflow.state import Store
from evidc_airflow.state.snapshot import DamagedSnapshot, Snapshot
from evidc_airflow.warehouse.audit import Audit, Row, overtaken

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _StoredState:
    """A snapshot's `state.json`."""

    book: dict[str, Any]
    """The rules, which `RuleSet` reads."""
    checked: CheckedRows | None
    listed_columns: tuple[str, ...]
    types: Mapping[str, str]
    history_cache: bool
    engine: str | None
    stamps: tuple[str, ...] = ()
    possible_stamps: PossibleStamps | None = None
    has_private: bool = False
    """Whether the copy in the audit tables knows more of the checked rows."""


@dataclass(frozen=True)
class MonitorState:
    rule_set: RuleSet = field(default_factory=RuleSet)
    checked: CheckedRows | None = None
    listed: tuple[str, ...] = ()
    """The columns that the settings listed by name."""
    types: Mapping[str, str] = field(default_factory=dict)
    """The Arrow type of each column that was read."""
    wants_cache: bool | None = None
    """What `history_cache="auto"` means for this monitor. None before its first run."""
    engine: str | None = None
    """The one that ran last."""
    stamps: tuple[str, ...] = ()
    possible_stamps: PossibleStamps | None = None

    def to_snapshots(self) -> tuple[Snapshot, Snapshot]:
        """One for the store, and its copy for the audit tables, which alone may hold text."""
        checked, possible = self.checked, self.possible_stamps
        stored = _StoredState(
            book={},
            checked=checked,
            listed_columns=self.listed,
            types=self.types,
            history_cache=bool(self.wants_cache),
            engine=self.engine,
            stamps=self.stamps,
            possible_stamps=possible,
        )
        book = {"book": self.rule_set.to_json()}
        public = whole = records.to_json(stored) | book
        if checked and (checked.is_private or (possible and possible.ledger.ranges.has_text)):
            possible = possible and replace(possible, ledger=possible.ledger.without_text())
            stored = replace(
                stored, checked=checked.public(), possible_stamps=possible, has_private=True
            )
            public = records.to_json(stored) | book
        return Snapshot(public, self.rule_set.arrays()), Snapshot(whole)

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> MonitorState:
        try:
            stored = records.from_json(_StoredState, snapshot.state)
            rule_set = RuleSet.from_json(stored.book, dict(snapshot.arrays) or None)
        except msgspec.ValidationError as error:
            raise DamagedSnapshot(one_line(error)) from None
        return cls(
            rule_set,
            stored.checked,
            stored.listed_columns,
            stored.types,
            stored.history_cache,
            stored.engine,
            stored.stamps,
            stored.possible_stamps,
        )

    def rule_set_for(self, types: Mapping[str, str]) -> RuleSet:
        """Witnesses know their rows by hashes, which a change of type can change."""
        return self.rule_set if types == self.types else replace(self.rule_set, witnesses=None)

    def with_retypes(self, outcome: Outcome, types: Mapping[str, str]) -> Outcome:
        """Add the changes of type that touch no rule, which a review does not notice."""
        known = {event.description for event in outcome.events}
        retyped = [name for name in types if self.types.get(name, types[name]) != types[name]]
        events = [Event("column_retyped", f'The column "{name}" was retyped.') for name in retyped]
        return replace(
            outcome, events=(*(e for e in events if e.description not in known), *outcome.events)
        )


def load_state(monitor: Row | None, store: Store, audit: Audit, may_forget: bool) -> MonitorState:
    """Read the snapshot that the monitor's row names, or else its copy in the audit tables."""
    if monitor is None:
        return MonitorState()
    try:
        snapshot = Snapshot.from_bytes(
            _read(store, monitor["snapshot"]), monitor["snapshot_sha256"]
        )
        if snapshot.state.get("has_private"):
            snapshot = replace(snapshot, state=_private(monitor, audit) or snapshot.state)
        return MonitorState.from_snapshot(snapshot)
    except DamagedSnapshot as error:
        log.warning(
            "The snapshot %s cannot be used (%s), so it is rebuilt from the audit tables.",
            monitor["snapshot"],
            error,
        )
    return from_checkpoint(monitor, audit, may_forget)


def from_checkpoint(monitor: Row, audit: Audit, may_forget: bool = False) -> MonitorState:
    try:
        return MonitorState.from_snapshot(_checkpoint(monitor, audit))
    except DamagedSnapshot:
        if audit.monitor() != monitor:
            raise overtaken(monitor["monitor"]) from None
        if may_forget:
            return MonitorState()
        raise UsageError(
            f'Monitor "{monitor["monitor"]}" has lost both its snapshot and its rows in '
            "evidc_checkpoints; restore either, or run with rediscover to start from the table "
            "as it stands."
        ) from None


def _checkpoint(monitor: Row, audit: Audit) -> Snapshot:
    return Snapshot.from_bytes(audit.checkpoint(monitor["revision"]), monitor["checkpoint_sha256"])


def _private(monitor: Row, audit: Audit) -> dict[str, Any]:
    try:
        return _checkpoint(monitor, audit).state
    except DamagedSnapshot:
        if audit.monitor() != monitor:
            raise overtaken(monitor["monitor"]) from None
        log.warning("The monitor's rows in evidc_checkpoints are damaged, so this run reads more.")
        return {}


def _read(store: Store, location: str) -> bytes:
    try:
        return store.read(location)
    except FileNotFoundError:
        raise DamagedSnapshot("it is missing") from None
    except Exception as error:  # whatever the store's trouble, the copy is as good
        raise DamagedSnapshot(one_line(error)) from None
