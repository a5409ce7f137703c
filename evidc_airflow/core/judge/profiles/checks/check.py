"""What every form of learned rule provides."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles import shares
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import Observation, Profile, State
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule

MAX_CEILING = 0.995


class Measure(NamedTuple):
    offending: float
    trials: int
    rows: Array | None = None
    """Whether each row offends. None if the rule is about the load as a whole."""
    wrong: Array | None = None
    """The offending rows that are most likely errors, which even a passing run names."""
    values: int | None = None
    """How many different values the offending rows have, where that is what makes them offend."""
    is_certain: bool = False
    """Whether something is wrong however few rows show it."""

    @classmethod
    def of(
        cls, rows: Array, trials: int, wrong: Array | None = None, values: int | None = None
    ) -> "Measure":
        return cls(int(np.count_nonzero(rows)), trials, rows, wrong, values)

    @property
    def share(self) -> float:
        return self.offending / max(self.trials, 1)


class Check:
    kind: ClassVar[str]
    margin: ClassVar[float]
    """How far a share may always move, as an angle: from 0, 0.2 is 1% and 0.45 is 5%."""
    first_surprise: ClassVar[float | None] = None
    """The lower odds that suffice if no row ever offended, and to offend is evidence in itself."""
    needs_warm_up: ClassVar[bool] = False
    """Whether the first loads offend only because nothing is known yet."""
    names_rare_rows: ClassVar[bool] = False
    """Whether a row is wrong if no row ever offended before."""
    names_old_rows: ClassVar[bool] = False
    """Whether a baseline reports the wrong rows that it finds."""
    families: ClassVar[tuple[str, ...]] = ()
    """The types that it can measure, if not all."""

    def propose(self, past: Past) -> Iterator[Rule]:
        raise NotImplementedError

    def start(self, rule: Rule, past: Past) -> State:
        return {}

    def matches(self, rule: Rule, state: State) -> list[Match]:
        """What `measure` will ask of the history, so that one pass can serve all rules."""
        return []

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        raise NotImplementedError

    def learn(self, rule: Rule, state: State, load: LoadView, accepted: bool) -> State:
        return state

    def describe(self, rule: Rule) -> str:
        return rule.describe()

    def fault(self, rule: Rule, share: str) -> str:
        """What a load has done, to be followed by what is usual."""
        raise NotImplementedError

    def replay(self, rule: Rule, past: Past) -> Profile:
        profile, warm_up = Profile(self.start(rule, past)), len(past.loads) // 4
        for number, load in enumerate(past.loads):
            state = profile.state
            learned = self.learn(rule, state, load, accepted=False)
            found = (
                None if self.needs_warm_up and number < warm_up else self.measure(rule, state, load)
            )
            if found and found.trials:
                seen = Observation(found.offending, found.trials, round(load.rows * load.scale))
                profile = profile.with_load(seen, learned)
            else:
                profile = Profile(learned, profile.loads)
        return profile

    def is_worth_keeping(self, profile: Profile) -> bool:
        return self.can_fail(profile)

    def can_fail(self, profile: Profile) -> bool:
        return shares.ceiling(profile.loads, self.margin) < MAX_CEILING

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        if found.is_certain:
            return 0.0
        trials: float = found.trials
        if self.first_surprise and not self.usual(profile):
            surprise = self.first_surprise
        if found.values:  # A few rows with one value may be one event, such as one order.
            trials = min(trials, max(2 * found.values, trials / 5))
        if profile.loads and 2 * rows < np.median([load.rows for load in profile.loads]):
            trials /= profile.state.get("burst", 1)  # Past loads were too large to show bursts.
        return shares.limit(shares.ceiling(profile.loads, self.margin), trials, surprise)

    def is_telling(self, profile: Profile, found: Measure) -> bool:
        return found.trials > 0

    def is_beyond(self, profile: Profile, found: Measure, limit: float) -> bool:
        return found.share > limit

    def usual(self, profile: Profile) -> float:
        return shares.usual(profile.loads)

    def sentence(self, rule: Rule, profile: Profile, found: Measure) -> str:
        usual = self.usual(profile)
        before = (
            f"usually under {shares.percent(shares.rounded_up(usual))}" if usual else "usually none"
        )
        return f"{self.fault(rule, shares.percent(found.share))}; {before}."
