"""One test of a row or of two. A comparison's operator is the set of directions that it allows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from evidc_airflow.core.rules import terms
from evidc_airflow.core.rules.names import identifier
from evidc_airflow.core.rules.terms import Call, Cell, Constant, Term

LESS, EQUAL, GREATER = 1, 2, 4
UNEQUAL = LESS | GREATER
DIRECTIONS = {"<": 1, "=": 2, "<=": 3, ">": 4, "!=": 5, ">=": 6}
OPERATORS = {directions: operator for operator, directions in DIRECTIONS.items()}
NULL_SAFE = {"is not distinct from": EQUAL, "is distinct from": UNEQUAL}
"""Comparisons in which NULL is a value like any other."""
NULL_TESTS, LIST_TESTS, OUTSIDE = ("is null", "is not null"), ("in", "not in"), "not between"


def flipped(directions: Any) -> Any:
    """The directions seen from the other operand. Works on numbers and on arrays."""
    return (directions & 10) | (directions & 1) << 2 | (directions & 4) >> 2


@dataclass(frozen=True)
class Predicate:
    """Build one with `of`, which picks one spelling for each meaning.

    Each operand is of one row. Only a comparison may have operands of both rows.
    """

    left: Cell | Call
    operator: str
    right: Term | tuple[Term, ...] = ()
    """A tuple for what is no comparison: nothing, a list, or the two ends of a range."""

    @staticmethod
    @lru_cache(maxsize=1 << 14)
    def of(left: Term, operator: str, right: Term | tuple[Term, ...] = ()) -> Predicate:
        if isinstance(right, Cell | Call) and _belongs_right(left, operator, right):
            turned = operator if operator in NULL_SAFE else OPERATORS[flipped(DIRECTIONS[operator])]
            return Predicate(right, turned, left)
        assert not isinstance(left, Constant)
        if operator in LIST_TESTS and isinstance(right, tuple):
            right = tuple(sorted(set(right), key=_place_in_list))
        return Predicate(left, operator, right)

    @staticmethod
    @lru_cache(maxsize=1 << 14)
    def on(column: str, operator: str) -> Predicate:
        """`t.column operator s.column`, the only form that discovery uses."""
        return Predicate.of(Cell("t", column), operator, Cell("s", column))

    @cached_property
    def directions(self) -> int:
        """0 for what is no comparison."""
        return DIRECTIONS.get(self.operator) or NULL_SAFE.get(self.operator, 0)

    @cached_property
    def operands(self) -> tuple[Term, ...]:
        return (self.left, *(self.right if isinstance(self.right, tuple) else [self.right]))

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(cell for operand in self.operands for cell in operand.cells)

    @cached_property
    def spans_rows(self) -> bool:
        return self.cells[0].row != self.cells[-1].row

    @cached_property
    def is_plain(self) -> bool:
        """Whether it compares one column between the two rows, and is false for NULL."""
        is_bare = self.spans_rows and self.operator in DIRECTIONS and not self.computes
        return is_bare and self.cells[0].column == self.cells[1].column

    @property
    def is_by_order(self) -> bool:
        return self.operator == OUTSIDE or self.directions not in (0, EQUAL, UNEQUAL)

    @cached_property
    def is_alike(self) -> bool:
        """Whether it compares the same thing in both rows."""
        return self.spans_rows and self.left == terms.on_row("t", self.operands[1])

    @cached_property
    def calls(self) -> tuple[Call, ...]:
        return tuple(terms.calls(self.operands))

    @property
    def computes(self) -> bool:
        return bool(self.calls)

    @cached_property
    def mirror(self) -> Predicate:
        return self.with_cells(lambda cell: Cell("s" if cell.row == "t" else "t", cell.column))

    def with_cells(self, change: Callable[[Cell], Cell]) -> Predicate:
        left, right = terms.with_cells((self.left, self.right), change)
        return Predicate.of(left, self.operator, right)

    @cached_property
    def text(self) -> str:
        return self._written(str)

    def _written(self, name: Callable[[Cell], str]) -> str:
        left, *others = (terms.written(operand, name) for operand in self.operands)
        right = f"({', '.join(others)})" if self.operator in LIST_TESTS else " and ".join(others)
        return f"{left} {self.operator} {right}" if others else f"{left} {self.operator}"

    @cached_property
    def sort_key(self) -> str:
        """Equalities, orders, inequalities, then filters; `t` before `s` and `<` before `>`."""
        group = {EQUAL: 0, UNEQUAL: 2}.get(self.directions, 1) if self.spans_rows else 3
        # Ids are made of this text, so it must not follow how fields are shown.
        text = self._written(lambda cell: f"{cell.row}.{identifier(cell.column)}")
        return f"{group}{int(self.left.row == 's')}{text}"

    def to_json(self) -> list[Any]:
        """`[column, operator]` if plain, otherwise `[operand, operator, operand]`."""
        if self.is_plain:
            return [self.left.column, self.operator]
        return [terms.to_json(self.left), self.operator, terms.to_json(self.right)]

    @staticmethod
    def from_json(stored: list[Any]) -> Predicate:
        if len(stored) == 2:
            return Predicate.on(*stored)
        return Predicate.of(terms.from_json(stored[0]), stored[1], terms.from_json(stored[2]))


def _belongs_right(left: Term, operator: str, right: Cell | Call) -> bool:
    if isinstance(left, Constant):
        return True
    if left.row != right.row:
        return left.row == "s"
    if operator in ("<", "<=", ">", ">="):
        return operator[0] == ">"
    if isinstance(left, Cell) and isinstance(right, Cell):
        return right < left
    return (isinstance(right, Cell), str(right)) < (isinstance(left, Cell), str(left))


def _place_in_list(term: Term) -> tuple[str, Any]:
    assert isinstance(term, Constant)
    return type(term.value).__name__, term.value
