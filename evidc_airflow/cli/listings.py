"""The tables that `evidc rules` and `evidc status` print."""

from collections.abc import Sequence
from typing import Any

from evidc_airflow.cli.terminal import print_table
from evidc_airflow.report.by_column import is_gating, main_column, place
from evidc_airflow.report.shares import usual_and_limit
from evidc_airflow.report.status import MonitorStatus

_LETTERS = {"baseline": "B", "passed": ".", "accepted": "A", "failed": "F"}
_RECENT = 10


def print_rules(rules: Sequence[dict[str, Any]], with_text: bool) -> None:
    gating = sorted(filter(is_gating, rules), key=place)
    others = [rule for rule in rules if not is_gating(rule)]
    others.sort(key=lambda rule: (rule["tier"] == "candidate", place(rule)))
    if not rules:
        print("No such rule is in force.")
    for title, listed in (("Gating rules", gating), ("Other rules", others)):
        if listed:
            gap = "\n" if gating and listed is others else ""
            print(f"{gap}{title}: {len(listed):,}")
            rows = [_rule_row(rule, with_text) for rule in listed]
            print_table(["id", "tier", "column", "rule"], rows)


def print_statuses(statuses: Sequence[MonitorStatus]) -> None:
    if not statuses:
        print("The audit tables hold no check. Run one, or set --audit-url or --audit-schema.")
        return
    headers = ["monitor", "status", "checked (UTC)", "recent", "blamed", "covered"]
    print_table(headers, map(_status_row, statuses))
    print("\nRecent checks, oldest first: . passed, F failed, A accepted, B baseline")


def _rule_row(rule: dict[str, Any], with_text: bool) -> list[str]:
    marks = [mark for mark in ("pinned", "muted", "kept") if rule[mark]]
    marks += ["warns"] if rule["severity"] == "warn" else []
    usual = usual_and_limit(
        rule["kind"], rule["usual_share"], rule["limit_share"], rule["shares"] or ()
    )
    words = [rule["name"] and f"{rule['name']}:", rule["description"], usual and f"({usual})"]
    text = " ".join(filter(None, words)) + (f"\n{rule['rule']}" if with_text else "")
    return [rule["rule_id"], ", ".join([rule["tier"], *marks]), main_column(rule["rule"]), text]


def _status_row(status: MonitorStatus) -> list[object]:
    run = status.run
    notes = ["overdue"] * status.is_overdue + ["warning"] * bool(status.summary.get("warnings"))
    return [
        run.monitor,
        ", ".join([run.status, *notes]),
        f"{run.started_at:%Y-%m-%d %H:%M}",
        "".join(_LETTERS.get(earlier.status, "?") for earlier in status.recent[-_RECENT:]),
        run.blamed_rows,
        status.cover,
    ]
