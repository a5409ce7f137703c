"""Since the last commit, which rows came, changed or went. The same for every engine.

The `ledger` holds sums of the checked rows' hashes. A `summariser` computes the same sums of the
table as it stands, on the `worker` or in the `warehouse`, and the `reconciler` compares the two.
"""

from __future__ import annotations

from dataclasses import dataclass

from evidc_airflow.core.settings import Settings


@dataclass(frozen=True)
class Counts:
    table_rows: int
    delta_rows: int
    late_rows: int
    """The part of the delta that the cursor, the filter or the staging table did not name."""

    @classmethod
    def of(
        cls, settings: Settings, table_rows: int, named: int | None, new: int, late: int
    ) -> Counts:
        """Rows that the user named count even if they were checked before."""
        if named is None:
            return cls(table_rows, new, 0)
        is_by_user = settings.where or settings.staging_table
        return cls(table_rows, named + late if is_by_user else new, late)
