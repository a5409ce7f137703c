"""A column gets the rule `typed(c)` in the very run that first finds a stray value in it."""

import pyarrow as pa

from evidc_airflow.core.judge.editor import RuleSetEditor
from evidc_airflow.core.judge.profiles import Observation, Profile
from evidc_airflow.core.judge.rule_set import Entry, RuleSet
from evidc_airflow.core.rules import LearnedRule
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import family
from evidc_airflow.core.tables.strays import columns_with_strays


def watch_strays(
    before: RuleSet, editor: RuleSetEditor, schema: pa.Schema, settings: Settings
) -> None:
    """Rows that an earlier run watched had none, or the rule would be there.

    In any other case the rule is proposed with the others, and gets the table's usual share.
    """
    kinds = before.profiled.kinds if before.profiled else settings.learn
    if not (before.rows and "values" in kinds and "values" in settings.learn):
        return
    clean = Profile({}, (Observation(0, before.rows, before.rows),))
    for column in columns_with_strays(schema):
        rule, now = LearnedRule("typed", column), family(schema.field(column).type)
        if rule not in editor.entries and before.families.get(column, now) == now:
            editor.entries[rule] = Entry(rule, "trusted", profile=clean)
            editor.note("discovered", rule)
