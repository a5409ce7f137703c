"""One rule's measure of one load, against its limit."""

from dataclasses import dataclass, replace

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles.checks import check_of
from evidc_airflow.core.judge.profiles.checks.check import Measure
from evidc_airflow.core.judge.profiles.profile import MAX_LOADS, Observation, Profile
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import Rule


@dataclass(frozen=True)
class Reading:
    rule: Rule
    profile: Profile
    """The one that the load was held to."""
    found: Measure
    limit: float
    is_beyond: bool

    @classmethod
    def of(cls, rule: Rule, profile: Profile, load: LoadView, surprise: float) -> "Reading":
        """After an accept, a load that is as they used to be shows that it was an incident."""
        if profile.before_accept:
            former = cls.of(rule, replace(profile.before_accept, since_incident=0), load, surprise)
            if not former.is_beyond and former._could_fail:
                return former
        check = check_of(rule)
        found = check.measure(rule, profile.state, load)
        limit = check.limit(profile, found, load.rows, surprise)
        is_beyond = check.is_telling(profile, found) and check.is_beyond(profile, found, limit)
        return cls(rule, profile, found, limit, is_beyond)

    @property
    def sentence(self) -> str:
        return check_of(self.rule).sentence(self.rule, self.profile, self.found)

    @property
    def offending_rows(self) -> Array:
        return _places(self.found.rows)

    @property
    def wrong_rows(self) -> Array:
        """Those to name even if the load passes."""
        check = check_of(self.rule)
        is_first = check.names_rare_rows and self.found.offending and not check.usual(self.profile)
        return _places(self.found.rows if is_first else self.found.wrong)

    def next_profile(self, load: LoadView) -> Profile:
        """The profile once the load is let in."""
        check, profile, found = check_of(self.rule), self.profile, self.found
        state = check.learn(self.rule, profile.state, load, accepted=self.is_beyond)
        if not check.is_telling(profile, found):
            return replace(profile, state=state)
        if self.is_beyond and check.needs_warm_up:  # What it has just learned is not new again.
            found = check.measure(self.rule, state, load)
        seen = Observation(round(found.offending, 3), found.trials, load.rows, _short(self.limit))
        after = profile.with_load(seen, state, alone=self.is_beyond or check.kind == "volume")
        if self.is_beyond:
            recurs = profile.since_incident < MAX_LOADS and check.kind != "pairs"
            return replace(
                after, before_accept=None if recurs else profile.before_accept or profile
            )
        is_small = 2 * load.rows < profile.loads[-1].rows if profile.loads else False
        return after if is_small and not self._could_fail else replace(after, before_accept=None)

    @property
    def _could_fail(self) -> bool:
        return self.limit != 1 and check_of(self.rule).is_telling(self.profile, self.found)


def usual_limit(rule: Rule, profile: Profile, surprise: float) -> float:
    """The limit for a load like the middle one of the past."""
    load = sorted(profile.loads, key=lambda load: load.rows)[len(profile.loads) // 2]
    return check_of(rule).limit(profile, Measure(load.offending, load.trials), load.rows, surprise)


def _places(rows: Array | None) -> Array:
    return np.empty(0, np.int64) if rows is None else np.flatnonzero(rows)


def _short(number: float) -> float:
    return float(f"{number:.4g}")
