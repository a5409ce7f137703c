"""One column against another: which is larger, and whether they go together at all."""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import are_close
from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past, explained
from evidc_airflow.core.judge.profiles.profile import Profile, State
from evidc_airflow.core.judge.profiles.shares import percent
from evidc_airflow.core.judge.profiles.values import Values
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import Cell, LearnedRule, Predicate, Rule
from evidc_airflow.core.tables import is_ordered

_SCREENED_ROWS = 1000
_NEIGHBOURS = 40
"""In a wide table, a column is tried only against so many on either side."""
_CLASSES = 4
_MIN_RELATION, _MIN_EVIDENCE = 0.06, 12


class Comparison(Check):
    """`not(t.a > t.b)`."""

    kind, margin, names_rare_rows = "comparisons", 0.45, True
    families = ("number", "moment", "time", "interval")

    def propose(self, past: Past) -> Iterator[Rule]:
        rows = np.linspace(0, past.rows - 1, min(past.rows, _SCREENED_ROWS)).astype(int)
        others, found = np.random.default_rng(0).permutation(len(rows)), []
        for family in self.families:
            names = [name for name in past.names(family) if len(past.column(name).distinct) > 10]
            numbers = np.array([past.column(name)[rows].numbers for name in names])
            known = ~np.isnan(numbers)
            for place, name in enumerate(names):
                filled = np.maximum((known & known[place]).sum(axis=1), 1)
                above = (numbers[place] > numbers).sum(axis=1) / filled
                # Where the two ranges hardly overlap, the order says nothing that they do not.
                by_chance = (numbers[place][others] > numbers).sum(axis=1) / filled
                by_chance[(above > 0.01) | (filled < 50) | (np.arange(len(names)) == place)] = 0
                for other in np.argsort(-by_chance, kind="stable")[:2].tolist():
                    if by_chance[other] >= 0.15:
                        found.append((name, names[other]))
        return (Rule([Predicate.of(Cell("t", a), ">", Cell("t", b))]) for a, b in found)

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        lower, higher = (load.column(cell.column).numbers for cell in rule.predicates[0].cells)
        trials = int(np.count_nonzero(~(np.isnan(lower) | np.isnan(higher))))
        if (rows := lower < higher).any():
            rows &= ~are_close(lower, higher)
        return Measure.of(rows, trials)

    def describe(self, rule: Rule) -> str:
        lower, higher = (cell.column for cell in rule.predicates[0].cells)
        return f"{higher} is seldom if ever above {lower}."

    def fault(self, rule: Rule, share: str) -> str:
        lower, higher = (cell.column for cell in rule.predicates[0].cells)
        return f"`{higher}` is above `{lower}` in {share} of this load"


class Related(Check):
    """A column that has come loose from its rows. Its share is the variation left unexplained."""

    kind, margin = "comparisons", 0.0

    def propose(self, past: Past) -> Iterator[Rule]:
        names = [name for name in past.settings.columns if len(past.column(name).distinct) > 1]
        load, best = past.loads[-1], dict.fromkeys(names, (_MIN_RELATION, ("", "")))
        rows = slice(None, None, load.rows // _SCREENED_ROWS + 1)
        classes = {name: _classes(load.column(name)[rows]) for name in names}
        for (i, first), (j, second) in combinations(enumerate(names), 2):
            if j - i <= _NEIGHBOURS:
                strength = _strength(classes[first], classes[second])
                for name in (first, second):
                    best[name] = max(
                        best[name], (strength, (min(first, second), max(first, second)))
                    )
        pairs = sorted({pair for _, pair in best.values() if pair[0]})
        return (LearnedRule("related", *pair) for pair in pairs)

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        rows = slice(None, None, load.rows // (2 * _SCREENED_ROWS) + 1)
        first, second = (_classes(load.column(name)[rows]) for name in rule.columns)
        # Rows that have a column's commonest value show little, and so do those with no partner.
        sizes = [np.sort(np.bincount(codes + 1))[:-1] for codes in (first, second)]
        trials = min(int(size[size > 1].sum()) for size in sizes)
        return Measure((1 - max(_strength(first, second), 0)) * trials, trials)

    def can_fail(self, profile: Profile) -> bool:
        loads = profile.loads
        return (
            len(loads) > 3
            and self.limit(profile, Measure(0, max(x.trials for x in loads)), 0, 0) < 1
        )

    def usual(self, profile: Profile) -> float:
        telling = [load.share for load in profile.loads if load.trials >= _MIN_EVIDENCE]
        return max(telling, default=1.0)

    def limit(self, profile: Profile, found: Measure, rows: int, surprise: float) -> float:
        weakest = 1 - self.usual(profile)
        # Columns can go together over a day and not over a month, or the other way round.
        sizes = [load.rows for load in profile.loads] or [rows]
        is_unlike = rows > 0 and not np.median(sizes) / 3 <= rows <= 3 * max(sizes)
        if is_unlike or weakest < _MIN_RELATION or min(weakest, 0.3) * found.trials < _MIN_EVIDENCE:
            return 1.0
        return 1 - weakest / 5

    def sentence(self, rule: Rule, profile: Profile, found: Measure) -> str:
        first, second = rule.columns
        return (
            f"`{first}` and `{second}` explain {percent(round(1 - found.share, 3))} of each "
            f"other's variation in this load; usually over {percent(1 - self.usual(profile))}."
        )


def _classes(values: Values) -> Array:
    """A column's codes, or for many ordered values their quartile in the load."""
    present, counts = values.counted
    if len(present) <= 2 * _CLASSES or not is_ordered(values.distinct.array.type):
        classes = np.arange(len(present))
    else:
        classes = (np.cumsum(counts) - (counts + 1) // 2) * _CLASSES // values.filled
    return np.where(
        values.codes < 0, -1, np.append(classes, 0)[np.searchsorted(present, values.codes)]
    )


def _strength(first: Array, second: Array) -> float:
    return max(explained(cause, effect) for cause, effect in permutations((first, second)))
