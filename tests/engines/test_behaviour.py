"""The gate's behaviour suite, on the SQL engine.

The suite's tests of types run on every database. To keep it quick, the others take turns.
"""

import inspect
from itertools import cycle
from types import FunctionType

import pytest

from tests.conftest import DATABASES
from tests.gate import test_changes, test_delta, test_naming_the_delta
from tests.gate.test_fields import (  # noqa: F401
    nested,
    test_a_declared_rule_names_a_field,
    test_the_usual_fields_are_learned_and_a_clean_load_passes,
)
from tests.gate.test_naming_the_delta import either_ledger, staged  # noqa: F401
from tests.gate.test_types import (  # noqa: F401
    test_an_integer_equals_its_float_in_a_mixed_column,
    test_nan_and_zero_dates_are_null,
    test_ordered_values_keep_their_order_and_stay_apart,
    test_unordered_values_are_compared_exactly,
    typed,
)

CHANGES = [
    test_changes.test_an_added_column_is_learned_and_hides_no_change,
    test_changes.test_a_dropped_column_takes_only_its_own_rules,
    test_changes.test_a_row_changed_while_a_column_goes_is_checked,
    test_changes.test_a_stray_value_that_retypes_a_column_is_still_checked,
    test_changes.test_another_cursor_or_none_skips_no_row_and_repeats_none,
]


def on_one_database(test, preferred):
    marks = getattr(test, "pytestmark", [])
    allowed = next((mark.args for mark in marks if mark.name == "on"), DATABASES)
    copy = FunctionType(test.__code__, test.__globals__, test.__name__)
    copy.pytestmark = [mark for mark in marks if mark.name != "on"]
    return pytest.mark.on(preferred if preferred in allowed else allowed[0])(copy)


def collected(module):
    members = inspect.getmembers(module, inspect.isfunction)
    return [test for name, test in members if name.startswith("test_")]


_tests = [*collected(test_delta), *collected(test_naming_the_delta), *CHANGES]
globals().update(
    {test.__name__: on_one_database(test, turn) for test, turn in zip(_tests, cycle(DATABASES))}
)
