"""Known values spelt in another way: by case, spacing or punctuation, or with a typo."""

from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.checks.categories import MAX_VALUES, has_few_values
from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import Values, packed, places_in, unpacked
from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import LearnedRule, Rule
from evidc_airflow.core.tuning import ACCIDENT_ROWS, ESTABLISHED, FEW_LOADS, LETTERS_PER_SLIP, MOST

_MAX_COMPARED = 200

RESPELT = Metric("respelt", "{0} has a known value spelt in another way in {seen} of the rows")
MISSPELT = Metric("misspelt", "{0} has a known value with a typo in {seen} of the rows")
VARIANT = Metric("variant", "{0} is spelt in two ways in {seen} of the rows", names_first=True)


class _Vocabulary:
    """By hash: each value, the same without case and punctuation, and its rows and loads."""

    def __init__(self, facts: Facts) -> None:
        self.hashes, self.folded, self.counts, self.loads = (
            unpacked(facts.get(part, "")) for part in ("hashes", "folded", "counts", "loads")
        )

    def facts(self) -> Facts:
        return {name: packed(part) for name, part in vars(self).items()}

    def times_seen(self, values: Values) -> Array:
        """For each value that is present."""
        places = places_in(self.hashes, values.distinct.hashes[values.counted[0]])
        return np.asarray(np.append(self.counts, 0)[places])

    def has_twin(self, values: Values) -> Array:
        """For each of them, whether it is a known one but for case, spaces or punctuation."""
        own, before = values.distinct.folded[values.counted[0]], self.times_seen(values)
        has_any = np.isin(own, self.folded)
        has_established = np.isin(own, self.folded[self.counts >= ESTABLISHED])
        return np.asarray(np.where(before == 0, has_any, has_established & (before < ESTABLISHED)))

    def is_regular(self, folded: Array) -> Array:
        return np.isin(folded, self.folded[self.loads >= FEW_LOADS])

    def add(self, values: Values, weight: int = 1) -> None:
        present, counts = values.counted
        if not len(present):
            return
        places = places_in(self.hashes, values.distinct.hashes[present])
        if (np.append(self.loads, 0)[places] >= FEW_LOADS).all():
            return
        hashes, first, place = np.unique(
            np.append(self.hashes, values.distinct.hashes[present]), True, True
        )
        folded = np.append(self.folded, values.distinct.folded[present])[first]
        seen = np.minimum(np.bincount(place, np.append(self.counts, weight * counts)), ESTABLISHED)
        loads = np.minimum(np.bincount(place, np.append(self.loads, counts > 0)), FEW_LOADS)
        kept = np.sort(np.argsort(-seen, kind="stable")[:MAX_VALUES])
        self.hashes, self.folded = hashes[kept], folded[kept]
        self.counts, self.loads = seen[kept], loads[kept]


class Spelling(Check):
    kind, needs_warm_up, families = "values", True, ("text",)
    metrics = RESPELT, MISSPELT, VARIANT

    def propose(self, past: Loads) -> Iterator[Rule]:
        names = (name for name in past.names("text") if has_few_values(past, name))
        return (LearnedRule("spelling", name) for name in names)

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        known, column = _Vocabulary(facts), loads.column(rule.columns[0])
        respelt, typos, variants, is_telling, is_harmless = np.zeros((5, loads.rows), np.bool_)
        for rows in loads.slices:
            values = column[rows]
            present, counts = values.counted
            if not len(present):
                continue
            if (is_known := (before := known.times_seen(values)) >= ESTABLISHED).all():
                known.add(values)
                continue
            has_twin, folded = known.has_twin(values), values.distinct.folded[present]
            # Beside its usual spelling, a variant is one person's slip. In its place, a program's.
            is_beside = np.isin(folded, folded[~has_twin])
            is_typo = _typos(values, is_known, before + counts) & ~has_twin
            respelt[rows] = values.rows_with(present[has_twin & ~is_beside])
            variants[rows] = values.rows_with(present[has_twin & is_beside])
            typos[rows] = values.rows_with(present[is_typo])
            # A value that seldom comes is typed anew each time. A program would respell many.
            if has_twin.sum() <= ACCIDENT_ROWS:
                is_harmless[rows] = values.rows_with(present[has_twin & ~known.is_regular(folded)])
            # Where rare values are common, as with names, some are near another by chance.
            is_telling[rows] = 2 * (has_twin | is_typo).sum() >= (~is_known).sum()
            known.add(values)
        if not loads.are_real and column.filled:  # A slice often lacks the value that was meant.
            present, counts = column.counted
            found = column.rows_with(present[_typos(column, counts >= ESTABLISHED, counts)])
            typos |= found & ~(respelt | variants)
        typos, filled = loads.scattered(typos, rule.columns), column.codes >= 0
        for metric, found in zip(self.metrics, (respelt, typos, variants), strict=True):
            yield Measure(metric, found & ~is_harmless, filled, wrong=found & is_telling)

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        known = _Vocabulary(facts)
        for rows in loads.slices:
            known.add(loads.column(rule.columns[0])[rows], ESTABLISHED if accepted else 1)
        return known.facts()


def _typos(values: Values, is_known: Array, rows: Array) -> Array:
    """For each value of the load, whether it is a rare one that is a slip away from a known one.

    The monitor keeps only hashes, so the known values are those that this load has too.
    """
    present, counts = values.counted
    known = np.flatnonzero(is_known)
    known = known[np.argsort(-counts[known], kind="stable")[:_MAX_COMPARED]]
    rare = np.flatnonzero(~is_known)[:_MAX_COMPARED]
    typos, codes = np.zeros(len(present), np.bool_), []
    if not len(known):
        return typos
    right, found = values.distinct.texts(present[known]), values.distinct.texts(present[rare])
    near = _may_be_near(found, right)
    for line in np.flatnonzero(near.any(axis=1)).tolist():
        place, text = rare[line], found[line]
        meant = [i for i in np.flatnonzero(near[line]).tolist() if _is_slip(text, right[i])]
        if not meant or rows[place] > max(counts[known[meant[0]]] * (1 - MOST), 1):
            continue  # as common as a category of its own
        if _is_code(text) and _cases(text) == _cases(right[meant[0]]):
            codes.append(place)
        elif len(meant) == 1:  # or else it is the next of a series, like "ward c"
            typos[place] = True
    # Any new code is near some other. Only typos bring many at once.
    typos[codes] = len(codes) > ACCIDENT_ROWS
    return typos


def _is_code(text: str) -> bool:
    return len(text) <= (4 if text.isupper() else 2)


def _cases(text: str) -> list[bool]:
    return [character.islower() for character in text]


def _may_be_near(found: list[str], right: list[str]) -> Array:
    """A quick screen: of about the same length, and with nearly the same characters."""

    def described(texts: list[str]) -> tuple[Array, Array]:
        points = np.array(texts, str).reshape(-1, 1).view(np.uint32)
        present = np.zeros((len(texts), 64), np.float32)
        present[np.arange(len(texts))[:, None], points % 64] = 1
        present[:, 0] = 0
        return np.count_nonzero(points, axis=1), present

    (lengths, has), (other_lengths, other_has) = described(found), described(right)
    differing = has.sum(axis=1)[:, None] + other_has.sum(axis=1) - 2 * has @ other_has.T
    return np.asarray((abs(lengths[:, None] - other_lengths) <= 1) & (differing <= 2))


def _is_slip(text: str, right: str) -> bool:
    """One character wrong, missing, added or swapped with the next. Another number is no slip."""
    is_long = len(text) == len(right) >= 2 * LETTERS_PER_SLIP
    if is_long and sum(map(str.__ne__, text, right)) <= len(text) // LETTERS_PER_SLIP:
        return not any(a != b and (a + b).isdigit() for a, b in zip(text, right, strict=True))
    start = next((i for i, (a, b) in enumerate(zip(text, right, strict=False)) if a != b), None)
    start = min(len(text), len(right)) if start is None else start
    text, right, is_code = text[start:], right[start:], _is_code(right)
    if len(text) == len(right):
        is_swap = text[:2] == right[1::-1] and text[2:] == right[2:]
        return (text[1:] == right[1:] or is_swap) and not (text[:1] + right[:1]).isdigit()
    longer, shorter = (text, right) if len(text) > len(right) else (right, text)
    return longer[1:] == shorter and not longer[0].isdigit() and not is_code
