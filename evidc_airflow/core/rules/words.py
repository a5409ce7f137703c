"""Rules in plain words."""

from collections.abc import Sequence
from datetime import timedelta

from evidc_airflow.core.rules.predicate import DIRECTIONS, EQUAL, LIST_TESTS, OUTSIDE, Predicate
from evidc_airflow.core.rules.terms import Cell, Term, written

_VERBS = {
    "=": "is",
    "!=": "is not",
    "<": "is below",
    "<=": "is at most",
    ">": "is above",
    ">=": "is at least",
    "is null": "is NULL",
    "is not null": "is not NULL",
    "is distinct from": "differs from",
    "is not distinct from": "is the same as",
    "in": "is",
    "not in": "is not",
    OUTSIDE: "is not between",
}
_ALONE = {"is null": "is never NULL", "is not null": "is always NULL", "in": "is never"}
_ALONE |= {"not in": "is always", OUTSIDE: "is always between"}
_MAX_LISTED = 8
_COMPARATIVES = {"<": "a lower", "<=": "a lower or equal", ">": "a higher"}
_COMPARATIVES |= {">=": "a higher or equal", "!=": "a different"}


def describe(predicates: Sequence[Predicate], on_one_row: bool) -> str:
    if len(predicates) == 1 and (verb := _ALONE.get(predicates[0].operator)):
        return f"{_clause(predicates[0], False, verb)}."
    if on_one_row:
        return f"There is no row where {listed([_clause(p, False) for p in predicates])}."
    if not all(p.is_alike and p.operator in DIRECTIONS for p in predicates):
        return f"There are no two rows where {listed([_clause(p, True) for p in predicates])}."
    same = [_name(p.left) for p in predicates if p.operator == "="]
    rest = [p for p in predicates if p.operator != "="]
    if not rest:
        same = same if len(same) <= 8 else [*same[:5], f"{len(same) - 5} more columns"]
        return f"No two rows have the same {listed(same)}."
    if len(rest) == 1 and rest[0].operator == "!=":
        subject = f"Rows with the same {listed(same)}" if same else "All rows"
        return f"{subject} have the same {_name(rest[0].left)}."
    traits = [f"{_COMPARATIVES[p.operator]} {_name(p.left)}" for p in rest]
    subject = f"Among rows with the same {listed(same)}, none" if same else "No row"
    both = "both " if len(traits) == 2 else ""
    return f"{subject} has {both}{listed(traits)} than another."


def _name(term: Term, name_rows: bool = False) -> str:
    def name(cell: Cell) -> str:
        owner = "the first's " if cell.row == "t" else "the second's "
        return (owner if name_rows else "") + cell.column

    return written(term, name)


def _clause(predicate: Predicate, name_rows: bool, verb: str = "") -> str:
    operator = predicate.operator
    nulls = " (counting NULL as a value)" if "distinct" in operator else ""
    if predicate.is_alike and operator[0] not in "<>":
        state = "is the same" if predicate.directions == EQUAL else "differs"
        return f"{_name(predicate.left)} {state}{nulls}"
    left, *others = (_name(operand, name_rows) for operand in predicate.operands)
    if len(others) > _MAX_LISTED:
        others = [*others[:5], f"one of {len(others) - 5:,} more values"]
    right = [listed(others, "or" if operator in LIST_TESTS else "and")] if others else []
    return " ".join([left, verb or _VERBS[operator], *right]) + nulls


def listed(items: Sequence[str], last: str = "and") -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} {last} {items[-1]}"


def duration(time: timedelta) -> str:
    """In the largest unit of which there are two."""
    minutes = time.total_seconds() / 60
    for unit, length in (("days", 1440), ("hours", 60), ("minutes", 1)):
        if minutes >= 2 * length:
            return f"{round(minutes / length):,} {unit}"
    return "1 minute" if minutes >= 1 else "under a minute"
