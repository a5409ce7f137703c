"""`evidc_decisions`: what people decided in the tab, for the monitor's next run to carry out."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta

import sqlalchemy as sa

from evidc_airflow.errors import EviDCError
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.dialects import dialect_of

ACTIONS = {
    "accept_keep": ("accepted", True),
    "accept_repair": ("accepted", True),
    "withdraw": ("accepted", False),
    "mute": ("muted", True),
    "unmute": ("muted", False),
    "pin": ("pinned", True),
    "unpin": ("pinned", False),
}
"""The flag that each action sets, of a load or of a rule, and its new value."""

Subject = tuple[str, str]
"""A flag, and the run key or rule id that it belongs to."""


@dataclass(frozen=True, kw_only=True)
class Decision:
    action: str
    run_key: str
    rule_id: str | None = None
    description: str | None = None
    decided_by: str
    reason: str | None = None
    decided_at: datetime
    decision_key: str = ""
    outcome: str | None = None
    settled_run_key: str | None = None

    @property
    def subject(self) -> Subject:
        return ACTIONS[self.action][0], self.rule_id or self.run_key

    @property
    def value(self) -> bool:
        return ACTIONS[self.action][1]


def waiting(decisions: Iterable[Decision]) -> dict[Subject, Decision]:
    """Of decisions in their order, the last on each subject that no run has settled."""
    return {decision.subject: decision for decision in decisions if decision.outcome is None}


class DecisionLog:
    """One monitor's decisions."""

    def __init__(self, audit: Audit) -> None:
        self._audit, self._table = audit, audit.tables.decisions

    def read(self) -> list[Decision]:
        """Oldest first. Format 1 has none."""
        if not self._audit.layout().has(self._table):
            return []
        with self._audit.transaction("read the audit tables") as connection:
            return read_decisions(connection, self._table, self._audit.name)

    def failure_hashes(self, run_keys: Iterable[str], revision: int) -> list[tuple[str, str]]:
        """Of those runs that failed at this revision, the latest first."""
        runs = self._audit.tables.runs
        query = sa.select(runs.c.run_key, runs.c.failure_hashes).filter_by(
            monitor=self._audit.name, revision=revision, status="failed"
        )
        query = query.where(runs.c.run_key.in_(list(run_keys))).order_by(runs.c.started_at.desc())
        with self._audit.transaction("read the audit tables") as connection:
            return [(key, hashes or "") for key, hashes in connection.execute(query)]

    def is_writable(self) -> bool:
        """Tries an insert of no rows."""
        nothing = sa.select(self._table.c.monitor).where(sa.false())
        try:
            with self._audit.transaction("write the audit tables") as connection:
                if not dialect_of(connection).has_table(self._table.schema, self._table.name):
                    return False
                connection.execute(self._table.insert().from_select(["monitor"], nothing))
        except EviDCError:
            return False
        return True

    def add(self, decision: Decision, in_force: bool) -> bool:
        """Record it, unless it would change nothing. `in_force` is its flag's present value."""
        earlier = [other for other in self.read() if other.subject == decision.subject]
        unsettled = waiting(earlier).get(decision.subject)
        if decision.value == (unsettled.value if unsettled else in_force):
            return False
        # Two clicks at once follow the same decision, so their keys collide.
        follows = (self._audit.name, decision.subject, earlier and earlier[-1].decision_key)
        key = hashlib.sha256(repr(follows).encode()).hexdigest()[:32]
        # The order must hold even if the clocks of two API servers differ.
        after = [other.decided_at + timedelta(milliseconds=1) for other in earlier]
        decision = replace(
            decision, decision_key=key, decided_at=max([decision.decided_at, *after])
        )
        try:
            with self._audit.transaction("record the decision") as connection:
                self._audit.insert(connection, self._table, [asdict(decision)])
        except EviDCError:
            if any(other.decision_key == key for other in self.read()):
                return False
            raise
        return True


def read_decisions(connection: sa.Connection, table: sa.Table, monitor: str) -> list[Decision]:
    columns = [column for column in table.c if column.name != "monitor"]
    query = sa.select(*columns).where(table.c.monitor == monitor, table.c.action.in_(list(ACTIONS)))
    rows = connection.execute(query.order_by(table.c.decided_at)).mappings()
    return [Decision(**row) for row in rows]
