"""Which of the columns that have come are those that have gone."""

from collections.abc import Iterable, Mapping, Sequence


def pair_up(
    gone: Mapping[str, object],
    come: Mapping[str, object],
    saved: Mapping[str, int],
    guesses: Iterable[Sequence[int]],
) -> tuple[dict[str, str], dict[str, str]]:
    """The renames that the columns' sums prove, and a fuller set for the rows' sums to prove.

    `gone` and `come` give the types. Each guess has a sum for each column that has come. No sum
    agrees if an earlier row has changed too, and then types and order are all there is to go by.
    """
    certain: dict[str, str] = {}
    for sums in guesses:
        if certain := _matched({n: saved[n] for n in gone}, dict(zip(come, sums, strict=True))):
            break
    likely = certain | _matched(
        {name: type_ for name, type_ in gone.items() if name not in certain},
        {name: type_ for name, type_ in come.items() if name not in certain.values()},
    )
    return certain, likely if len(certain) < len(likely) == len(gone) else {}


def _matched(old: Mapping[str, object], new: Mapping[str, object]) -> dict[str, str]:
    pairs, free = {}, dict(new)
    for name, trait in old.items():
        if (found := next((n for n, other in free.items() if other == trait), None)) is not None:
            pairs[name] = found
            del free[found]
    return pairs
