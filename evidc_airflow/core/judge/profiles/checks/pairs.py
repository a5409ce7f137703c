"""Rules over pairs that nearly all rows obey. Their exceptions are counted in rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles import screening, shares
from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import Observation, Profile, State
from evidc_airflow.core.judge.profiles.values import group_numbers
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import LearnedRule, Predicate, Rule

OUTVOTED = 3
"""The most old rows that one load can outvote. A stale lookup could outnumber any more."""
_MAX_USUAL = 0.15
_MAX_CEILING = 0.6
_FEW_ROWS = 2
_STRICT = 0.03
_LARGE_GROUP, _LOPSIDED = 4, 0.75
_MAX_DISAGREEMENT = 0.5


class RuleParts(NamedTuple):
    same: tuple[str, ...]
    dependent: str | None
    """None for a key."""


def parts_of(rule: Rule) -> RuleParts | None:
    """For a key or a functional dependency."""
    if not rule.predicates or not rule.is_plain:
        return None
    same = tuple(sorted(p.left.column for p in rule.predicates if p.operator == "="))
    rest = [p for p in rule.predicates if p.operator != "="]
    if not rest:
        return RuleParts(same, None)
    return RuleParts(same, rest[0].left.column) if [p.operator for p in rest] == ["!="] else None


class _Pairs(Check):
    kind, margin, names_old_rows = "pairs", 0.15, True

    def is_worth_keeping(self, profile: Profile) -> bool:
        trials = sum(load.trials for load in profile.loads)
        return trials >= 100 and self.usual(profile) <= _MAX_USUAL

    def can_fail(self, profile: Profile) -> bool:
        return shares.ceiling(profile.loads, self.margin) < _MAX_CEILING

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        few = _FEW_ROWS / max(found.trials, _FEW_ROWS)
        return max(super().limit(profile, found, rows, surprise), few)

    def describe(self, rule: Rule) -> str:
        exact = rule.describe()
        return f"{exact.rstrip('.')}, with few exceptions." if rule.predicates else exact

    def fault(self, rule: Rule, share: str) -> str:
        return f"{rule.describe().rstrip('.')}, but {share} of this load breaks that"


class Dependency(_Pairs):
    """A row offends if most rows with its `=` values, old and new, have another value."""

    def propose(self, past: Past) -> Iterator[Rule]:
        for same, dependent in screening.dependencies(past):
            yield Rule([*(Predicate.on(name, "=") for name in same), Predicate.on(dependent, "!=")])

    def matches(self, rule: Rule, state: State) -> list[Match]:
        same, dependent = parts_of(rule) or ((), "")
        return [Match(same, (str(dependent),)), Match((*same, str(dependent)))]

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        of_group, of_value = self.matches(rule, state)
        codes = [load.column(name).codes for name in of_value.same]
        filled = np.all([column >= 0 for column in codes], axis=0)
        old_group, old_own = load.old_rows(of_group), load.old_rows(of_value)
        groups, values = group_numbers(codes[:-1], load.rows), group_numbers(codes, load.rows)
        group = old_group + np.bincount(groups, filled)[groups]
        own = old_own + np.bincount(values, filled)[values]
        old_others = old_group - old_own
        is_settled = (old_others > OUTVOTED) & (old_others > old_own)
        # In a tie the earlier value stands.
        is_later = (old_own < old_others) | (
            (old_own == old_others) & (values != values[_firsts(groups, filled)])
        )
        rows = filled & ((2 * own < group) | ((2 * own == group) & is_later) | is_settled)
        if rows.any() and load.column(of_value.same[-1]).may_have_noise:
            rows &= load.conflicts(rule, True)  # Counts cannot tell noise from a difference.
        wrong = rows & (own <= np.maximum(1 + (group >= 10), 0.08 * group)) & (group - own >= 2)
        trials = int(np.count_nonzero(filled & (group > 1)))
        return Measure.of(rows, trials, load.scattered(wrong, rule.columns))

    def replay(self, rule: Rule, past: Past) -> Profile:
        if self._has_errors(rule, past):
            return super().replay(rule, past)
        return Profile({})

    def _has_errors(self, rule: Rule, past: Past) -> bool:
        """Whether the exceptions are few or are rare texts, and not just a less likely outcome."""
        same, dependent = parts_of(rule) or ((), "")
        groups = group_numbers([past.column(name).codes for name in same], past.rows)
        sizes = np.bincount(groups)
        is_grouped = np.median(sizes[groups]) >= _LARGE_GROUP
        values, found = past.column(str(dependent)), self.measure(rule, {}, past.whole)
        assert found.rows is not None
        # One huge group, such as a default value, can hide that the others do not agree at all.
        disagreement = np.bincount(groups, found.rows)[sizes > 1] / (sizes[sizes > 1] - 1)
        if disagreement.sum() > _MAX_DISAGREEMENT * len(disagreement):
            return False
        present, counts = values.counted
        if is_grouped and values.distinct.family == "text":
            is_rare = values.rows_with(present[counts <= np.clip(values.filled / 50, 3, 30)])
            if np.count_nonzero(found.rows & is_rare) >= 0.4 * found.offending:
                return True
        is_lopsided = counts.max() > _LOPSIDED * values.filled
        return not is_lopsided and found.share <= (_STRICT if is_grouped else _STRICT / 3)


class Repeats(_Pairs):
    """A row offends if an earlier one has the same values."""

    def propose(self, past: Past) -> Iterator[Rule]:
        keys = {past.settings.key, *((name,) for name in screening.identifiers(past))} - {()}
        return (Rule(Predicate.on(name, "=") for name in key) for key in sorted(keys))

    def matches(self, rule: Rule, state: State) -> list[Match]:
        return [Match(rule.columns)]

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        (match,) = self.matches(rule, state)
        codes = [load.column(name).codes for name in match.same]
        counted = self._counted(codes)
        is_first = _firsts(group_numbers(codes, load.rows), counted) == np.arange(load.rows)
        is_old = state.get("with_history", True) & (load.old_rows(match) > 0)
        rows = counted & (~is_first | is_old)
        return self._measure(rows, int(np.count_nonzero(counted)))

    def _counted(self, codes: list[Array]) -> Array:
        return np.asarray(np.all([column >= 0 for column in codes], axis=0))

    def _measure(self, rows: Array, trials: int) -> Measure:
        return Measure.of(rows, trials, rows)

    def replay(self, rule: Rule, past: Past) -> Profile:
        """A sample of one row in ten holds the earlier copy of one repeat in ten."""
        profile = super().replay(rule, past)
        loads = (
            load._replace(offending=min(load.offending * past.scale, load.trials))
            for load in profile.loads
        )
        return replace(profile, loads=tuple(loads))


class Copies(Repeats):
    """Whole rows, in which a NULL is the same as a NULL."""

    margin = 0.2

    def propose(self, past: Past) -> Iterator[Rule]:
        if past.names():
            yield LearnedRule("no_copies")

    def start(self, rule: Rule, past: Past) -> State:
        """A load that is run again gets new serial numbers, so they are left out if rows differ."""
        names = sorted(past.settings.columns)
        others = [name for name in names if not screening.is_serial(past, name)]
        if _repeats(past, others) < 0.05:
            return {"columns": others}
        # Where most rows have been seen before, only copies within a load can stand out.
        return {"columns": names, "with_history": _repeats(past, names) < 0.25}

    def matches(self, rule: Rule, state: State) -> list[Match]:
        return [Match(tuple(state["columns"]))]

    def _counted(self, codes: list[Array]) -> Array:
        return np.ones(len(codes[0]), np.bool_)

    def _measure(self, rows: Array, trials: int) -> Measure:
        return Measure.of(rows, trials)

    def is_worth_keeping(self, profile: Profile) -> bool:
        return self.can_fail(profile)

    def can_fail(self, profile: Profile) -> bool:
        return shares.ceiling(profile.loads, self.margin) < 0.95

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        """Copies by chance grow with the load. The limit does only past a load that came twice."""
        largest = max((load.rows for load in profile.loads), default=rows)
        by_chance = self.usual(profile) * rows / max(largest, 1) if rows > 3 * largest else 0
        return min(super().limit(profile, found, rows, surprise) + by_chance, 1.0)

    def fault(self, rule: Rule, share: str) -> str:
        return f"Copies of other rows make up {share} of this load"


class Conflicts(_Pairs):
    """Any other rule: a row offends if it is blamed, the old rows that were being left out."""

    def propose(self, past: Past) -> Iterator[Rule]:
        for same, leader, follower, against in screening.orders(past):
            orders = [Predicate.on(leader, "<"), Predicate.on(follower, against)]
            yield Rule([*(Predicate.on(name, "=") for name in same), *orders])

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        rows = load.conflicts(rule, state["with_history"])
        filled = np.all([load.column(name).codes >= 0 for name in rule.columns], axis=0)
        found = Measure.of(rows, int(np.count_nonzero(filled)))
        # Many exceptions to an order are its natural scatter, and no errors.
        return found._replace(wrong=rows if state.get("is_strict", True) else None)

    def replay(self, rule: Rule, past: Past) -> Profile:
        # Beyond a sample, the history's wrong rows are unknown, and would get right ones blamed.
        profile = Profile({"with_history": past.scale == 1})
        if self.measure(rule, profile.state, past.loads[-1]).share > _MAX_USUAL:
            return profile
        rows = self.measure(rule, profile.state, past.whole).rows
        assert rows is not None
        sizes = np.diff(past.cuts).tolist()
        counts = np.bincount(past.load_of, rows).tolist()
        loads = (
            Observation(k, n, round(n * past.scale)) for k, n in zip(counts, sizes, strict=True)
        )
        return Profile({**profile.state, "is_strict": bool(rows.mean() <= _STRICT)}, tuple(loads))


def _repeats(past: Past, names: list[str]) -> float:
    """The share of the table's rows that have the same values as an earlier one."""
    groups = group_numbers([past.column(name).codes for name in names], past.rows)
    return float(1 - np.count_nonzero(np.bincount(groups)) / past.rows) * past.scale


def _firsts(groups: Array, counted: Array) -> Array:
    """For each row, the first counted row of its group."""
    firsts, rows = np.zeros(groups.max(initial=0) + 1, np.int64), np.flatnonzero(counted)[::-1]
    firsts[groups[rows]] = rows
    return np.asarray(firsts[groups])
