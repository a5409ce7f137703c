"""Rewriting a comparison so that each side is of one row, which is what a join needs."""

import decimal
from collections.abc import Iterator
from decimal import Decimal

from evidc_airflow.core.rules.predicate import DIRECTIONS, OPERATORS, Predicate, flipped
from evidc_airflow.core.rules.terms import Call, Constant, Term, on_row

_EXACT = decimal.Context(prec=76, Emax=999, Emin=-999, traps=[decimal.Inexact])
_ZERO, _MINUS_ONE = Constant(Decimal(0)), Constant(Decimal(-1))


def rows(*terms: Term) -> set[str]:
    return {cell.row for term in terms for cell in term.cells}


def number(term: Term) -> Decimal | None:
    return term.value if isinstance(term, Constant) and isinstance(term.value, Decimal) else None


def folded(function: str, *arguments: Term) -> Constant | None:
    """Arithmetic on two constants. None unless they are numbers and the result is exact."""
    left, right = map(number, arguments)
    if left is None or right is None:
        return None
    apply = {"+": _EXACT.add, "-": _EXACT.subtract, "*": _EXACT.multiply}[function]
    try:
        return Constant(apply(left, right))
    except decimal.Inexact:
        return None


def by_row(left: Term, operator: str, right: Term) -> tuple[list[Predicate], bool] | None:
    """The comparison as a conjunction, and whether it also holds where the mirror image does.

    `t.a - s.a > 5` is `t.a > s.a + 5`. None where there is no such form, as for `t.a * s.a > 5`.
    """
    if len(rows(left)) < 2 and len(rows(right)) < 2:
        return [Predicate.of(left, operator, right)], False
    if operator not in DIRECTIONS:
        return None
    if len(rows(left)) < 2:
        left, operator, right = right, OPERATORS[flipped(DIRECTIONS[operator])], left
    if not (isinstance(left, Call) and left.function == "abs"):
        moved = _moved(left, operator, right)
        return ([moved], False) if moved else None
    distance = left.arguments[0]
    above, below = _moved(distance, operator, right), _moved(distance, operator, right, sign=-1)
    if above is None or below is None or operator in ("=", "!="):
        return None
    if operator[0] == "<":
        return [above, below], False
    is_symmetric = not right.cells and len({on_row("t", t) for _, t in _summands(distance, 1)}) == 1
    return ([above], True) if is_symmetric and above.mirror == below else None


def _moved(left: Term, operator: str, right: Term, sign: int = 1) -> Predicate | None:
    """`sign * left operator right`, with each row's summands on one side."""
    summands = [*_summands(left, sign), *_summands(right, -1)]
    if any(len(rows(term)) > 1 for _, term in summands):
        return None
    row = next((rows(term) for plus, term in summands if plus > 0 and term.cells), {"t"})
    ours = [(plus, term) for plus, term in summands if rows(term) == row]
    theirs = [(-plus, term) for plus, term in summands if rows(term) != row]
    return Predicate.of(_total(ours), operator, _total(theirs))


def _summands(term: Term, sign: int) -> Iterator[tuple[int, Term]]:
    if isinstance(term, Call) and term.function in "+-" and len(rows(term)) > 1:
        yield from _summands(term.arguments[0], sign)
        yield from _summands(term.arguments[1], -sign if term.function == "-" else sign)
    elif term != _ZERO:
        yield sign, term


def _total(summands: list[tuple[int, Term]]) -> Term:
    (sign, total), *rest = sorted(summands, key=lambda each: (not each[1].cells, -each[0]))
    if sign < 0:
        total = Call("*", (_MINUS_ONE, total))
    for sign, term in rest:
        total = Call("+" if sign > 0 else "-", (total, term))
    return total
