"""What a click does: record the decision for the gate to carry out, and clear the gate."""

import json
from collections.abc import Mapping
from urllib.parse import urlencode

from evidc_airflow.errors import EviDCError
from evidc_airflow.gate.records import now
from evidc_airflow.plugin.metastore import Scope, clear_gate, log_decision
from evidc_airflow.plugin.sources import connected
from evidc_airflow.plugin.tab import NothingToShow, find_check
from evidc_airflow.report.reader import Reader, Row, read_audit
from evidc_airflow.warehouse.audit import Audit
from evidc_airflow.warehouse.decisions import ACTIONS, Decision, DecisionLog

MAX_REASON_LENGTH = 1000
RECHECK = "recheck"
_RERUNS = (RECHECK, "accept_keep", "accept_repair")


def press(scope: Scope, query: Mapping[str, str], form: Mapping[str, str], user: str) -> str:
    """Returns the address of the page to show next."""
    action, reason = form.get("action", ""), form.get("reason", "").strip()
    if action not in (*ACTIONS, RECHECK) or not query.get("check"):
        raise NothingToShow(400, "Not a decision", "Use the buttons on the page of a check.")
    if len(reason) > MAX_REASON_LENGTH:
        limit = f"Shorten it to {MAX_REASON_LENGTH:,} characters."
        raise NothingToShow(400, "The reason is too long", limit)
    source, run = find_check(scope, query["check"])
    if run.dag_id != scope.dag_id:
        advice = "Decide in the tab of the DAG that ran it, or on the command line."
        raise NothingToShow(403, "This DAG did not run that check", advice)

    is_new = False
    if action != RECHECK:
        with connected(source) as engine:
            with read_audit(engine, source.schema) as reader:
                rule, in_force = _subject(reader, run, action, form.get("rule_id", ""))
            decision = Decision(
                action=action,
                run_key=run.run_key,
                rule_id=rule and rule.rule_id,
                description=rule and rule.description,
                decided_by=user[:250],
                reason=reason or None,
                decided_at=now(),
            )
            try:
                log = DecisionLog(Audit(engine, source.schema, run.monitor))
                is_new = log.add(decision, in_force)
            except EviDCError as error:
                raise _not_recorded(run, decision, str(error)) from error

    # The try that the page showed. If only the clearing failed before, a second click mends it.
    shown = form.get("try_number", "")[:9]
    try_number = int(shown) if shown.isdecimal() else run.try_number
    on_latest = {"latest": True, "original": False}.get(form.get("version", ""))
    is_cleared = action in _RERUNS and clear_gate(run, try_number, on_latest)
    if is_new or is_cleared:
        log_decision(run, action, user, rule_id=form.get("rule_id"), reason=reason)
    if action in _RERUNS:
        return "?" + urlencode({**query, "follow": 1})
    return f"?{urlencode(query)}" + ("#rules" if form.get("section") == "rules" else "")


def _subject(reader: Reader, run: Row, action: str, rule_id: str) -> tuple[Row | None, bool]:
    """The rule, if the action is on one, and the present value of the flag that it sets."""
    flag, value = ACTIONS[action]
    if flag != "accepted":
        if not (rule := reader.rules_by_id(run.monitor, [rule_id]).get(rule_id)):
            raise NothingToShow(409, "That rule is no longer in force", "Open the tab again.")
        return rule, bool(getattr(rule, flag))
    if not run.failure_hashes:
        raise NothingToShow(409, "Nothing to accept", "This check recorded no failure.")
    if reader.latest_revision(run.monitor) == run.revision:
        return None, False
    if any(d.subject == (flag, run.run_key) for d in reader.decisions(run.monitor)):
        return None, value  # a late second click
    raise NothingToShow(409, "Nothing to accept", "A later check has let this load in.")


def _not_recorded(run: Row, decision: Decision, cause: str) -> NothingToShow:
    lines = [cause]
    if decision.action != "withdraw":
        verb, _, mode = decision.action.partition("_")
        conf = {"evidc": {run.monitor: {verb: mode or [decision.rule_id]}}}
        lines += [
            "Or trigger the DAG with this configuration:",
            json.dumps(conf, ensure_ascii=False),
        ]
    return NothingToShow(502, "The decision was not recorded", *lines)
