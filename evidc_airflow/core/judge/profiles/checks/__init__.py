"""One check for each form of learned rule."""

from evidc_airflow.core.judge.profiles.checks.categories import Known, KnownForm, Varied
from evidc_airflow.core.judge.profiles.checks.check import Check
from evidc_airflow.core.judge.profiles.checks.comparisons import Comparison, Related
from evidc_airflow.core.judge.profiles.checks.nulls import Nulls, not_null
from evidc_airflow.core.judge.profiles.checks.pairs import (
    Conflicts,
    Copies,
    Dependency,
    Repeats,
    parts_of,
)
from evidc_airflow.core.judge.profiles.checks.ranges import InRange
from evidc_airflow.core.judge.profiles.checks.spelling import Spelling
from evidc_airflow.core.judge.profiles.checks.typed import Typed
from evidc_airflow.core.judge.profiles.checks.volume import Volume
from evidc_airflow.core.rules import LearnedRule, Rule

CHECKS: dict[str, Check] = {
    "no_copies": Copies(),
    "typed": Typed(),
    "not_null": Nulls(),
    "spelling": Spelling(),
    "varied": Varied(),
    "known": Known(),
    "form": KnownForm(),
    "in_range": InRange(),
    "comparison": Comparison(),
    "unique": Repeats(),
    "fd": Dependency(),
    "od": Conflicts(),
    "related": Related(),
    "volume": Volume(),
}
"""By the name of the form. Where several fail, the first says best what is wrong."""


def check_of(rule: Rule) -> Check:
    """For a rule that has a profile."""
    if isinstance(rule, LearnedRule):
        return CHECKS[rule.name]
    if rule.is_on_one_row:
        return CHECKS["not_null" if len(rule.columns) == 1 else "comparison"]
    parts = parts_of(rule)
    return CHECKS["od" if parts is None else "unique" if parts.dependent is None else "fd"]


def kind_of(rule: Rule) -> str:
    """For any rule, declared ones too: the nearest of the kinds that can be learned."""
    if rule.predicates and rule.is_on_one_row and len(rule.columns) == 1:
        if rule == not_null(rule.columns[0]):
            return "nulls"
        return "ranges" if any(p.is_by_order for p in rule.predicates) else "values"
    return check_of(rule).kind
