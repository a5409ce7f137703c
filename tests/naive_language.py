"""The rule language in plain Python, for the naive verifier. It reads a rule's printed text."""

import math
import operator
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction

COMPARE = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
WORD = re.compile(
    r"""[ts]\.(?:"(?:[^"]|"")*"|\w+)|'(?:[^']|'')*'|is (?:not )?(?:null|distinct from)"""
    r"""|not in|not between|-?\d[\d.]*|\w+|<=|>=|!=|\S"""
)


def column_of(word):
    name = word[2:]
    return name[1:-1].replace('""', '"') if name.startswith('"') else name


def lower(text):
    """Letter by letter, and one for one."""
    return "".join(letter.lower()[0] for letter in text)


def upper(text):
    def one(letter):
        return next(new for new in (letter.upper(), letter.title(), letter) if len(new) == 1)

    return "".join(map(one, text)).replace("ẞ", "ß")


def rounded(value, places=0):
    """Halves go away from zero. A float is scaled as a float."""
    unit = 10 ** abs(int(places))
    if isinstance(value, float) and not math.isfinite(value):
        return value
    scaled = abs(value) * unit if places >= 0 else abs(value) / unit
    whole = type(value)(math.floor(Fraction(scaled) + Fraction(1, 2)))
    return (whole / unit if places >= 0 else whole * unit) * (-1 if value < 0 else 1)


FUNCTIONS = {"abs": abs, "round": rounded, "lower": lower, "upper": upper}
FUNCTIONS |= {"trim": lambda text: text.strip(" "), "length": lambda text: Fraction(len(text))}


def _read(value):
    if value is None or value != value:
        return None
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime.combine(value, time())
    return Fraction(value) if type(value) in (int, Decimal) else value


def _beside(value, other):
    """An exact number beside a float is a float, and text beside a time is a time."""
    if isinstance(value, Fraction) and isinstance(other, float):
        return float(value)
    if isinstance(value, str) and isinstance(other, datetime | timedelta):
        count, _, unit = value.partition(" ")
        is_span = unit in ("days", "hours")
        return timedelta(**{unit: int(count)}) if is_span else datetime.fromisoformat(value)
    return value


def _both(function, left, right):
    if left is None or right is None:
        return None
    return _read(function(_beside(left, right), _beside(right, left)))


def _test(word, left, rights):
    if word.endswith("null"):
        return (left is None) == (word == "is null")
    if word == "not between":
        return _both(operator.lt, left, rights[0]) or _both(operator.gt, left, rights[1])
    if word in COMPARE:
        return _both(COMPARE[word], left, rights[0])
    is_equal = any(_both(operator.eq, left, right) for right in rights)
    if word.endswith("in"):
        return left is not None and is_equal == (word == "in")
    return (is_equal or (left is None and rights[0] is None)) == (word == "is not distinct from")


def _value(tree, rows):
    kind, *parts = tree
    if kind == "cell":
        return _read(rows[parts[0]][parts[1]])
    if kind == "constant":
        return parts[0]
    values = [_value(part, rows) for part in parts]
    if kind in ARITHMETIC:
        return _both(ARITHMETIC[kind], *values)
    return None if values[0] is None else FUNCTIONS[kind](*values)


class Conjunction:
    def __init__(self, text):
        self.words, self.rows, self.tests = WORD.findall(text)[:1:-1], set(), []
        while self.words:
            left, word, rights = self.sum(), self.words.pop(), []
            if word.endswith("in"):
                while self.words.pop() != ")":
                    rights.append(self.sum())
            elif not word.endswith("null"):
                rights.append(self.sum())
            if word == "not between" and self.words.pop():
                rights.append(self.sum())
            self.tests.append((word, left, rights))
            assert self.words.pop() in ("and", ")")

    def is_true(self, t, s):
        rows = {"t": t, "s": s}
        return all(
            _test(word, _value(left, rows), [_value(right, rows) for right in rights])
            for word, left, rights in self.tests
        )

    def sum(self):
        tree = self.product()
        while self.words[-1] in ("+", "-"):
            tree = (self.words.pop(), tree, self.product())
        return tree

    def product(self):
        tree = self.atom()
        while self.words[-1] == "*":
            tree = (self.words.pop(), tree, self.atom())
        return tree

    def atom(self):
        word = self.words.pop()
        if word[:2] in ("t.", "s."):
            self.rows.add(word[0])
            return "cell", word[0], column_of(word)
        if word == "(":
            return (self.sum(), self.words.pop())[0]
        if word in FUNCTIONS:
            arguments = []
            while self.words.pop() != ")":
                arguments.append(self.sum())
            return word, *arguments
        if word.startswith("'"):
            return "constant", word[1:-1].replace("''", "'")
        return "constant", word == "true" if word in ("true", "false") else Fraction(word)
