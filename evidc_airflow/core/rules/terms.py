"""What a predicate compares: a cell, a constant, or something computed from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

from evidc_airflow.core.rules.names import quoted

FUNCTIONS = ("abs", "round", "lower", "upper", "trim", "length")
_BINDING = {"+": 1, "-": 1, "*": 2}
ARITHMETIC = tuple(_BINDING)


@dataclass(frozen=True, order=True)
class Cell:
    """A column of row `t` or of row `s`."""

    row: str
    column: str

    def __str__(self) -> str:
        return f"{self.row}.{quoted(self.column)}"

    @property
    def cells(self) -> tuple[Cell, ...]:
        return (self,)


@dataclass(frozen=True, eq=False)
class Constant:
    value: str | bool | Decimal

    def __str__(self) -> str:
        if isinstance(self.value, bool):
            return str(self.value).lower()
        if isinstance(self.value, str):
            return "'" + self.value.replace("'", "''") + "'"
        digits = f"{self.value:f}" if self.value else "0"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits

    # By text, since Python holds that True == 1.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    @property
    def cells(self) -> tuple[Cell, ...]:
        return ()


@dataclass(frozen=True)
class Call:
    """One of `ARITHMETIC` or `FUNCTIONS`, applied to terms that name at least one cell."""

    function: str
    arguments: tuple[Term, ...]

    def __str__(self) -> str:
        return written(self, str)

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(cell for argument in self.arguments for cell in argument.cells)

    @property
    def row(self) -> str:
        return self.cells[0].row

    @property
    def column(self) -> str:
        """The first column that it names."""
        return self.cells[0].column

    @property
    def places(self) -> int:
        """The decimal places that `round` keeps."""
        return int(str(self.arguments[1])) if len(self.arguments) > 1 else 0


Term: TypeAlias = Cell | Constant | Call


def written(term: Term, name: Callable[[Cell], str]) -> str:
    """The term as text, with no more parentheses than it needs."""
    if not isinstance(term, Call):
        return name(term) if isinstance(term, Cell) else str(term)
    parts = [written(argument, name) for argument in term.arguments]
    if term.function in FUNCTIONS:
        return f"{term.function}({', '.join(parts)})"
    for side, argument in enumerate(term.arguments):
        binding = _BINDING.get(argument.function, 3) if isinstance(argument, Call) else 3
        # With floats not even `+` is associative, so the right side keeps its parentheses.
        if binding < _BINDING[term.function] + side:
            parts[side] = f"({parts[side]})"
    return f" {term.function} ".join(parts)


def calls(terms: Iterable[Term]) -> Iterator[Call]:
    """Every call in the terms, however deep."""
    for term in terms:
        if isinstance(term, Call):
            yield term
            yield from calls(term.arguments)


def with_cells(term: Any, change: Callable[[Cell], Cell]) -> Any:
    """A term, or a tuple of them, with each cell changed."""
    if isinstance(term, Cell):
        return change(term)
    if isinstance(term, Call):
        return Call(term.function, with_cells(term.arguments, change))
    return tuple(with_cells(each, change) for each in term) if isinstance(term, tuple) else term


def on_row(row: str, term: Term) -> Term:
    found: Term = with_cells(term, lambda cell: Cell(row, cell.column))
    return found


def to_json(term: Term | tuple[Term, ...]) -> Any:
    if isinstance(term, tuple):
        return {"list": list(map(to_json, term))}
    if isinstance(term, Call):
        return {"call": term.function} | to_json(term.arguments)
    if isinstance(term, Cell):
        return [term.row, term.column]
    return {"number": str(term)} if isinstance(term.value, Decimal) else term.value


def from_json(stored: Any) -> Any:
    if isinstance(stored, list):
        return Cell(*stored)
    if not isinstance(stored, dict):
        return Constant(stored)
    if "number" in stored:
        return Constant(Decimal(stored["number"]))
    terms = tuple(map(from_json, stored["list"]))
    return Call(stored["call"], terms) if "call" in stored else terms
