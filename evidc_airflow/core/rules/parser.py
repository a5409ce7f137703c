"""Rule text to predicates."""

import difflib
from collections.abc import Iterable
from decimal import Decimal

from evidc_airflow.core.rules import algebra, holoclean
from evidc_airflow.core.rules.predicate import DIRECTIONS, OPERATORS, OUTSIDE, Predicate
from evidc_airflow.core.rules.terms import FUNCTIONS, Call, Cell, Constant, Term
from evidc_airflow.core.rules.tokens import Token, Tokens

MAX_NESTING, MAX_OPERATIONS, MAX_LISTED, MAX_PREDICATES, MAX_PLACES = 20, 100, 10_000, 2_000, 15
_FORMS = (
    "not(...), unique(...), fd(...), od(...), not_null(...), accepted(...), between(...), "
    "references(...) or fresh(...)"
)
_CONSTANT = "a number, true, false or 'text' in single quotes"


def parse(tokens: Tokens) -> list[Predicate]:
    predicates = holoclean.read(tokens) or _Parser(tokens).rule()
    if len(predicates) > MAX_PREDICATES:
        tokens.refuse(f"it has over {MAX_PREDICATES:,} predicates. Name fewer columns")
    return _merged(predicates)


def nearest(name: str, names: Iterable[str]) -> str:
    """A suggestion to append to an error about an unknown name, or nothing."""
    by_lower = {known.lower(): known for known in names}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f' Did you mean "{by_lower[close[0]]}"?' if close else ""


def _merged(predicates: list[Predicate]) -> list[Predicate]:
    """Join predicates on the same operands: `<=` with `!=` is `<`. Contradictions stay apart."""
    merged: list[Predicate] = []
    places: dict[tuple[Term, ...], list[int]] = {}
    for new in dict.fromkeys(predicates):
        alike = places.setdefault(new.operands, []) if new.operator in DIRECTIONS else []
        for place in alike:
            if both := merged[place].directions & new.directions:
                merged[place] = Predicate.of(new.left, OPERATORS[both], new.right)
                break
        else:
            alike.append(len(merged))
            merged.append(new)
    return merged


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.take, self.expect = tokens, tokens.take, tokens.expect
        self.column, self.separated = tokens.column, tokens.separated
        self.nesting = self.operations = 0
        self.distances: list[Token] = []
        """Where `abs(t.a - s.a) > x` was read as one of its two halves."""

    def rule(self) -> list[Predicate]:
        forms = {"unique": self.unique, "fd": self.fd, "od": self.od}
        forms |= {"not_null": self.not_null, "accepted": self.accepted, "between": self.between}
        form = self.expect("not", "!", "¬", *forms, wanted=_FORMS)
        opening = self.expect("(") if form in forms else self.expect("(", "{")
        closing = ")" if opening == "(" else "}"
        predicates = forms.get(form, self.conjunction)()
        self.expect(closing, wanted=f"{closing!r}" if form in forms else f"'and' or {closing!r}")
        self.expect("", wanted="the end of the rule")
        return predicates

    def conjunction(self) -> list[Predicate]:
        groups = self.separated(self.predicate, "and", MAX_PREDICATES, "predicates")
        predicates = [predicate for group in groups for predicate in group]
        if self.distances:
            # The mirror image of the rule covers the other half, if nothing else tells t from s.
            lopsided = [p for p in predicates if p.mirror not in predicates]
            if len(lopsided) > 1 or len(self.distances) > 1:
                self.tokens.fail(
                    "one half, like t.a > s.a + 5, in each of two rules", self.distances[0]
                )
        return predicates

    def unique(self) -> list[Predicate]:
        return [Predicate.on(column, "=") for column in self.tokens.columns()]

    def fd(self) -> list[Predicate]:
        same = self.unique()
        self.expect("->")
        return [*same, Predicate.on(self.column(), "!=")]

    def od(self) -> list[Predicate]:
        """`od(a -> b)`, `od(a -> b desc)`, or within groups `od(g, h: a -> b)`."""
        same = self.unique()
        if len(same) == 1 and self.tokens.next.text != ":":
            leader = same.pop().left.column
        else:
            self.expect(":")
            leader = self.column()
        self.expect("->")
        follower = self.column()
        against = "<" if self.take("asc", "desc") == "desc" else ">"
        return [*same, Predicate.on(leader, "<"), Predicate.on(follower, against)]

    def not_null(self) -> list[Predicate]:
        return [Predicate.of(Cell("t", self.column()), "is null")]

    def accepted(self) -> list[Predicate]:
        cell = Cell("t", self.column())
        self.expect(":")
        return [Predicate.of(cell, "not in", self.constants())]

    def between(self) -> list[Predicate]:
        cell = Cell("t", self.column())
        self.expect(",")
        start, low = self.tokens.next, self.constant()
        self.expect(",")
        return [Predicate.of(cell, OUTSIDE, self.ends(low, self.constant(), start))]

    def ends(self, low: Term, high: Term, start: Token) -> tuple[Term, Term]:
        numbers = algebra.number(low), algebra.number(high)
        if numbers[0] is not None and numbers[1] is not None and numbers[0] > numbers[1]:
            self.tokens.fail("the lower end", start)
        return low, high

    def predicate(self) -> list[Predicate]:
        self.operations, start = 0, self.tokens.next
        left = self.sum()
        wanted = "one of = != < <= > >=, is, in, not in or between"
        word = self.expect(*DIRECTIONS, "is", "not", "in", "between", wanted=wanted)
        if word == "is":
            word = "is not" if self.take("not") else word
            if self.expect("null", "distinct", wanted="'null' or 'distinct from'") == "null":
                return self.on_one_row(left, f"{word} null", (), start)
            word = f"{word} distinct {self.expect('from')}"
        elif word == "not":
            word = f"not {self.expect('in', 'between', wanted='in or between')}"
        if word in ("in", "not in"):
            self.expect("(")
            listed = self.constants()
            self.expect(")", wanted="',' or ')'")
            return self.on_one_row(left, word, listed, start)
        after, right = self.tokens.next, self.sum()
        if word not in ("between", OUTSIDE):
            return self.comparison(left, word, right, start)
        self.expect("and")
        low, high = ends = self.ends(right, self.sum(), after)
        if word == OUTSIDE:
            return self.on_one_row(left, word, ends, start)
        return self.comparison(left, ">=", low, start) + self.comparison(left, "<=", high, start)

    def on_one_row(
        self, left: Term, operator: str, others: tuple[Term, ...], start: Token
    ) -> list[Predicate]:
        if not left.cells or len(algebra.rows(left, *others)) > 1:
            self.tokens.fail(f"columns of one row around '{operator}'", start)
        return [Predicate.of(left, operator, others)]

    def comparison(self, left: Term, operator: str, right: Term, start: Token) -> list[Predicate]:
        if not (left.cells or right.cells):
            self.tokens.fail("a column on one side of the comparison", start)
        found = algebra.by_row(left, operator, right)
        if found is None:
            self.tokens.fail("each row on its own side, like t.a > s.a * 2,", start)
        predicates, is_half = found
        self.distances += [start] * is_half
        return predicates

    def sum(self) -> Term:
        term = self.product()
        while sign := self.take("+", "-"):
            term = self.applied(sign, term, self.product())
        return term

    def product(self) -> Term:
        term = self.factor()
        while self.take("*"):
            term = self.applied("*", term, self.factor())
        if self.tokens.next.text == "/":
            self.tokens.fail("no division, which databases do differently. Multiply the other side")
        return term

    def factor(self) -> Term:
        token = self.tokens.next
        if token.kind in ("number", "text") or token.text.lower() in ("true", "false"):
            return self.constant()
        if token.text.lower() == "null":
            self.tokens.fail("'is null' or 'is not null' in place of a comparison")
        wanted = f"t.column, s.column, {_CONSTANT}, or one of {', '.join(FUNCTIONS)}"
        word = self.expect("t", "s", "(", "-", "+", *FUNCTIONS, wanted=wanted)
        if word in ("t", "s"):
            self.expect(".")
            return Cell(word, self.column())
        if word in ("-", "+") and self.tokens.next.kind == "number":
            return Constant(Decimal(word + self.tokens.pop().text))
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.tokens.refuse(f"it is nested over {MAX_NESTING} deep. Simplify it")
        if word in ("-", "+"):
            term = self.applied("*", Constant(Decimal(f"{word}1")), self.factor())
        else:
            term = self.sum() if word == "(" else self.call(word)
            self.expect(")")
        self.nesting -= 1
        return term

    def call(self, function: str) -> Term:
        self.expect("(")
        start, argument = self.tokens.next, self.sum()
        if not argument.cells:
            self.tokens.fail("a column", start)
        if function == "round" and self.take(","):
            start, places = self.tokens.next, self.constant()
            if algebra.number(places) not in range(-MAX_PLACES, MAX_PLACES + 1):
                self.tokens.fail(f"a whole number from -{MAX_PLACES} to {MAX_PLACES}", start)
            if places.value:
                return self.applied(function, argument, places)
        return self.applied(function, argument)

    def applied(self, function: str, *arguments: Term) -> Term:
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            self.tokens.refuse(f"a predicate has over {MAX_OPERATIONS} operations. Simplify it")
        if any(argument.cells for argument in arguments):
            return Call(function, arguments)
        found = algebra.folded(function, *arguments)
        if found is None:
            self.tokens.refuse(f"'{function}' between constants needs numbers of a usual size")
        return found

    def constants(self) -> tuple[Term, ...]:
        return tuple(self.separated(self.constant, ",", MAX_LISTED, "values in a list"))

    def constant(self) -> Constant:
        if self.tokens.next.kind == "text":
            return Constant(self.tokens.string(_CONSTANT))
        if word := self.take("true", "false"):
            return Constant(word == "true")
        sign = self.take("-", "+") or ""
        if self.tokens.next.kind != "number":
            self.tokens.fail(_CONSTANT)
        return Constant(Decimal(sign + self.tokens.pop().text))
