"""Random rules with NULL tests, lists, arithmetic and functions, and rows to try them on."""

from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa

from evidc_airflow.core.rules import declare
from evidc_airflow.errors import RuleError
from tests.engines import random_rules

# Each column's type in SQL and in Arrow, and its values: halves, sums that floats miss, letters
# past ASCII and blanks that are no spaces.
TABLE = {
    "a": ("INTEGER", pa.int64(), [-15, 0, 1, 2, 3, 25]),
    "b": ("BIGINT", pa.int64(), [-1, 1, 2, 3, 2**31]),
    "x": ("DOUBLE PRECISION", pa.float64(), [-2.5, 0.1, 0.2, 0.3, 0.5, 1.0, 2.5, 2.675]),
    "m": (
        "DECIMAL(9, 3)",
        pa.decimal128(9, 3),
        [*map(Decimal, ["-2.5", ".1", ".2", ".3", "1", "2.675"])],
    ),
    "e": ("VARCHAR(20)", pa.string(), ["a", "A", " a ", "", "É", "é", "\xa0a\t", "ΟΔΟΣ", "ß", "İ"]),
    "f": ("VARCHAR(20)", pa.string(), ["a", "A", "é", "i", "οδοσ", "😀", "it's", "100%"]),
    "d": ("DATE", pa.date32(), [date(1969, 12, 31), date(2026, 1, 1), date(2026, 1, 2)]),
    "w": ("TIMESTAMP", pa.timestamp("us"), [datetime(2026, 1, 1, hour) for hour in (0, 12)]),
    "y": ("BOOLEAN", pa.bool_(), [True, False]),
}
CONSTANTS = {
    "number": ["0", "1", "2", "3", "-3", "0.3", "2.5", "2.68"],
    "text": ["'a'", "'A'", "'é'", "'É'", "''", "'i'", "'it''s'", "'100%'"],
    "moment": ["'2026-01-01'", "'2026-01-01 12:00:00'", "'2026-01-02'"],
    "interval": ["'1 days'", "'12 hours'", "'0 days'"],
    "boolean": ["true", "false"],
}
EXAMPLES = [
    "not(t.a = s.a and t.d is null and s.d is null)",
    "not(lower(t.e) = lower(s.e))",
    "not(upper(trim(t.e)) = upper(s.f))",
    "not(t.a + t.m != t.b)",
    "not(t.x + 0.2 = 0.3)",
    "not(t.f = 'a' and t.e is null)",
    "not(t.x = s.m)",
    "not(t.a = s.a and t.e is distinct from s.e and t.y is distinct from s.y)",
    "not(" + " and ".join(f"t.{name} is not distinct from s.{name}" for name in "dwy") + ")",
    "not(" + " and ".join(f"t.{name} is not distinct from s.{name}" for name in "emx") + ")",
    "not(t.a = s.a and abs(t.m - s.m) <= 0.1)",
    "not(t.b * t.b * t.b * t.b * t.b > s.b * s.b * s.b * s.b * s.b and t.a = s.a)",
    "not(round(t.a, -1) in (-20, 30))",
    "not(round(t.m, 2) = 2.68 and round(t.x) != -3)",
    "not(t.d - t.w >= '12 hours')",
    "accepted(e: 'a', 'é')",
    "between(m, 0.1, 0.3)",
    "not_null(y)",
]


def random_rows(chance, count):
    return [
        {"id": n} | {name: chance.choice([None, *values]) for name, (*_, values) in TABLE.items()}
        for n in range(count)
    ]


def as_arrow(rows):
    types = {"id": pa.int64()} | {name: type_ for name, (_, type_, _) in TABLE.items()}
    return pa.Table.from_pylist(rows, pa.schema(types))


def stored(site, rows):
    """Fill the site's table, and give the rows as it holds them."""
    types = {name: declared for name, (declared, *_) in TABLE.items()}
    if site.dialect == "mariadb":
        types |= {"w": "DATETIME", "e": "TEXT CHARSET utf8mb4", "f": "TEXT CHARSET utf8mb4"}
    site.create({"id": "INTEGER PRIMARY KEY", **types})
    spelled = [{n: str(v) if isinstance(v, date) else v for n, v in r.items()} for r in rows]
    random_rules.fill(site, spelled)
    if site.dialect == "sqlite":  # which has no decimals
        return [row | {"m": None if row["m"] is None else float(row["m"])} for row in rows]
    return rows


def random_term(chance, kind, row, depth):
    def term(kind=kind):
        return random_term(chance, kind, row, depth - 1)

    def either(kind=kind):
        return term(kind) if chance.random() < 0.6 else chance.choice(CONSTANTS[kind])

    if kind == "interval":
        return f"({term('moment')} - {either('moment')})"
    if depth <= 0 or kind == "boolean" or chance.random() < 0.3:
        names = {"number": "abxm", "text": "ef", "moment": "dw", "boolean": "y"}[kind]
        return f"{row}.{chance.choice(names)}"
    forms = {
        "text": [lambda: f"{chance.choice(['lower', 'upper', 'trim'])}({term()})"],
        "moment": [
            lambda: f"({term()} {chance.choice('+-')} {chance.choice(CONSTANTS['interval'])})"
        ],
        "number": [
            *[lambda: f"({term()} {chance.choice('+-*')} {either()})"] * 3,
            lambda: f"{chance.choice(['abs', 'round', '-'])}({term()})",
            lambda: f"round({term()}, {chance.choice([-1, 1, 2])})",
            lambda: f"length({term('text')})",
        ],
    }
    return chance.choice(forms[kind])()


def random_predicate(chance, rows):
    kind = chance.choice(["number"] * 4 + ["text"] * 3 + ["moment", "interval", "boolean"])
    row, other = chance.choice(rows), chance.choice(rows)
    left, constants = random_term(chance, kind, row, 2), CONSTANTS[kind]
    is_ordered = kind not in ("text", "boolean")
    signs = ["=", "!=", "is distinct from", "is not distinct from"]
    sign = chance.choice(signs + ["<", "<=", ">", ">="] * is_ordered)
    forms = [
        f"is {chance.choice(['', 'not '])}null",
        f"{chance.choice(['', 'not '])}in ({', '.join(chance.sample(constants, 2))})",
        f"{sign} {chance.choice(constants)}",
        *[f"{sign} {random_term(chance, kind, other, 1)}"] * 3,
        *[f"{sign} {left.replace(f'{row}.', f'{other}.')}"] * 3 * (row != other),
        *[f"not between {chance.choice(constants)} and {random_term(chance, kind, row, 0)}"]
        * is_ordered,
    ]
    return f"{left} {chance.choice(forms)}"


def random_rules_of(chance, count):
    """The examples, then so many random rules."""
    rules = [declared.rule for declared in declare(EXAMPLES)]
    while len(rules) < len(EXAMPLES) + count:
        rows = chance.choice(["t", "ts", "ts"])
        parts = [random_predicate(chance, rows) for _ in range(chance.randint(1, 3))]
        try:
            rules.append(declare([f"not({' and '.join(parts)})"])[0].rule)
        except RuleError as error:
            assert "the same values twice" in str(error)
    return rules
