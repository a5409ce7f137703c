"""Every form of rule against the naive verifier: on the worker, in SQL, and at the gate."""

import logging
import random
import sys
import unicodedata

import pytest

from evidc_airflow.core import Rule, maintain, violations
from evidc_airflow.core.rules import Cell
from evidc_airflow.core.rules.terms import Call
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.tables.computing import values_of
from evidc_airflow.engines.sql import conflicts, load, on_worker
from evidc_airflow.warehouse import dialects
from tests import naive, naive_language
from tests.engines.random_forms import as_arrow, random_rows, random_rules_of, stored
from tests.engines.test_conflicts import FIRST_NEW, across, ids, opened
from tests.engines.test_listing import listed

ROWS, COUNT = FIRST_NEW + 15, 8


@pytest.mark.parametrize("seed", range(2))
def test_the_worker_finds_the_pairs_that_the_naive_verifier_finds(seed):
    chance = random.Random(seed)
    rows = random_rows(chance, 20)
    table, broken = as_arrow(rows), 0
    for rule in random_rules_of(chance, 120):
        pairs = naive.breaks(rule, rows)
        assert violations(rule, table).to_numpy().tolist() == list(map(list, pairs)), rule
        is_broken = any(max(pair) >= 17 for pair in pairs)
        assert (
            bool(maintain([rule], table[:17], table[17:], max_predicates=1).invalidated)
            == is_broken
        ), rule
        copies = [naive.breaks(rule, [row, row]) != [] for row in rows]
        assert (
            rule.is_on_one_row or EncodedRows(table).clashing_with_a_copy(rule).tolist() == copies
        )
        assert Rule.parse(str(rule)) == rule == Rule.from_json(rule.to_json())
        broken += is_broken
    assert 40 < broken < 130


@pytest.mark.usefixtures("cramped")
def test_the_database_finds_the_offenders_and_partners_that_the_naive_verifier_finds(site):
    chance = random.Random(site.dialect)
    rows, rules = stored(site, random_rows(chance, ROWS)), random_rules_of(chance, COUNT)
    with opened(site) as table:
        delta = table.fresh.fetch()
        for rule in rules:
            wanted = {row for pair in naive.breaks(rule, rows) for row in pair}
            assert sorted(ids(load._offenders(rule, table.all))) == sorted(wanted), rule
            if not rule.is_on_one_row:
                pairs = across(rule, rows)
                found = conflicts.partners(
                    rule, [], delta, table.fresh, table.settled, table.nothing
                )
                assert {n for n, old in pairs if old in ids(found)} == {n for n, _ in pairs}, rule
        assert sum(on_worker.is_needed(rule, table) for rule in rules) < len(rules) // 4


def test_listed_queries_find_the_pairs_that_the_naive_verifier_finds(site):
    chance = random.Random(f"listed {site.dialect}")
    rows = stored(site, random_rows(chance, 25))
    rules = [
        str(rule) for rule in random_rules_of(chance, 5 * COUNT) if "t.b * t.b" not in str(rule)
    ]
    compared = 0
    for rule, found in zip(rules, listed(site, rules), strict=True):
        if found is not None:
            pairs = [(r.get("t_id", r.get("s_id")), r.get("s_id", r.get("t_id"))) for r in found]
            assert sorted(pairs) == naive.breaks(rule, rows), rule
            compared += 1
    assert compared > len(rules) // 2


def assert_the_gate_blames_as_the_naive_verifier(site, engine, count):
    """Each rule blames a row of every pair that breaks it, and no other row. Row 0 is old."""
    chance = random.Random(f"gate {site.dialect}")
    rows = stored(site, random_rows(chance, ROWS))
    rules = list(dict.fromkeys(random_rules_of(chance, count)))
    site.sql(
        "CREATE TABLE later AS SELECT * FROM sales WHERE id >= 1", "DELETE FROM sales WHERE id >= 1"
    )
    site.settings |= {"cursor": "id", "engine": engine, "rules": rules, "fail_on": "declared"}
    site.settings |= {"learn": ["pairs"], "max_predicates": 1, "max_samples": 10_000}
    site.check()
    site.sql("INSERT INTO sales SELECT * FROM later")
    run = site.check()
    assert run.status == "failed"
    told = site.query(
        f"SELECT rule_id, row_key FROM evidc_violations WHERE run_key = '{run.run_key}'"
    )
    for rule in rules:
        pairs = naive.breaks(rule, rows)
        blamed = {int(key) for rule_id, key in told if rule_id == rule.id}
        assert blamed <= {row for pair in pairs for row in pair}, rule
        assert all(blamed & {t, s} for t, s in pairs if t or s), rule


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_the_gate_blames_as_the_naive_verifier(site, engine):
    assert_the_gate_blames_as_the_naive_verifier(site, engine, 6)


@pytest.mark.on("postgresql")
def test_a_dialect_that_declares_no_function_has_them_computed_on_the_worker(
    site, monkeypatch, caplog
):
    monkeypatch.setattr(dialects.PostgreSQL, "syntax_class", dialects.generic.Syntax)
    site.create({"id": "INTEGER", "email": "TEXT"})
    site.settings |= {"cursor": "id", "rules": ["not(lower(t.email) = lower(s.email))"]}
    site.insert([{"id": n, "email": email} for n, email in enumerate("aÉAb")])
    assert site.check().blamed == {"2"}
    site.insert([{"id": 4, "email": "c"}, {"id": 5, "email": "é"}])
    assert site.check().blamed == {"5"}
    assert "The database cannot compute 'lower' exactly" in caplog.text


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("engine", ["local", "sql"])
def test_an_accepted_row_is_no_reason_to_blame_later_ones(site):
    site.create({"id": "INTEGER", "email": "TEXT", "plan": "TEXT"})
    rule = "not(lower(t.email) = lower(s.email) and t.plan is distinct from s.plan)"
    site.settings |= {"cursor": "id", "rules": [rule], "fail_on": "declared"}
    loads = [("a", None), ("A", "x"), ("A", None), ("a", "y")]
    blamed = []
    for key, (email, plan) in enumerate(loads):
        site.insert([{"id": key, "email": email, "plan": plan}])
        blamed.append(site.check(accept="keep").blamed)
    assert blamed == [set(), {"1"}, set(), {"3"}]


@pytest.mark.parametrize("function", ["lower", "upper"])
def test_every_letter_changes_its_case_alike_everywhere(site, function):
    letters = [
        chr(code) for code in range(sys.maxunicode) if unicodedata.category(chr(code)) != "Cn"
    ]
    letters = [letter for letter in letters if letter != letter.lower() or letter != letter.upper()]
    # Unicode 16 gave capitals to two old letters, and not every database has them yet.
    texts = ["".join(sorted(set(letters[i::8]) - set("ɤƛ"))) for i in range(8)]
    site.create({"id": "INTEGER", "e": "TEXT" + " CHARSET utf8mb4" * (site.dialect == "mariadb")})
    site.insert([{"id": n, "e": text} for n, text in enumerate(texts)])
    call, wanted = (
        Call(function, (Cell("t", "e"),)),
        list(map(getattr(naive_language, function), texts)),
    )
    with opened(site) as table:
        rows = table.all.fetch().rows.sort_by("id")
        assert values_of(call, rows, table.schema).to_pylist() == wanted
        for number, text in enumerate(wanted):
            rule = Rule.parse(f"not({call} = '{text}')")
            assert not on_worker.is_needed(rule, table)
            assert ids(load._offenders(rule, table.all)) == [number]


def test_numbers_too_large_for_the_database_are_computed_on_the_worker(site, caplog):
    site.create({"id": "INTEGER", "n": "BIGINT"})
    site.insert([{"id": i, "n": n} for i, n in enumerate([2**63 - 1, 2**63 - 2, -(2**63), 5])])
    cases = {
        "not(t.n + 1 = 9223372036854775808)": [0],
        "not(abs(t.n) > 9223372036854775807)": [2],
        "not(t.n + t.n = s.n + s.n + 2)": [0, 1],
        f"not(t.n * t.n * t.n * t.id = {(2**63 - 2) ** 3})": [1],
    }
    with opened(site) as table, caplog.at_level(logging.WARNING):
        for text, wanted in cases.items():
            assert sorted(ids(load._offenders(Rule.parse(text), table.all))) == wanted, text
    is_narrow = site.dialect in ("sqlite", "duckdb")
    assert ("cannot compute such large numbers" in caplog.text) == is_narrow


def test_expressions_of_any_allowed_size_are_checked(site):
    rows = stored(site, random_rows(random.Random(1), 12))
    terms = ["abs(" * depth + "t.x" + ")" * depth for depth in (4, 8, 11, 20)]
    terms += ["round(round(t.m * 3, 1) * t.x)", "length(upper(lower(upper(t.e))))"]
    terms += [" + ".join(["t.a"] * 50), "t.d" + " + '1 days'" * 3, "t.w" + " - '1 days'" * 8]
    texts = [f"not({term} < {term.replace('t.', 's.')} and t.b <= s.b)" for term in terms]
    texts.append(f"not(t.a = s.a and {' and '.join(f't.b != {-n}' for n in range(1100))})")
    with opened(site) as table:
        delta = table.all.fetch()
        for rule in map(Rule.parse, texts):
            wanted = {row for pair in naive.breaks(rule, rows) for row in pair}
            assert set(ids(load._offenders(rule, table.all))) == wanted, rule
            assert len(conflicts.partners(rule, [], delta, table.all, table.all, table.nothing))


def test_halves_round_away_from_zero(site):
    values = [0.49999999999999994, 0.5, 1.5, 2.5, -0.5, -2.5, 2.0**52 + 1, 1e200]
    site.create({"id": "INTEGER", "x": "DOUBLE PRECISION", "r": "DOUBLE PRECISION"})
    wanted = [0.0, 1.0, 2.0, 3.0, -1.0, -3.0, 2.0**52 + 1, 1e200]
    site.insert(
        [{"id": n, "x": x, "r": r} for n, (x, r) in enumerate(zip(values, wanted, strict=True))]
    )
    rule = Rule.parse("not(round(t.x) = t.r)")
    with opened(site) as table:
        assert not on_worker.is_needed(rule, table)
        found = load._offenders(rule, table.all)
    assert len(found) == len(values) == EncodedRows(found.rows).alone(rule).sum()
