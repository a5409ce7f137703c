"""What a review may know beyond the table's own rows."""

from collections.abc import Callable
from dataclasses import dataclass

from evidc_airflow.core.checks.lookups import Lookups
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.outcome import Row


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    named_rows: Callable[[], int] | None = None
    """Counts the load as the user named it, with any rows that were checked before."""
    lookups: Lookups | None = None
    name_row: Callable[[Row], str] | None = None
    """A row's key, as findings give it."""
    failed_rows: Array | None = None
    """`Outcome.unbounded_rows` of the run that opened the current incident."""
