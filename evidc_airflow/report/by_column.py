"""The order in which a person reviews rules: those that gate first, column by column."""

from collections.abc import Mapping
from typing import Any

from evidc_airflow.core.rules import TIERS, Rule
from evidc_airflow.errors import RuleError


def main_column(text: str) -> str:
    """The column that a rule says most about, such as `city` in `zip -> city`.

    Empty for a rule on the whole load.
    """
    try:
        rule = Rule.parse(text)
    except RuleError:  # the audit tables cut a very long text
        return ""
    dependent = [cell.column for p in rule.predicates if p.operator != "=" for cell in p.cells]
    return dependent[-1] if dependent else next(iter(rule.columns), "")


def is_gating(rule: Mapping[Any, Any]) -> bool:
    """Under the default `fail_on`."""
    return rule["tier"] != "candidate" and not rule["muted"] and rule["severity"] != "warn"


def place(rule: Mapping[Any, Any]) -> tuple[str, int, int, str]:
    """A sort key for a row of `evidc_rules`."""
    column = main_column(rule["rule"]).casefold()
    return column, TIERS.index(rule["tier"]), len(rule["rule"]), rule["rule_id"]
