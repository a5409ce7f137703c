"""A verifier that compares every pair of rows in plain Python.

It shares no code with the engine. A rule here is a frozenset of (column, operator) pairs, or for
the general forms the rule's text, which `naive_language` reads with its own parser.
"""

import itertools
import re

from tests.naive_language import COMPARE, Conjunction, column_of

MIRROR = {"=": "=", "!=": "!=", "<": ">", ">": "<", "<=": ">=", ">=": "<="}
WEAKER = {
    "<": {"<", "<=", "!="},
    ">": {">", ">=", "!="},
    "=": {"=", "<=", ">="},
    "<=": {"<="},
    ">=": {">="},
    "!=": {"!="},
}
OPERAND = r"""[ts]\.(?:"(?:[^"]|"")*"|\w+)|'(?:[^']|'')*'|[-\w.]+"""
PREDICATE = re.compile(rf"({OPERAND}) (<=|>=|!=|=|<|>) ({OPERAND})")


def satisfies(left, op, right):
    if left is None or right is None or left != left or right != right:
        return False
    return COMPARE[op](left, right)


def breaks(text, rows):
    """The ordered pairs of positions that break a rule. A rule on one row gives (i, i)."""
    rule = Conjunction(str(text))
    positions = range(len(rows))
    pairs = (
        itertools.permutations(positions, 2)
        if len(rule.rows) == 2
        else zip(positions, positions, strict=True)
    )
    return [(i, j) for i, j in pairs if rule.is_true(rows[i], rows[j])]


def mirror(rule):
    return frozenset((column, MIRROR[op]) for column, op in rule)


def canonical(rule):
    return frozenset(min(sorted(rule), sorted(mirror(rule))))


def read(rules):
    """Discovered rules, or their texts, in this module's form."""
    return {
        canonical({(column_of(a), op) for a, op, _ in PREDICATE.findall(str(rule))})
        for rule in rules
    }


def text(rule):
    quoted = [('"' + column.replace('"', '""') + '"', op) for column, op in sorted(rule)]
    return "not(" + " and ".join(f"t.{c} {op} s.{c}" for c, op in quoted) + ")"


def implies(rule, other):
    operators = dict(other)
    return any(
        all(column in operators and op in WEAKER[operators[column]] for column, op in way)
        for way in (rule, mirror(rule))
    )


def minimal(rules):
    rules = {canonical(rule) for rule in rules}
    return {r for r in rules if not any(o != r and implies(o, r) for o in rules)}


def operators(column, ordered):
    return list(COMPARE) if column in ordered else ["=", "!="]


class Table:
    """`rows` are dicts, and `ordered` names the columns that take order predicates."""

    def __init__(self, rows, columns, ordered):
        self.columns, self.ordered = list(columns), set(ordered)
        pairs = list(itertools.permutations(rows, 2))
        self.pairs_of = {
            (c, op): {n for n, (t, s) in enumerate(pairs) if satisfies(t[c], op, s[c])}
            for c in self.columns
            for op in operators(c, self.ordered)
        }

    def holds(self, rule):
        return not set.intersection(*(self.pairs_of[predicate] for predicate in rule))

    def is_minimal(self, rule):
        """Whether it breaks when any predicate is left out or weakened."""
        for column, op in rule:
            rest = rule - {(column, op)}
            weaker = (WEAKER[op] - {op}) & set(operators(column, self.ordered))
            if any(self.holds(r) for r in [rest, *(rest | {(column, w)} for w in weaker)] if r):
                return False
        return True

    def discover(self, max_predicates=None):
        found = set()
        for size in range(1, min(max_predicates or len(self.columns), len(self.columns)) + 1):
            for columns in itertools.combinations(self.columns, size):
                for ops in itertools.product(*(operators(c, self.ordered) for c in columns)):
                    rule = frozenset(zip(columns, ops, strict=True))
                    if self.holds(rule) and self.is_minimal(rule):
                        found.add(canonical(rule))
        return found

    def repair_once(self, rules, max_predicates=None):
        """The paper's repair: each broken rule with one more predicate, wherever that holds."""
        intact = {rule for rule in rules if self.holds(rule)}
        extended = set()
        for rule in set(rules) - intact:
            for column, op in self.pairs_of:
                old = dict(rule).get(column)
                if old is not None and not (old in WEAKER[op] and old != op):
                    continue
                longer = rule - {(column, old)} | {(column, op)}
                if len(longer) <= (max_predicates or len(longer)) and self.holds(longer):
                    extended.add(longer)
        return minimal(intact | extended)
