"""Known values spelt in another way: by case, spacing or punctuation, or with a typo."""

from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.profiles.checks.categories import MAX_VALUES, has_few_values
from evidc_airflow.core.judge.profiles.checks.check import Check, Measure
from evidc_airflow.core.judge.profiles.past import Past
from evidc_airflow.core.judge.profiles.profile import State
from evidc_airflow.core.judge.profiles.values import Values, packed, places_in, unpacked
from evidc_airflow.core.judge.profiles.view import LoadView
from evidc_airflow.core.rules import LearnedRule, Rule

_ESTABLISHED = 3
"""A value that so many rows have had is no misspelling."""
_MAX_COMPARED = 200
_LETTERS_PER_SLIP = 9


class Spelling(Check):
    kind, margin, needs_warm_up = "values", 0.0, True
    families, names_old_rows, first_surprise = ("text",), True, 2.0

    def propose(self, past: Past) -> Iterator[Rule]:
        names = (name for name in past.names("text") if has_few_values(past, name))
        return (LearnedRule("spelling", name) for name in names)

    def start(self, rule: Rule, past: Past) -> State:
        return {"hashes": "", "folded": "", "counts": "", "has_variants": False}

    def measure(self, rule: Rule, state: State, load: LoadView) -> Measure:
        values = load.column(rule.columns[0])
        present, counts = values.counted
        if not len(present) or not state["hashes"]:
            return Measure(0, 0)
        before = _times_seen(state, values)
        if (is_known := before >= _ESTABLISHED).all():
            return Measure.of(np.zeros(load.rows, np.bool_), values.filled)
        is_variant, is_typo = _variants(state, values), _typos(values, is_known, before + counts)
        rows = load.scattered(values.rows_with(present[is_typo]), rule.columns)
        rows |= values.rows_with(present[is_variant])
        # Where rare values are common, as with names, some are near another by chance.
        is_telling = 2 * (is_variant | is_typo).sum() >= (~is_known).sum()
        found = Measure.of(rows, values.filled, rows if is_telling else None)
        return found._replace(is_certain=bool(is_variant.any()) and not state["has_variants"])

    def learn(self, rule: Rule, state: State, load: LoadView, accepted: bool) -> State:
        values = load.column(rule.columns[0])
        present, counts = values.counted
        if not len(present) or (_times_seen(state, values) >= _ESTABLISHED).all():
            return state
        hashes, folded, seen = (unpacked(state[part]) for part in ("hashes", "folded", "counts"))
        hashes, first, place = np.unique(
            np.append(hashes, values.distinct.hashes[present]), True, True
        )
        folded = np.append(folded, values.distinct.folded[present])[first]
        added = counts * (_ESTABLISHED if accepted else 1)
        seen = np.minimum(np.bincount(place, np.append(seen, added)), _ESTABLISHED)
        kept = np.sort(np.argsort(-seen, kind="stable")[:MAX_VALUES])
        parts = {"hashes": hashes, "folded": folded, "counts": seen}
        has_variants = state["has_variants"] or len(np.unique(folded)) < len(folded)
        return {"has_variants": has_variants} | {
            name: packed(part[kept]) for name, part in parts.items()
        }

    def fault(self, rule: Rule, share: str) -> str:
        return f"`{rule.columns[0]}` has a known value spelt in another way in {share} of this load"


def _times_seen(state: State, values: Values) -> Array:
    """For each value of the load."""
    places = places_in(unpacked(state["hashes"]), values.distinct.hashes[values.counted[0]])
    return np.asarray(np.append(unpacked(state["counts"]), 0)[places])


def _variants(state: State, values: Values) -> Array:
    """For each value of the load, whether it is a known one but for case, spaces or punctuation."""
    folded, seen = unpacked(state["folded"]), unpacked(state["counts"])
    own, before = values.distinct.folded[values.counted[0]], _times_seen(state, values)
    has_twin = places_in(np.sort(folded), own) >= 0
    has_established_twin = places_in(np.sort(folded[seen >= _ESTABLISHED]), own) >= 0
    return np.asarray(
        np.where(before == 0, has_twin, has_established_twin & (before < _ESTABLISHED))
    )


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
        if not meant or rows[place] > max(counts[known[meant[0]]] / 4, 1):
            continue  # as common as a category of its own
        if _is_code(text) and _cases(text) == _cases(right[meant[0]]):
            codes.append(place)
        elif len(meant) == 1:  # or else it is the next of a series, like "ward c"
            typos[place] = True
    # Any new code is near some other. Only typos bring many at once.
    typos[codes] = len(codes) >= 3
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
    is_long = len(text) == len(right) >= 2 * _LETTERS_PER_SLIP
    if is_long and sum(map(str.__ne__, text, right)) <= len(text) // _LETTERS_PER_SLIP:
        return not any(a != b and (a + b).isdigit() for a, b in zip(text, right, strict=True))
    start = next((i for i, (a, b) in enumerate(zip(text, right, strict=False)) if a != b), None)
    start = min(len(text), len(right)) if start is None else start
    text, right, is_code = text[start:], right[start:], _is_code(right)
    if len(text) == len(right):
        is_swap = text[:2] == right[1::-1] and text[2:] == right[2:]
        return (text[1:] == right[1:] or is_swap) and not (text[:1] + right[:1]).isdigit()
    longer, shorter = (text, right) if len(text) > len(right) else (right, text)
    return longer[1:] == shorter and not longer[0].isdigit() and not is_code
