"""HoloClean's spelling of a rule: `t1&t2&EQ(t1.a,t2.a)&IQ(t1.b,t2.b)`."""

import re
from decimal import Decimal

from evidc_airflow.core.rules.predicate import Predicate
from evidc_airflow.core.rules.terms import Cell, Constant, Term
from evidc_airflow.core.rules.tokens import NUMBER, Token, Tokens

_OPERATORS = {"EQ": "=", "IQ": "!=", "LT": "<", "LTE": "<=", "GT": ">", "GTE": ">="}
_ROWS = re.compile(r"\s*(t\d)\s*(?:&\s*(t\d)\s*)?(?=&)")
# Names are not quoted, and may hold spaces and a pair of parentheses.
_OPERAND = r"""\s*+("[^"]*+"|'[^']*+'|(?:[^,()]++|\([^,()]*+\))++)\s*+"""
_PREDICATE = re.compile(rf"&\s*({'|'.join(_OPERATORS)})\s*\({_OPERAND},{_OPERAND}\)\s*")
_NUMBER = re.compile(rf"[-+]?{NUMBER}")


def read(tokens: Tokens) -> list[Predicate] | None:
    """None if the text is in another spelling."""
    text = tokens.text
    if not (head := _ROWS.match(text)):
        return None
    rows, position, predicates = dict(zip(head.groups(), "ts", strict=True)), head.end(), []

    def operand(found: re.Match[str], group: int, by_order: bool) -> Term:
        written = found[group].strip()
        row, _, column = written.partition(".")
        if row in rows and column:
            return Cell(rows[row], column)
        is_quoted = len(written) > 1 and written[0] == written[-1] and written[0] in "\"'"
        value = written[1:-1] if is_quoted else written
        # HoloClean quotes numbers too, and text has no order here.
        if _NUMBER.fullmatch(value) and (by_order or not is_quoted):
            return Constant(Decimal(value))
        if not is_quoted:
            wanted = f'{head[1]}.column, a number or "text"'
            tokens.fail(wanted, Token("", written, found.start(group)))
        return Constant(value)

    while position < len(text):
        if not (found := _PREDICATE.match(text, position)):
            wanted = f"&EQ(t1.a,t2.a), or the like with {', '.join(list(_OPERATORS)[1:])},"
            tokens.fail(wanted, Token("", text[position:], position))
        operator = _OPERATORS[found[1]]
        left, right = (operand(found, group, operator[0] in "<>") for group in (2, 3))
        if not (left.cells or right.cells):
            tokens.fail("a column on one side", Token("", found[2], found.start(2)))
        predicates.append(Predicate.of(left, operator, right))
        position = found.end()
    return predicates
