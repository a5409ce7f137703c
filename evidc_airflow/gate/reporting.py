"""An outcome in plain words, for the log and for whoever reads the result."""

import logging
from collections import Counter
from collections.abc import Iterable

from evidc_airflow.core.judge import Finding, Outcome, Pair, RuleSet
from evidc_airflow.core.judge.coverage import listed
from evidc_airflow.core.rules import Rule
from evidc_airflow.gate.result import BrokenRule, FindingReport, Summary
from evidc_airflow.gate.row_keys import RowKeys

log = logging.getLogger(__name__)

MAX_FINDINGS = 20
MAX_RULES = 10
MAX_KEYS = 10
MAX_ASSERTIONS = 200
_LOGGED_KEYS = 5
_MAX_KEY_LENGTH = 200


class Reporter:
    """`before` is the rule set that was in force when the rules broke."""

    def __init__(self, outcome: Outcome, before: RuleSet, row_keys: RowKeys) -> None:
        self.outcome, self.row_keys = outcome, row_keys
        after = outcome.rule_set.entries
        declared = (entry for entry in after if entry.tier == "declared")
        self._entries = {entry.rule: entry for entry in (*after, *before.entries, *declared)}
        self.findings = sorted(
            outcome.findings, key=lambda finding: (finding.severity != "fail", -finding.blamed_rows)
        )
        """The gravest first."""

    def reports(self) -> list[FindingReport]:
        return [self.report(finding) for finding in self.findings[:MAX_FINDINGS]]

    def report(self, finding: Finding) -> FindingReport:
        keys = dict.fromkeys(self.row_keys.key(pair.row) for pair in finding.pairs[: 5 * MAX_KEYS])
        return FindingReport(
            message=self._message(finding),
            severity=finding.severity,
            column=finding.column,
            blamed_rows=finding.blamed_rows,
            keys=[key[:_MAX_KEY_LENGTH] for key in keys][:MAX_KEYS],
            rules=[self._rule(rule) for rule in finding.rules[:MAX_RULES]],
            rule_count=len(finding.rules),
        )

    def assertions(self, in_force: RuleSet) -> list[tuple[BrokenRule, bool]]:
        broken = dict.fromkeys(rule for finding in self.findings for rule in finding.rules)
        gating = [e for e in in_force.entries if e.tier != "candidate" and not e.muted]
        held = [e.rule for e in sorted(gating, key=lambda e: e.tier) if e.rule not in broken]
        rules = [*broken, *held][:MAX_ASSERTIONS]
        return [(self._rule(rule), rule not in broken) for rule in rules]

    def _rule(self, rule: Rule) -> BrokenRule:
        entry = self._entries.get(rule)
        return BrokenRule(
            rule_id=rule.id,
            rule=str(rule),
            description=entry.description if entry else rule.describe(),
            tier=entry.tier if entry else None,
            name=entry.name if entry else None,
        )

    def _message(self, finding: Finding) -> str:
        rule, rows = self._rule(finding.rules[0]), finding.blamed_rows
        entry = self._entries.get(finding.rules[0])
        is_written = bool(entry and entry.tier == "declared" and not entry.is_measured and rows)
        if finding.figures and not is_written:
            return finding.figures + (
                f' It breaks the rule "{rule["name"]}".' if rule["name"] else ""
            )
        start = f"Load {finding.load_label}: " if finding.load_label and not finding.figures else ""
        is_mild = finding.severity == "warn" and rule["tier"] != "declared"
        title = (
            "learned rule"
            if is_mild
            else " ".join(
                filter(None, (rule["tier"], "rule", rule["name"] and f'"{rule["name"]}"'))
            )
        )
        article = "the" if rule["name"] else "a"
        others = f" and {counted(n, 'other')}" if (n := len(finding.rules) - 1) else ""
        suspect = f" Suspect column: {finding.column}." if finding.column else ""
        noun = "earlier row" if finding.is_earlier else "row"
        verbs = ("is an exception to", "are exceptions to") if is_mild else ("breaks", "break")
        verb = verbs[rows != 1]
        return (
            f"{start}{counted(rows, noun)} {verb} {article} {title}"
            f"{others}: {rule['description'].rstrip('.')}.{suspect} {finding.figures or ''}"
        ).rstrip()

    def log(self, summary: Summary) -> None:
        """The findings, then the verdict."""
        failed = summary["status"] == "failed"
        for finding in self.findings[:MAX_FINDINGS]:
            rule = finding.rules[0]
            lines = [self._message(finding), f"  Rule {rule.id}: {rule}", *self._rows(finding)]
            level = logging.ERROR if failed and finding.severity == "fail" else logging.WARNING
            log.log(level, "%s", "\n".join(map(_printable, lines)))
        if (more := len(self.findings) - MAX_FINDINGS) > 0:
            log.warning("%s in evidc_findings.", counted(more, "more finding"))
        if any(finding.pairs for finding in self.findings) and (
            explanation := self.row_keys.explanation()
        ):
            log.warning("%s Set key to name them by their own columns.", explanation)
        for warning in self.outcome.warnings:
            log.warning("%s", _printable(warning))
        if self.outcome.uncovered and summary["learned"]:
            log.info("No gating rule covers %s.", _printable(listed(self.outcome.uncovered)))
        if not failed:
            self._log_changes()
        log.log(logging.ERROR if failed else logging.INFO, "%s", _verdict(summary))

    def _rows(self, finding: Finding) -> Iterable[str]:
        first_pairs: dict[str, Pair] = {}
        for pair in finding.pairs[: 5 * MAX_KEYS]:
            first_pairs.setdefault(self.row_keys.key(pair.row), pair)
        shown = list(first_pairs.values())[:_LOGGED_KEYS]
        for pair in shown:
            line = f"  Row {self._named(pair.row)}"
            yield line + (f" conflicts with row {self._named(pair.other)}" if pair.other else "")
        if shown and (more := finding.blamed_rows - len(shown)) > 0:
            yield f"  and {counted(more, 'more row')}"

    def _named(self, row: dict[str, object]) -> str:
        key, values = self.row_keys.key(row)[:_MAX_KEY_LENGTH], self.row_keys.values(row)
        return f"{key} {values}" if values else key

    def _log_changes(self) -> None:
        changes: Counter[str] = Counter()
        for event in self.outcome.events:
            if event.rule is None:
                log.info("%s", event.description)
            else:
                changes[event.event] += 1
        if changes:
            log.info("Rules: %s.", ", ".join(f"{n:,} {event}" for event, n in changes.items()))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _verdict(summary: Summary) -> str:
    table, status = summary["table"], summary["status"]
    rules = (
        f"{counted(summary['rules'], 'rule')} ({summary['declared_rules']:,} declared, "
        f"{summary['trusted_rules']:,} trusted)"
    )
    if status == "baseline":
        return f"Baseline of {table}: {rules} from {counted(summary['table_rows'], 'row')}."
    late = f" ({summary['late_rows']:,} late or changed)" if summary["late_rows"] else ""
    text = (
        f"The load of {table} {'was accepted' if status == 'accepted' else status}: "
        f"{counted(summary['delta_rows'], 'new row')}{late}, "
        f"{summary['blamed_rows']:,} blamed, {rules}."
    )
    if not summary["learned"]:
        text += " The table is still too small to learn rules from."
    return f"{text} Run key: {summary['run_key']}."


def _printable(line: str) -> str:
    """A value must not start a line of its own in the log."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)
