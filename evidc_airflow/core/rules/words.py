"""Rules in plain words."""

from collections.abc import Sequence

from evidc_airflow.core.rules.predicate import Cell, Constant, Predicate

_VERBS = {
    "=": "is",
    "!=": "is not",
    "<": "is below",
    "<=": "is at most",
    ">": "is above",
    ">=": "is at least",
}
_COMPARATIVES = {"<": "a lower", "<=": "a lower or equal", ">": "a higher"}
_COMPARATIVES |= {">=": "a higher or equal", "!=": "a different"}


def describe(predicates: Sequence[Predicate], on_one_row: bool) -> str:
    if on_one_row:
        return f"There is no row where {_listed([_clause(p, False) for p in predicates])}."
    if not all(p.is_plain for p in predicates):
        return f"There are no two rows where {_listed([_clause(p, True) for p in predicates])}."
    same = [p.left.column for p in predicates if p.operator == "="]
    rest = [p for p in predicates if p.operator != "="]
    if not rest:
        same = same if len(same) <= 8 else [*same[:5], f"{len(same) - 5} more columns"]
        return f"No two rows have the same {_listed(same)}."
    if len(rest) == 1 and rest[0].operator == "!=":
        subject = f"Rows with the same {_listed(same)}" if same else "All rows"
        return f"{subject} have the same {rest[0].left.column}."
    traits = [f"{_COMPARATIVES[p.operator]} {p.left.column}" for p in rest]
    subject = f"Among rows with the same {_listed(same)}, none" if same else "No row"
    both = "both " if len(traits) == 2 else ""
    return f"{subject} has {both}{_listed(traits)} than another."


def _clause(predicate: Predicate, name_rows: bool) -> str:
    def name(operand: Cell | Constant) -> str:
        if isinstance(operand, Constant):
            return str(operand)
        owner = "the first's " if operand.row == "t" else "the second's "
        return (owner if name_rows else "") + operand.column

    if predicate.is_plain and predicate.operator in ("=", "!="):
        return (
            f"{predicate.left.column} {'is the same' if predicate.operator == '=' else 'differs'}"
        )
    return f"{name(predicate.left)} {_VERBS[predicate.operator]} {name(predicate.right)}"


def _listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"
