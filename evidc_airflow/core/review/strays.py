"""A column gets the rule `typed(c)` in the very run that first finds a stray value in it."""

import pyarrow as pa

from evidc_airflow.core.review.editor import RuleSetEditor
from evidc_airflow.core.review.profiles import Observation, Profile
from evidc_airflow.core.review.rule_set import Entry, RuleSet
from evidc_airflow.core.rules import ProfileRule
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables.strays import columns_with_strays


def watch_strays(
    before: RuleSet, editor: RuleSetEditor, schema: pa.Schema, settings: Settings
) -> None:
    """Rows that an earlier run counted had none, or the rule would be there."""
    if not before.rows or "values" not in settings.learn:
        return
    clean = Profile({}, (Observation(0, before.rows, before.rows),))
    for column in columns_with_strays(schema):
        rule = ProfileRule("typed", column)
        if rule not in editor.entries:
            editor.entries[rule] = Entry(rule, "trusted", profile=clean)
            editor.note("discovered", rule)
