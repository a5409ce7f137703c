"""What a monitor knows of its table's past loads and runs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.judge.series import Series, SeriesKey

_SERIES = ("of_rows", "of_volumes", "of_runs")


class Proposed(NamedTuple):
    """When measured rules were last proposed, and under which settings."""

    rows: int
    kinds: tuple[str, ...]
    segment_by: tuple[str, ...] | None
    empty: tuple[str, ...]
    """The columns that had too few values to learn from."""


@dataclass(frozen=True)
class Memory:
    timeline: Timeline | None = None
    of_rows: Series = field(default_factory=Series)
    of_volumes: Series = field(default_factory=Series)
    of_runs: Series = field(default_factory=Series)
    proposed: Proposed | None = None
    runs: int = 0
    """Those after the baseline that let new rows in."""

    @property
    def series(self) -> tuple[Series, ...]:
        return self.of_rows, self.of_volumes, self.of_runs

    def only(self, rule_ids: Collection[str], columns: Collection[str]) -> Memory:
        """Without the numbers of other rules, or of segments of other columns."""

        def kept(key: SeriesKey) -> SeriesKey | None:
            stays = key.rule_id in rule_ids and (not key.segment or key.segment[0] in columns)
            return key if stays else None

        changed: dict[str, Any] = {name: getattr(self, name).rekeyed(kept) for name in _SERIES}
        return replace(self, **changed)

    def renamed(self, rule_ids: Mapping[str, str], columns: Mapping[str, str]) -> Memory:
        def renamed(key: SeriesKey) -> SeriesKey:
            old = key.segment
            segment = old and (columns.get(old[0], old[0]), old[1])
            return SeriesKey(rule_ids.get(key.rule_id, key.rule_id), key.metric, segment)

        changed: dict[str, Any] = {name: getattr(self, name).rekeyed(renamed) for name in _SERIES}
        return replace(self, timeline=self.timeline and self.timeline.renamed(columns), **changed)
