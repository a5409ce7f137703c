"""One load as a check sees it, be it a new load or a slice of the history."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles.values import Values
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule

_MAX_COLUMNS = 50


@dataclass(frozen=True)
class LoadView:
    rows: int
    names: Sequence[str]
    """The columns that rules are learned on."""
    column: Callable[[str], Values]
    old_rows: Callable[[Match], Array]
    """For each row, how many earlier rows match it."""
    conflicts: Callable[[Rule, bool], Array]
    """Whether each row is to blame for a conflict: within the load, or also with earlier rows."""
    strays: Callable[[str], Array]
    """Whether each row has a value of another type in the column, which reads as NULL."""
    scale: float = 1.0
    """How many rows of the table each of these stands for."""

    def scattered(self, rows: Array, own: Collection[str]) -> Array:
        """Those of the rows that no other column sets apart.

        Errors strike anywhere. If half the rows with some value are odd, they are of another kind.
        """
        if np.count_nonzero(rows) < 2:
            return rows
        places, scattered = np.flatnonzero(rows), rows.copy()
        for name in [name for name in self.names if name not in own][:_MAX_COLUMNS]:
            codes = self.column(name).codes + 1
            sizes, odd = (
                np.bincount(codes)[codes[places]],
                np.bincount(codes[places])[codes[places]],
            )
            is_kind = (odd > 1) & (2 * odd >= sizes) & (4 * sizes < self.rows)
            scattered[places[is_kind]] = False
        return scattered
