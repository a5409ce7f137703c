"""What a rule remembers of past loads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

MAX_LOADS = 40
FEW_TRIALS = 20

State = Mapping[str, Any]
"""What a check has learned, as JSON: hashes of values and rounded bounds, but no value."""


class Observation(NamedTuple):
    offending: float
    trials: int
    """The rows that could have offended."""
    rows: int
    """The load's size."""
    limit: float | None = None
    """What the load was held to, for charts."""

    @property
    def share(self) -> float:
        return self.offending / max(self.trials, 1)

    @property
    def is_telling(self) -> bool:
        """The share of a handful of rows is mostly luck, unless it was beyond its limit."""
        return self.trials >= FEW_TRIALS or (self.limit is not None and self.share > self.limit)


@dataclass(frozen=True)
class Profile:
    state: State
    loads: tuple[Observation, ...] = ()
    before_accept: Profile | None = None
    """It comes back if the next load shows that the accepted one was an incident."""
    since_incident: int = MAX_LOADS
    """How many loads ago that was. What is accepted again soon is a season, and stays."""

    def with_load(self, load: Observation, state: State, alone: bool = False) -> Profile:
        """Tiny loads are pooled, so that they do not push out what larger ones showed."""
        loads = self.loads
        if loads and not (alone or load.is_telling or loads[-1].is_telling):
            last, loads = loads[-1], loads[:-1]
            load = load._replace(
                limit=None,
                offending=last.offending + load.offending,
                trials=last.trials + load.trials,
            )
        since = min(self.since_incident + 1, MAX_LOADS)
        return Profile(state, (*loads, load)[-MAX_LOADS:], self.before_accept, since)

    def renamed(self, names: Mapping[str, str]) -> Profile:
        state = dict(self.state)
        if "columns" in state:
            state["columns"] = [names.get(column, column) for column in state["columns"]]
        if "cursor" in state:
            state["cursor"] = names.get(state["cursor"], state["cursor"])
        before = self.before_accept and self.before_accept.renamed(names)
        return replace(self, state=state, before_accept=before)

    def to_json(self) -> dict[str, Any]:
        before = self.before_accept and self.before_accept.to_json()
        return {**vars(self), "before_accept": before}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Profile:
        before = stored["before_accept"] and cls.from_json(stored["before_accept"])
        loads = tuple(Observation(*load) for load in stored["loads"])
        return cls(stored["state"], loads, before, stored["since_incident"])
