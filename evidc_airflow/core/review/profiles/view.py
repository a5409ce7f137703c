"""One load as a check sees it, be it a new load or a slice of the history."""

from collections.abc import Callable
from dataclasses import dataclass

from evidc_airflow.core.jit import Array
from evidc_airflow.core.review.matches import Match
from evidc_airflow.core.review.profiles.values import Values
from evidc_airflow.core.rules import Rule


@dataclass(frozen=True)
class LoadView:
    rows: int
    column: Callable[[str], Values]
    old_rows: Callable[[Match], Array]
    """For each row, how many earlier rows match it."""
    conflicts: Callable[[Rule, bool], Array]
    """Whether each row is to blame for a conflict: within the load, or also with earlier rows."""
    strays: Callable[[str], Array]
    """Whether each row has a value of another type in the column, which reads as NULL."""
    scale: float = 1.0
    """How many rows of the table each of these stands for."""
