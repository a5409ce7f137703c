"""NULL tests, lists, arithmetic, functions, other tools' spellings, and the limits on them."""

import json
from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

from evidc_airflow.core import Rule, maintain, violations
from evidc_airflow.core.rules import declare, export_rules, read_rules
from evidc_airflow.errors import LimitError, RuleError

TABLE = pa.table({"n": [1], "x": [0.5], "e": ["a"], "d": [date(2026, 1, 1)], "y": [True]})


def offenders(text, **columns):
    return violations(text, pa.table(columns))["t"].unique().tolist()


@pytest.mark.parametrize(
    ("written", "printed"),
    [
        ("not_null(a)", "not(t.a is null)"),
        ("accepted(a: 'y', 'x', 'y')", "not(t.a not in ('x', 'y'))"),
        ("between(a, -1.50, 1e3)", "not(t.a not between -1.5 and 1000)"),
        ("NOT(t.a IN (10, 9) AND t.b IS NOT NULL)", "not(t.a in (9, 10) and t.b is not null)"),
        ("not(t.a between 1 and t.b)", "not(t.a <= t.b and t.a >= 1)"),
        ("not(t.gross <> t.net+t.tax)", "not(t.net + t.tax != t.gross)"),
        ("not(t.a -1 > 60 * 60)", "not(t.a - 1 > 3600)"),
        ("not((t.a - (t.b - 1)) * (2) < -t.c)", "not((t.a - (t.b - 1)) * 2 < -1 * t.c)"),
        ("not(ROUND(t.a, 0) = round(t.b, -2))", "not(round(t.a) = round(t.b, -2))"),
        ("not(s.a is distinct from t.a)", "not(t.a is distinct from s.a)"),
        ("not(t.a - s.a > 5)", "not(t.a > s.a + 5)"),
        ("not(5 < s.a - t.b + 1)", "not(t.b + 5 - 1 < s.a)"),
        ("not(abs(t.a - s.a) < 5)", "not(t.a + 5 > s.a and t.a < s.a + 5)"),
        ("not(t.g = s.g and abs(t.a - s.a) > 5)", "not(t.g = s.g and t.a > s.a + 5)"),
        ("!(t.a == s.a and t.b != s.b)", "not(t.a = s.a and t.b != s.b)"),
        ("¬{ t.a == s.a ∧ t.b != s.b }", "not(t.a = s.a and t.b != s.b)"),
        ("t1&t2&EQ(t1.a,t2.a)&IQ(t1.b,t2.b)", "not(t.a = s.a and t.b != s.b)"),
        ("t1&t2&GTE(t2.net (EUR), t1.a-b)", 'not(t."a-b" <= s."net (EUR)")'),
        ('t1&EQ(t1.zip,"01")&LT(t1.age,"18")', "not(t.age < 18 and t.zip = '01')"),
    ],
)
def test_a_rule_has_one_text_which_reads_back(written, printed):
    rule = Rule.parse(written)
    assert str(rule) == printed
    stored = Rule.from_json(json.loads(json.dumps(rule.to_json())))
    assert rule.id == Rule.parse(printed).id == stored.id


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("not_null(email)", "email is never NULL."),
        ("accepted(status: 'open', 'paid')", "status is always 'open' or 'paid'."),
        ("between(a, 0, 10)", "a is always between 0 and 10."),
        (
            f"accepted(a: {str(list(range(20)))[1:-1]})",
            "a is always 0, 1, 2, 3, 4 or one of 15 more values.",
        ),
        ("not(lower(t.email) = lower(s.email))", "No two rows have the same lower(email)."),
        ("not(t.a + t.b != t.c)", "There is no row where a + b is not c."),
        ("not(t.a = 1 and t.b is null)", "There is no row where a is 1 and b is NULL."),
        (
            "not(t.id = s.id and t.end is null and s.end is null)",
            "There are no two rows where id is the same, the first's end is NULL "
            "and the second's end is NULL.",
        ),
    ],
)
def test_plain_words(text, words):
    assert Rule.parse(text).describe() == words


def test_columns_are_renamed_in_every_form():
    text = "not(lower(t.{0}) = s.{1} and t.{1} is null and t.c not between t.{0} and 1)"
    renamed = Rule.parse(text.format("a", "b")).renamed({"a": "b", "b": "z"})
    assert (renamed, renamed.columns) == (Rule.parse(text.format("b", "z")), ("b", "c", "z"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("not(t.n = null)", "position 11. Write 'is null'"),
        ("not(t.n in (1, null))", "position 16"),
        ("not(t.n in ())", "position 13"),
        ("not(t.n / 2 > 1)", "position 9. .*division"),
        ("not(sqrt(t.n) > 1)", "position 5. .*abs, round, lower"),
        ("not(t.e = lower('A'))", "position 17. Write a column"),
        ("not(t.n * s.n > 1)", "each row on its own side"),
        ("not(t.x < s.x and abs(t.n - s.n) > 1)", "in each of two rules"),
        ("not(t.n - s.n in (1))", "columns of one row"),
        ("not(round(t.x, 0.5) > 1)", "a whole number from -15 to 15"),
        ("between(n, 10, 0)", "position 12. Write the lower end"),
        ("t1&t2&SIM(t1.e,t2.e)", "position 6"),
        ("t1&t2&EQ(t1.e,t3.e)", "position 15"),
        ("not(lower(t.n) = 'a')", "cannot take lower of int64"),
        ("not(t.e + 1 > 2)", "cannot compute t.e \\+ 1"),
        ("not(t.d + 1 > t.d)", "'30 days'"),
        ("not(t.d - t.d > 30)", "a duration such as"),
        ("not(length(t.e) = 'a')", "a number without quotes"),
        ("accepted(n: 1, 'x')", "a number without quotes"),
        ("between(e, 'a', 'b')", "text by order"),
        ("not(t.n in (1e60, 1e-60))", "Split the list"),
    ],
)
def test_a_mistake_gets_its_cause(text, message):
    with pytest.raises(RuleError, match=message):
        violations(text, TABLE)


def nested(depth):
    return f"not({'abs(' * depth}t.n{')' * depth} > 0)"


def summed(operations):
    return f"not({' + '.join(['t.n'] * (operations + 1))} > 0)"


def listing(values):
    return f"not(t.n in ({', '.join(map(str, range(values)))}))"


def joined(predicates):
    return f"not({' and '.join(f't.n != {-n}' for n in range(predicates))})"


@pytest.mark.parametrize(
    ("make", "limit", "message"),
    [
        (nested, 20, "nested over 20 deep"),
        (summed, 100, "over 100 operations"),
        (listing, 10_000, "over 10,000 values"),
        (joined, 2_000, "over 2,000 predicates"),
    ],
)
def test_a_rule_works_up_to_each_limit_and_is_refused_past_it(make, limit, message):
    rule = Rule.parse(make(limit))
    assert len(violations(Rule.from_json(json.loads(json.dumps(rule.to_json()))), TABLE)) == 1
    with pytest.raises(RuleError, match=message):
        Rule.parse(make(limit + 1))


@pytest.mark.parametrize(
    "text",
    [
        nested(50_000),
        "not(" + "(" * 100_000,
        "not(" + "- " * 100_000 + "t.n > 0)",
        summed(50_000),
        "not(t.n > " + " * ".join(["1e999"] * 50) + ")",
        "not(t.e = '" + "x" * 10_000_000 + "')",
        "t1&t2" + "&EQ(t1.a,t2.a)" * 30_000,
        "t1&t2&EQ(" + " " * 400_000,
    ],
    ids=range(8),
)
def test_a_huge_rule_gets_a_short_refusal(text):
    with pytest.raises(RuleError) as refusal:
        Rule.parse(text)
    assert len(str(refusal.value)) < 1000


def test_null_passes_a_list_and_a_range_and_nan_is_null():
    values = [None, float("nan"), 5.0, 1.0]
    assert offenders("accepted(a: 1)", a=values) == offenders("between(a, 0, 1)", a=values) == [2]
    assert offenders("not_null(a)", a=values) == [0, 1]
    assert offenders("not(t.a is distinct from 1)", a=values) == [0, 1, 2]
    assert offenders(
        "not(t.a + 1 is null and lower(t.b) is distinct from 'x')", a=[None], b=[None]
    ) == [0]


def test_integers_and_decimals_are_exact_and_floats_are_floats():
    assert offenders("not(t.a + t.a = 18446744073709551614)", a=[2**63 - 1, 2**63 - 2]) == [0]
    tenths = {name: [Decimal(n) / 10] for name, n in zip("abc", (1, 2, 3), strict=True)}
    assert offenders("not(t.a + t.b != t.c)", **tenths) == []
    assert offenders("not(t.a + t.b != t.c)", a=[0.1], b=[0.2], c=[0.3]) == [0]
    assert offenders("not(round(t.a + t.b, 2) != t.c)", a=[0.1], b=[0.2], c=[0.3]) == []
    roomy = pa.array([Decimal("1.5"), None], pa.decimal256(76, 38))
    assert offenders("not(t.a * t.a * t.a = 3.375 and round(t.a) = 2)", a=roomy) == [0]
    with pytest.raises(LimitError, match="over 76 digits"):
        offenders("not(t.a * t.a * t.a * t.a * t.a > 0)", a=[2**62])


def test_constants_take_the_type_of_their_column():
    assert offenders("not(t.a > 0.1)", a=pa.array([0.1, 0.2], pa.float32())) == [1]
    assert offenders("not(t.a * 100 > 10)", a=pa.array([0.1, 0.2], pa.float32())) == [1]
    assert offenders("accepted(a: 'x')", a=pa.array(["x", "y"]).dictionary_encode()) == [1]
    assert offenders("not(t.a = 'infinity')", a=[date(2026, 1, 1), date.max]) == [1]
    moments = pa.array([pd.Timestamp(n) for n in (1, 2)], pa.timestamp("ns"))
    assert offenders("not(t.a = '1970-01-01 00:00:00.000000002')", a=moments) == [1]
    ends = [datetime(2026, 1, 31), datetime(2026, 1, 31, 1)]
    assert offenders("not(t.b - t.a > '1 month')", a=[date(2026, 1, 1)] * 2, b=ends) == [1]


def test_a_learned_rule_cannot_be_checked_without_its_monitor():
    with pytest.raises(RuleError, match="what a monitor has learned"):
        violations("known(e)", TABLE)
    with pytest.raises(RuleError, match="what a monitor has learned"):
        maintain(["volume()"], TABLE, TABLE)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("5", 5),
        ("0", 0),
        ("0.01", 0.01),
        ("1%", 0.01),
        ("2.5 %", 0.025),
        ("1e-3", 0.001),
        ("", None),
    ],
)
def test_a_rule_has_its_own_tolerance_which_an_export_keeps(written, meant):
    (declared,) = read_rules(f"- rule: not_null(a)\n  tolerance: {written}".encode(), "f")
    assert (declared.tolerance, type(declared.tolerance)) == (meant, type(meant))
    item = {"rule": declared.rule, "tolerance": meant}
    assert read_rules(export_rules([item]).encode(), "f") == declare([item]) == (declared,)


@pytest.mark.parametrize("tolerance", [-1, 1.5, "100%", "few", True, "1,5%", float("nan"), [1]])
def test_a_tolerance_is_a_count_or_a_share(tolerance):
    with pytest.raises(RuleError, match="has tolerance"):
        declare([{"rule": "not_null(a)", "tolerance": tolerance}])


def test_a_rules_file_takes_rules_that_look_like_yaml():
    text = "- !(t.a == s.a)\n- rule: !(t.b==s.b)\n- t1&t2&EQ(t1.c,t2.c)\n- ¬{ t.d == s.d }\n"
    text += "- \"accepted(e: 'x', 'y')\"\n- known(f)\n"
    wanted = [*(f"unique({name})" for name in "abcd"), "not(t.e not in ('x', 'y'))", "known(f)"]
    assert read_rules(text.encode(), "f") == declare(wanted)
    with pytest.raises(RuleError, match="needs double quotes"):
        read_rules(b"- rule: accepted(e: 'x')", "f")
