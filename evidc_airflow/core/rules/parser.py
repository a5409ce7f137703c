"""Rule text to predicates. A mistake is reported with its position."""

import difflib
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple, NoReturn

from evidc_airflow.core.rules.predicate import (
    DIRECTIONS,
    OPERATORS,
    PLAIN_NAME,
    Cell,
    Constant,
    Predicate,
    flipped,
)
from evidc_airflow.errors import RuleError

_TOKEN = re.compile(
    rf"""(?P<word>{PLAIN_NAME.pattern})
      | (?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?)
      | (?P<name>"(?:[^"]|"")*")
      | (?P<text>'(?:[^']|'')*')
      | (?P<sign>->|<=|>=|!=|<>|==|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"<>": "!=", "==": "=", "≠": "!=", "≤": "<=", "≥": ">="}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> list[Predicate]:
    if not isinstance(text, str):
        raise RuleError(f"A rule is text, not {text!r}. Write it like not(t.id = s.id).")
    return _merged(_Parser(text).rule())


def nearest(name: str, names: Iterable[str]) -> str:
    """A suggestion to append to an error about an unknown name, or nothing."""
    by_lower = {known.lower(): known for known in names}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f' Did you mean "{by_lower[close[0]]}"?' if close else ""


def _merged(predicates: list[Predicate]) -> list[Predicate]:
    """Join predicates on the same operands: `<=` with `!=` is `<`. Contradictions stay apart."""
    merged: list[Predicate] = []
    for new in predicates:
        for place, old in enumerate(merged):
            both = old.directions & new.directions
            if both and (old.left, old.right) == (new.left, new.right):
                merged[place] = Predicate.of(old.left, OPERATORS[both], old.right)
                break
        else:
            merged.append(new)
    return merged


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        found = [_Token(str(m.lastgroup), m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self.tokens = [_Token("end", "", len(text)), *reversed(found)]

    def rule(self) -> list[Predicate]:
        forms = {"not": self.conjunction, "unique": self.unique, "fd": self.fd, "od": self.od}
        form = self.expect(*forms, wanted="not(...), unique(...), fd(...) or od(...)")
        self.expect("(")
        predicates = forms[form]()
        self.expect(")", wanted="'and' or ')'" if form == "not" else "')'")
        self.expect("", wanted="the end of the rule")
        return predicates

    def conjunction(self) -> list[Predicate]:
        predicates = [self.predicate()]
        while self.take("and"):
            predicates.append(self.predicate())
        return predicates

    def unique(self) -> list[Predicate]:
        columns = [self.column()]
        while self.take(","):
            columns.append(self.column())
        return [Predicate.on(column, "=") for column in columns]

    def fd(self) -> list[Predicate]:
        same = self.unique()
        self.expect("->")
        return [*same, Predicate.on(self.column(), "!=")]

    def od(self) -> list[Predicate]:
        """`od(a -> b)`, `od(a -> b desc)`, or within groups `od(g, h: a -> b)`."""
        same = self.unique()
        if len(same) == 1 and self.tokens[-1].text != ":":
            leader = same.pop().left.column
        else:
            self.expect(":")
            leader = self.column()
        self.expect("->")
        follower = self.column()
        against = "<" if self.take("asc", "desc") == "desc" else ">"
        return [*same, Predicate.on(leader, "<"), Predicate.on(follower, against)]

    def predicate(self) -> Predicate:
        start = self.tokens[-1]
        left = self.operand()
        operator = self.expect(*DIRECTIONS, *_SPELLINGS, wanted="one of = != < <= > >=")
        operator = _SPELLINGS.get(operator, operator)
        right = self.operand()
        if isinstance(left, Cell):
            return Predicate.of(left, operator, right)
        if not isinstance(right, Cell):
            self.fail("a column on one side of the comparison", start)
        return Predicate.of(right, OPERATORS[flipped(DIRECTIONS[operator])], left)

    def operand(self) -> Cell | Constant:
        token = self.tokens[-1]
        if token.kind == "number":
            return Constant(Decimal(self.tokens.pop().text))
        if token.kind == "text":
            return Constant(self.tokens.pop().text[1:-1].replace("''", "'"))
        wanted = "t.column, s.column, a number, true, false or 'text' in single quotes"
        word = self.expect("t", "s", "true", "false", wanted=wanted)
        if word in ("true", "false"):
            return Constant(word == "true")
        self.expect(".")
        return Cell(word, self.column())

    def column(self) -> str:
        token = self.tokens[-1]
        if token.kind not in ("word", "name"):
            self.fail("a column name (in double quotes if it is not a plain word)", token)
        self.tokens.pop()
        return token.text[1:-1].replace('""', '"') if token.kind == "name" else token.text

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop().text.lower() if self.tokens[-1].text.lower() in choices else None

    def expect(self, *choices: str, wanted: str = "") -> str:
        taken = self.take(*choices)
        if taken is None:
            self.fail(wanted or repr(choices[0]), self.tokens[-1])
        return taken

    def fail(self, wanted: str, token: _Token) -> NoReturn:
        found = repr(token.text) if token.text else "the end"
        raise RuleError(
            f"Cannot parse the rule {self.text!r}: found {found} at position "
            f"{token.position + 1}. Write {wanted} there."
        )
