"""The geometry of the history chart: one column for each run, in two panels."""

from collections.abc import Sequence
from dataclasses import dataclass

from evidc_airflow.report.reader import Row


@dataclass(frozen=True)
class Bar:
    """Positions are shares of the chart's width; heights are shares of their panel's."""

    run: Row
    left: float
    new_rows: float
    blamed_rows: float
    off_scale: bool


@dataclass(frozen=True)
class Chart:
    columns: list[Bar]
    column_width: float
    most_new_rows: int
    most_blamed_rows: int


def draw(runs: Sequence[Row]) -> Chart:
    # A baseline reads the whole table, and would flatten every load beside it.
    loads = [run.delta_rows for run in runs if run.status != "baseline"]
    most_new = max(loads, default=0) or max(run.delta_rows for run in runs)
    most_blamed = max(run.blamed_rows for run in runs)
    width = 1 / len(runs)
    columns = [
        Bar(
            run,
            left=place * width,
            new_rows=min(run.delta_rows / (most_new or 1), 1),
            blamed_rows=run.blamed_rows / (most_blamed or 1),
            off_scale=run.delta_rows > most_new,
        )
        for place, run in enumerate(runs)
    ]
    return Chart(columns, width, most_new, most_blamed)
