"""What is measured in a load: one check for each form of rule that need not hold exactly."""

from evidc_airflow.core.checks.by_key import ByKey
from evidc_airflow.core.checks.categories import Known, KnownForm, Varied
from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric, Segment
from evidc_airflow.core.checks.comparisons import Comparison
from evidc_airflow.core.checks.levels import Level
from evidc_airflow.core.checks.loads import Context, Loads
from evidc_airflow.core.checks.nulls import Nulls, not_null
from evidc_airflow.core.checks.pairs import Conflicts, Copies, Dependency, Repeats, parts_of
from evidc_airflow.core.checks.ranges import InRange
from evidc_airflow.core.checks.references import References
from evidc_airflow.core.checks.related import Related
from evidc_airflow.core.checks.segments import Segments
from evidc_airflow.core.checks.spelling import Spelling
from evidc_airflow.core.checks.table import OldRows, Timely, Volume
from evidc_airflow.core.checks.typed import Typed
from evidc_airflow.core.checks.versions import Versions
from evidc_airflow.core.rules import Freshness, LearnedRule, Reference, Rule

__all__ = [
    "CHECKS",
    "Check",
    "Context",
    "Facts",
    "Loads",
    "Measure",
    "Metric",
    "Segment",
    "check_of",
    "kind_of",
]

CHECKS: dict[str, Check] = {
    "timely": Timely(),
    "old_rows": OldRows(),
    "no_copies": Copies(),
    "typed": Typed(),
    "not_null": Nulls(),
    "references": References(),
    "spelling": Spelling(),
    "varied": Varied(),
    "known": Known(),
    "segments": Segments(),
    "level": Level(),
    "form": KnownForm(),
    "in_range": InRange(),
    "versions": Versions(),
    "comparison": Comparison(),
    "unique": Repeats(),
    "fd": Dependency(),
    "od": Conflicts(),
    "by_key": ByKey(),
    "related": Related(),
    "volume": Volume(),
}
"""By the name of the form. Where several fail, the first says best what is wrong."""


def check_of(rule: Rule) -> Check:
    """For a rule that is measured."""
    if isinstance(rule, LearnedRule):
        return CHECKS[rule.name]
    if isinstance(rule, Reference):
        return CHECKS["references"]
    if rule.is_on_one_row:
        return CHECKS["not_null" if len(rule.columns) == 1 else "comparison"]
    if not rule.is_plain:
        return CHECKS["versions"]
    parts = parts_of(rule)
    return CHECKS["od" if parts is None else "unique" if parts.dependent is None else "fd"]


def kind_of(rule: Rule) -> str:
    """For any rule, declared ones too: the nearest of the kinds that can be learned."""
    if isinstance(rule, Freshness):
        return "table"
    if rule.predicates and rule.is_on_one_row and len(rule.columns) == 1:
        if rule == not_null(rule.columns[0]):
            return "nulls"
        return "ranges" if any(p.is_by_order for p in rule.predicates) else "values"
    return check_of(rule).kind
