"""A denial constraint."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal, get_args

from evidc_airflow.core.rules import parser, words
from evidc_airflow.core.rules.predicate import Predicate
from evidc_airflow.core.rules.terms import Cell
from evidc_airflow.core.rules.tokens import Tokens

Tier = Literal["declared", "trusted", "candidate"]
TIERS: tuple[Tier, ...] = get_args(Tier)
"""The most binding first."""
_KINDS: dict[str, type[Rule]] = {}
_SORT_KEY, _MIRROR_KEY = attrgetter("sort_key"), attrgetter("mirror.sort_key")


class Rule:
    """A conjunction that no two different rows `t` and `s` may satisfy.

    Rules are equal whatever the order of their predicates, and whichever row is called `t`.
    """

    def __init__(self, predicates: Iterable[Predicate]) -> None:
        self.predicates = tuple(predicates)
        forward = sorted(map(_SORT_KEY, self.predicates))
        backward = sorted(map(_MIRROR_KEY, self.predicates))
        self._canonical = "\n".join(min(forward, backward))

    @classmethod
    def parse(cls, text: str) -> Rule:
        """Read `not(t.a = s.a and ...)`, or a shorthand such as `unique(a, b)`."""
        tokens = Tokens(text)
        if not (form := tokens.take(*_KINDS)):
            return Rule(parser.parse(tokens))
        tokens.expect("(")
        rule = _KINDS[form].read(form, tokens)
        tokens.expect(")")
        tokens.expect("", wanted="the end of the rule")
        return rule

    def __init_subclass__(cls, forms: Iterable[str] = ()) -> None:
        """A subclass reads the texts that start with one of its `forms`."""
        _KINDS.update(dict.fromkeys(forms, cls))

    @classmethod
    def read(cls, form: str, tokens: Tokens) -> Rule:
        """The rule whose arguments, between the parentheses after `form`, come next."""
        raise NotImplementedError

    def __str__(self) -> str:
        return f"not({' and '.join(p.text for p in sorted(self.predicates, key=_SORT_KEY))})"

    def __repr__(self) -> str:
        return f"Rule.parse({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._canonical == other._canonical

    def __hash__(self) -> int:
        return hash(self._canonical)

    @cached_property
    def id(self) -> str:
        """Stored in audit tables, so the way it is computed must never change."""
        return hashlib.sha256(self._canonical.encode()).hexdigest()[:16]

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(sorted({cell.column for p in self.predicates for cell in p.cells}))

    @property
    def is_plain(self) -> bool:
        """Whether discovery could find it: one same-column predicate for each column."""
        return all(p.is_plain for p in self.predicates) and len(self.columns) == len(
            self.predicates
        )

    @property
    def is_on_one_row(self) -> bool:
        return len({cell.row for p in self.predicates for cell in p.cells}) == 1

    def renamed(self, mapping: Mapping[str, str]) -> Rule:
        """The same rule on other columns. Those that `mapping` lacks keep their names."""

        def change(cell: Cell) -> Cell:
            return Cell(cell.row, mapping.get(cell.column, cell.column))

        return Rule(predicate.with_cells(change) for predicate in self.predicates)

    def describe(self) -> str:
        """The rule as a sentence."""
        return words.describe(sorted(self.predicates, key=_SORT_KEY), self.is_on_one_row)

    def to_json(self) -> list[Any]:
        return [p.to_json() for p in self.predicates]

    @classmethod
    def from_json(cls, stored: list[Any]) -> Rule:
        if stored and isinstance(stored[0], str):
            return cls.parse(stored[0])
        return cls(map(Predicate.from_json, stored))
