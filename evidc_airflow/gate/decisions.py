"""Carrying out the decisions that wait in the audit tables.

An accept covers what failed the run that the person saw, which that run recorded as hashes. If
anything else fails the gate now, the accept does not count. Decisions wait until a run lets its
rows in.
"""

import base64
import hashlib
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge import Orders, Outcome, RuleSet
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.rules import Rule
from evidc_airflow.history import Counts
from evidc_airflow.warehouse.audit import Audit, Records
from evidc_airflow.warehouse.decisions import Decision, DecisionLog, waiting

log = logging.getLogger(__name__)

MAX_HASHES = 2_000
"""More are recorded as one digest, so an accept then covers exactly those rows, not a part."""

_OPPOSITES = {"mute": "unmute", "unmute": "mute", "pin": "unpin", "unpin": "pin"}


class _Reviewed(Protocol):
    @property
    def outcome(self) -> Outcome: ...
    @property
    def counts(self) -> Counts: ...


_Done = TypeVar("_Done", bound=_Reviewed)


class WaitingDecisions:
    def __init__(self, audit: Audit, revision: int, rule_set: RuleSet) -> None:
        self._log, self._revision = DecisionLog(audit), revision
        self._unsettled = [decision for decision in self._log.read() if decision.outcome is None]
        self._rule_set = rule_set
        self._followed: list[Decision] = []

    def review(self, review: Callable[[Orders], _Done], given: Orders) -> _Done:
        """Review the load under the run's own orders and these decisions."""
        orders = self._with_rule_decisions(given)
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
            hashes = _failures(done)
            data = hashes.tobytes() if len(hashes) <= MAX_HASHES else _digest(hashes.tobytes())
            run = records.run | {"failure_hashes": base64.b64encode(data).decode()}
            return replace(records, run=run)
        for decision in self._followed:
            what = " ".join(filter(None, (decision.action, decision.rule_id)))
            why = f": {decision.reason!r}" if decision.reason else "."
            log.info("Carried out %s, as %s decided%s", what, decision.decided_by, why)
        settled = {
            decision.decision_key: "applied" if decision in self._followed else "lapsed"
            for decision in self._unsettled
        }
        return replace(records, settled=settled)

    def _with_rule_decisions(self, given: Orders) -> Orders:
        """The run's own orders win. A rule that has gone since is passed over."""
        on_rules = [decision for decision in waiting(self._unsettled).values() if decision.rule_id]
        entries = {entry.rule.id: entry for entry in self._rule_set.entries} if on_rules else {}
        named: dict[str, Any] = {action: getattr(given, action) for action in _OPPOSITES}
        for decision in on_rules:
            entry = entries.get(decision.rule_id or "")
            opposed = getattr(given, _OPPOSITES[decision.action])
            if entry and not any(_is_named(entry, name) for name in opposed):
                named[decision.action] += (decision.rule_id,)
                self._followed.append(decision)
        return replace(given, **named)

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


def _is_named(entry: Entry, name: str) -> bool:
    is_text = "(" in name and name != entry.name
    return (
        Rule.parse(name) == entry.rule if is_text else name.strip() in (entry.rule.id, entry.name)
    )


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
