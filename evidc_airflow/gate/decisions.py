"""Carrying out the decisions that wait in the audit tables.

An accept covers what failed the run that the person saw, which that run recorded as hashes. If
anything else fails the gate now, the accept does not count. Decisions wait until a run lets its
rows in, and so does a mute or a pin that was given to a run that failed.
"""

import base64
import hashlib
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any, Protocol, TypeVar

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge import Entry, Orders, Outcome, RuleSet
from evidc_airflow.core.rules import Declared, Rule
from evidc_airflow.errors import RuleError
from evidc_airflow.history import Counts
from evidc_airflow.warehouse.audit import Audit, Records
from evidc_airflow.warehouse.decisions import ACTIONS, Decision, DecisionLog, waiting

log = logging.getLogger(__name__)

MAX_HASHES = 2_000
"""More are recorded as one digest, so an accept then covers exactly those rows, not a part."""

# In the order in which a review applies them.
_OPPOSITES = {"unpin": "pin", "pin": "unpin", "unmute": "mute", "mute": "unmute"}


class _Reviewed(Protocol):
    @property
    def outcome(self) -> Outcome: ...
    @property
    def counts(self) -> Counts: ...


_Done = TypeVar("_Done", bound=_Reviewed)


class WaitingDecisions:
    def __init__(
        self, audit: Audit, revision: int, rule_set: RuleSet, declared: Iterable[Declared]
    ) -> None:
        self._log, self._revision = DecisionLog(audit), revision
        decisions = [] if audit.is_settled else self._log.read()
        self._unsettled = [decision for decision in decisions if decision.outcome is None]
        self._rule_set, self._declared = rule_set, declared
        self._followed: list[Decision] = []

    def review(self, review: Callable[[Orders], _Done], given: Orders) -> _Done:
        """Review the load under the run's own orders and these decisions."""
        orders = self.with_rule_decisions(given)
        if given.accept or not (found := self._accept()):
            return review(orders)
        accept, seen = found
        done = review(
            replace(orders, accept="keep" if accept.action == "accept_keep" else "repair")
        )
        if done.outcome.status == "accepted" and _covers(seen, _failures(done)):
            self._followed.append(accept)
            return done
        if done.outcome.status == "accepted":
            log.warning(
                "%s accepted an earlier state of this load. What fails the gate has changed since, "
                "so it needs a new decision.",
                accept.decided_by,
            )
        return review(orders)  # even a load that passes must not keep rules on that accept

    def noted_in(self, records: Records, done: _Reviewed) -> Records:
        """Add what a later accept may cover, or else what became of each decision."""
        if done.outcome.status == "failed":
            return replace(records, run=records.run | {"failure_hashes": failure_hashes(done)})
        for decision in self._followed:
            what = " ".join(filter(None, (decision.action, decision.rule_id)))
            why = f": {decision.reason!r}" if decision.reason else "."
            log.info("Carried out %s, as %s decided%s", what, decision.decided_by, why)
        settled = {
            decision.decision_key: "applied" if decision in self._followed else "lapsed"
            for decision in self._unsettled
        }
        return replace(records, settled=settled)

    def postpone(
        self, given: Orders, outcome: Outcome, run_key: str, person: str, time: datetime
    ) -> None:
        """Keep a failed run's mutes and pins for the next run that lets its rows in."""
        entries = {entry.rule.id: entry for entry in outcome.rule_set.entries} | self._entries()
        in_force = {entry.rule.id: entry for entry in self._rule_set.entries}
        for action in _OPPOSITES:
            for entry in _named(entries.values(), getattr(given, action)):
                decision = Decision(
                    action=action,
                    run_key=run_key,
                    rule_id=entry.rule.id,
                    description=entry.description,
                    decided_by=person,
                    decided_at=time,
                )
                flag, _ = ACTIONS[action]
                if self._log.add(decision, getattr(in_force.get(entry.rule.id), flag, False)):
                    log.warning("The %s of %s holds for the next runs too.", action, entry.rule)

    def with_rule_decisions(self, given: Orders) -> Orders:
        """The run's own orders win. A rule that has gone since is passed over."""
        on_rules = [decision for decision in waiting(self._unsettled).values() if decision.rule_id]
        entries = self._entries() if on_rules else {}
        named: dict[str, Any] = {action: getattr(given, action) for action in _OPPOSITES}
        for decision in on_rules:
            entry = entries.get(decision.rule_id or "")
            opposed = getattr(given, _OPPOSITES[decision.action])
            if entry and not _named([entry], opposed):
                named[decision.action] += (decision.rule_id,)
                self._followed.append(decision)
        return replace(given, **named)

    def _entries(self) -> dict[str, Entry]:
        """With the declared rules that no run has put in force yet."""
        declared = [Entry(item.rule, name=item.name) for item in self._declared]
        return {entry.rule.id: entry for entry in (*declared, *self._rule_set.entries)}

    def _accept(self) -> tuple[Decision, bytes] | None:
        """The accept of the latest failure, and what it covers."""
        accepts = {
            run_key: decision
            for (flag, run_key), decision in waiting(self._unsettled).items()
            if flag == "accepted" and decision.value
        }
        for run_key, hashes in self._log.failure_hashes(accepts, self._revision) if accepts else ():
            return accepts[run_key], base64.b64decode(hashes)
        return None


def _named(entries: Iterable[Entry], names: Sequence[str]) -> list[Entry]:
    """By id, by name or by text."""
    wanted = {name.strip() for name in names}
    for name in names:
        with suppress(RuleError):
            wanted.add(Rule.parse(name).id)
    return [
        entry for entry in entries if wanted and not wanted.isdisjoint((entry.rule.id, entry.name))
    ]


def failure_hashes(done: _Reviewed) -> str:
    """What failed the gate, as `evidc_runs` keeps it."""
    hashes = _failures(done)
    data = hashes.tobytes() if len(hashes) <= MAX_HASHES else _digest(hashes.tobytes())
    return base64.b64encode(data).decode()


def _failures(done: _Reviewed) -> Array:
    """A hash for each row that fails the gate. A finding without rows is about the whole load."""
    hashes = [np.empty(0, "<u8")]
    for finding in done.outcome.findings:
        if finding.severity == "fail":
            rules = sorted(rule.id for rule in finding.rules)
            load = repr((rules, float(finding.share or 0), done.counts.delta_rows))
            rows = finding.fingerprints
            hashes.append(rows if len(rows) else np.frombuffer(_digest(load.encode()), "<u8"))
    return np.sort(np.concatenate(hashes))


def _covers(seen: bytes, failures: Array) -> bool:
    if seen == _digest(failures.tobytes()):
        return True
    # Counted, as one more copy of an accepted row is a row that nobody saw.
    known = Counter(np.frombuffer(seen, "<u8").tolist())
    return len(failures) <= MAX_HASHES and Counter(failures.tolist()) <= known


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:8]
