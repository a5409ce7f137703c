"""What rules ask of the warehouse beyond the table's own rows."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Protocol

import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Rule
from evidc_airflow.errors import UsageError


class Lookups(Protocol):
    """A question that cannot be answered raises, so that the gate does not pass."""

    def foreign_keys(self) -> Sequence[Rule]:
        """The `references` rules that the catalog declares, where the other table can be read."""

    def unmatched(self, rule: Rule, rows: pa.Table) -> Array:
        """For a `references` rule: whether each row has a value that the other table lacks."""

    def age(self, rule: Rule) -> timedelta | None:
        """For a `fresh` rule: the age of the column's newest value. None if it has no value."""


def required(lookups: Lookups | None, rule: Rule) -> Lookups:
    if lookups is None:
        raise UsageError(
            f"The rule {rule} runs in a warehouse, which this source lacks; remove the rule."
        )
    return lookups
