"""A column that has come loose from its rows, so that it no longer goes with another.

Two measures are tried for each pair: the correlation of their ranks or common values, which sees a
weak tie, and how alike one is in rows that are neighbours in the other, which sees any shape.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tuning import LEAST_LOADS, LIKE_SIZE, MIN_RELATION

_ROWS_PER_LOAD, _SCREENED_LOADS, _SCREENED_ROWS = 2000, 12, 1000
_NEIGHBOURS = 30
"""In a wide table, a column is tried only against so many on either side."""
_COMMON_VALUES = 3
_RANK, _IS_NULL = -1, -2
"""Traits of a column, beside having the value with some hash."""

RELATION = Metric(
    "relation",
    "{0} and {1} {seen} go together as they usually do",
    "plain",
    "down",
    is_make_up=True,
)


class _Tie(NamedTuple):
    strength: float
    """In a weak load, in units of its noise."""
    columns: tuple[str, str]
    traits: tuple[int, int] | None
    """None for neighbours."""
    sign: int = 1


class _Draw:
    """At most so many rows of each load, in an order that says nothing."""

    def __init__(self, loads: Loads, parts: list[slice], size: int) -> None:
        random = np.random.default_rng(0)
        drawn = [part.start + random.permutation(part.stop - part.start)[:size] for part in parts]
        self.loads, self.rows = loads, np.concatenate(drawn)
        self.sizes = np.array([len(rows) for rows in drawn])
        self.load_of = np.repeat(np.arange(len(drawn)), self.sizes)

    def codes(self, name: str) -> Array:
        return self.loads.column(name).codes[self.rows].astype(np.int64)

    def means(self, numbers: Array) -> Array:
        """For each row, the mean of its load."""
        return np.asarray((np.bincount(self.load_of, numbers) / self.sizes)[self.load_of])

    def ranks(self, name: str) -> Array:
        """Within each load, from 0 to 1."""
        codes = self.codes(name) + 1
        _, places, counts = np.unique(self.load_of << 32 | codes, False, True, True)
        middle = (np.cumsum(counts) - counts / 2)[places]
        starts = np.cumsum(self.sizes) - self.sizes
        return np.asarray((middle - starts[self.load_of]) / self.sizes[self.load_of])

    def trait(self, name: str, trait: int) -> Array:
        """With mean 0 and variance 1 in each load. NaN in a load where it does not vary."""
        values = self.loads.column(name)
        if trait == _RANK:
            numbers = self.ranks(name)
        elif trait == _IS_NULL or not values.filled:
            numbers = self.codes(name) < 0
        else:
            numbers = values.rows_with(values.distinct.hashes == trait)[self.rows]
        centred = numbers - self.means(numbers)
        spread = np.sqrt(self.means(centred**2))
        return np.asarray(centred / np.where(spread > 1e-9, spread, np.nan))

    def traits(self, name: str) -> list[int]:
        values = self.loads.column(name)
        present, counts = values.counted
        common = present[np.argsort(-counts, kind="stable")[:_COMMON_VALUES]]
        is_varied = self.loads.is_ordered(name) and len(present) > _COMMON_VALUES
        found = [_RANK] if is_varied else values.distinct.hashes[common].tolist()
        return found + [_IS_NULL] * (values.filled < self.loads.rows)

    def neighbours(self, name: str) -> Array:
        """For each row, the next of its load in the column's order. The last has the first."""
        values, codes = self.loads.column(name), self.codes(name)
        if not self.loads.is_ordered(name) and values.filled:  # Codes follow the order of reading.
            codes = np.append(values.distinct.hashes, 0).astype(np.int64)[codes]
        order = np.argsort(self.load_of << 33 | codes + 1, kind="stable")
        following, ends = np.roll(order, -1), np.cumsum(self.sizes)
        following[ends - 1] = order[ends - self.sizes]
        neighbours = np.empty_like(order)
        neighbours[order] = following
        return neighbours

    def distances(self, name: str) -> "_Distances":
        is_ordered = self.loads.is_ordered(name)
        ranks = self.ranks(name)
        groups = np.unique(self.load_of + ranks / 2, return_inverse=True)[1]
        if is_ordered:  # The mean distance of two ranks follows from their variance.
            by_chance = 4 * self.means((ranks - 0.5) ** 2)
        else:
            by_chance = 1 - self.means(np.bincount(groups)[groups] / self.sizes[self.load_of])
        sizes = self.sizes[self.load_of]
        by_chance = by_chance * sizes / np.maximum(sizes - 1, 1)
        return _Distances(ranks, is_ordered, np.where(by_chance > 1e-9, by_chance, np.nan))


class _Distances(NamedTuple):
    ranks: Array
    is_ordered: bool
    by_chance: Array

    def likeness(self, neighbours: Array) -> Array:
        """For each row: 1 if its neighbour has the same value, and 0 on average by chance."""
        apart = abs(self.ranks - self.ranks[neighbours])
        return np.asarray(1 - (apart if self.is_ordered else apart > 0) / self.by_chance)


class Related(Check):
    kind, metrics, is_one_for_each_column = "comparisons", (RELATION,), True

    def propose(self, past: Loads) -> Iterator[Rule]:
        return (LearnedRule("related", *pair) for pair in sorted(_best_ties(past)))

    def start(self, rule: Rule, past: Loads) -> Facts:
        tie = _best_ties(past).get(rule.columns) or _Tie(
            0, (rule.columns[0], rule.columns[1]), None
        )
        rows = float(np.median(past.sizes)) * past.scale
        traits = tie.traits and list(tie.traits)
        return {"columns": list(tie.columns), "traits": traits, "sign": tie.sign, "rows": rows}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        draw, (first, second) = _Draw(loads, loads.slices, _ROWS_PER_LOAD), facts["columns"]
        if traits := facts["traits"]:
            found = facts["sign"] * draw.trait(first, traits[0]) * draw.trait(second, traits[1])
        else:
            found = draw.distances(second).likeness(draw.neighbours(first))
        # Columns can go together over a day and not over a month.
        found[draw.sizes[draw.load_of] * loads.scale > LIKE_SIZE * facts["rows"]] = np.nan
        numbers, counted = np.zeros(loads.rows), np.zeros(loads.rows, np.bool_)
        numbers[draw.rows], counted[draw.rows] = np.nan_to_num(found), ~np.isnan(found)
        yield Measure(RELATION, numbers, counted)


def _best_ties(past: Loads) -> dict[tuple[str, ...], _Tie]:
    """For each column its strongest tie, by the pair's names in order."""
    if "ties" not in past.screened:
        best: dict[str, _Tie] = {}
        for tie in sorted(_ties(past), key=lambda tie: (-tie.strength, tie.columns)):
            for name in tie.columns:
                best.setdefault(name, tie)
        weakest_first = sorted(best.values(), key=lambda tie: tie.strength)
        past.screened["ties"] = {tuple(sorted(tie.columns)): tie for tie in weakest_first}
    return dict(past.screened["ties"])


def _ties(past: Loads) -> Iterator[_Tie]:
    names = [name for name in past.settings.columns if len(past.column(name).distinct) > 1]
    parts = [p for p in past.slices if 2 * (p.stop - p.start) >= np.median(past.sizes)]
    if len(names) < 2:
        return
    draw = _Draw(past, parts[-_SCREENED_LOADS:], _SCREENED_ROWS)
    starts = np.cumsum(draw.sizes) - draw.sizes

    def strengths(numbers: Array) -> tuple[Array, Array]:
        """Of each line of numbers, if it is taken as it is and if it is negated."""
        # The loads from before both columns were in use say nothing.
        is_used = np.logical_or.accumulate(~np.isnan(numbers[:, starts]), axis=1)
        is_used[:, -LEAST_LOADS:] = True
        numbers = np.nan_to_num(numbers, copy=False)
        means = np.where(is_used, np.add.reduceat(numbers, starts, axis=1) / draw.sizes, np.nan)
        squares = (numbers**2).sum(axis=1) / (is_used @ draw.sizes)
        noise = np.sqrt(np.maximum(squares, 1e-9) / draw.sizes.mean())
        middle = np.ma.median(np.ma.masked_invalid(means), axis=1).data
        noise = np.maximum(noise, np.nanstd(means, axis=1))
        return middle / noise, -middle / noise

    traits = [(name, trait) for name in names for trait in draw.traits(name)]
    table = np.array([draw.trait(*each) for each in traits], np.float32)
    owner = np.array([names.index(name) for name, _ in traits])
    for line, (name, trait) in enumerate(traits):
        near = np.flatnonzero((owner > owner[line]) & (owner <= owner[line] + _NEIGHBOURS))
        for sign, found in zip((1, -1), strengths(table[near] * table[line]), strict=True):
            for place in np.flatnonzero(found >= MIN_RELATION).tolist():
                other, its = traits[near[place]]
                yield _Tie(float(found[place]), (name, other), (trait, its), sign)
    distances = [draw.distances(name) for name in names]
    for line, name in enumerate(names):
        others = [n for n in range(len(names)) if 0 < abs(n - line) <= _NEIGHBOURS]
        neighbours = draw.neighbours(name)
        found, _ = strengths(np.array([distances[n].likeness(neighbours) for n in others]))
        for place in np.flatnonzero(found >= MIN_RELATION).tolist():
            yield _Tie(float(found[place]), (name, names[others[place]]), None)
