"""The right rows are blamed, and told as few findings."""

from collections import Counter

import pyarrow as pa
import pytest

from evidc_airflow.core import Rule
from evidc_airflow.core.judge import RuleSet, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.rules import Declared
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import chunks
from tests import naive
from tests.core.random_tables import RandomTable
from tests.core.shop import ZIP_CITY, Shop, blamed, ids


@pytest.fixture
def shop():
    return Shop().started()


def test_new_rows_are_blamed_against_history_however_many_they_are():
    shop = Shop(learn=["pairs"]).started()
    bad = shop.rows(100, zip=3, city="elsewhere")
    outcome = shop.check(shop.rows(20, zip=3) + bad)
    assert blamed(outcome) == ids(bad)
    (finding,) = outcome.findings
    assert (finding.column, finding.severity, finding.rules[0]) == ("city", "fail", ZIP_CITY)
    assert all(pair.other["load"] == 0 for pair in finding.pairs)


def test_among_new_rows_the_minority_is_blamed_wherever_it_stands(shop):
    shop.set(learn=["pairs"])
    bad = shop.rows(2, zip=500, city="typo")
    assert blamed(shop.check(bad + shop.rows(3, zip=500))) == ids(bad)


def test_in_a_tie_the_later_value_is_blamed(shop):
    shop.set(learn=["pairs"])
    rows = [row for city in "abab" for row in shop.rows(1, zip=500, city=city)]
    assert blamed(shop.check(rows)) == ids(rows[1::2])


def test_of_repeated_keys_all_but_the_first_are_blamed(shop):
    outcome = shop.check(shop.rows(3, id=5000))
    assert (outcome.blamed_rows, outcome.findings[0].column) == (2, "id")


def test_one_row_that_breaks_many_rules_is_one_finding():
    shop = Shop(
        extra=lambda n, load: {"shop": n % 20} | {f"x{i}": f"{n % 20}/{i}" for i in range(8)}
    ).started()
    shop.set(fail_on="any", learn=["pairs"])
    outcome = shop.check([row | {"x3": "2/3", "id": 9999} for row in shop.history[:1]])
    (finding,) = outcome.findings
    assert (finding.blamed_rows, finding.column) == (1, "x3")
    assert len(finding.rules) > 15


def test_the_sample_is_bounded_and_shows_every_row_before_any_twice(shop):
    cities, copies = shop.rows(30, zip=3, city="x", state="y"), shop.rows(2, id=1)
    for limit, rows in ((5, 5), (32, 32), (40, 32)):
        shop.set(max_samples=limit)
        outcome = shop.check(cities + copies)
        shown = Counter(
            p.row["id"] if p.row["id"] > 1 else id(p.row) for f in outcome.findings for p in f.pairs
        )
        assert (outcome.blamed_rows, shown.total(), len(shown)) == (32, limit, rows)
        assert all(finding.pairs for finding in outcome.findings)


@pytest.mark.parametrize(
    ("tolerance", "status"), [(1, "failed"), (2, "passed"), (0.019, "failed"), (0.02, "passed")]
)
def test_tolerance_lets_a_few_rows_pass_and_keeps_the_rule(shop, tolerance, status):
    shop.set(tolerance=tolerance)
    outcome = shop.check(shop.rows(98) + shop.rows(2, zip=3, city="typo"))
    assert (outcome.status, outcome.blamed_rows) == (status, 2)
    assert outcome.findings[0].severity == ("warn" if status == "passed" else "fail")
    assert shop.tier(ZIP_CITY) == "trusted"
    assert shop.check(shop.rows(10, zip=3)).findings == ()


@pytest.mark.parametrize("seed", range(150))
def test_declared_rules_of_every_form_agree_with_the_naive_verifier(seed, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 1)
    table = RandomTable(seed, rows=24)
    texts = [table.any_rule() for _ in range(1 + seed % 3)]
    broken = {Rule.parse(text): set(naive.breaks(text, table.rows)) for text in texts}
    pairs = set().union(*broken.values())
    cut = min([16, *(max(pair) for pair in pairs)])
    data = table.arrow().append_column("n", pa.array(range(24)))
    settings = Settings(
        table="table",
        columns=tuple(table.columns),
        rules=tuple(map(Declared, broken)),
        fail_on="declared",
        max_predicates=1,
    )
    rule_set = review(RuleSet(), StreamedLoad(data.schema, data[:cut], list), settings).rule_set

    outcome = review(rule_set, StreamedLoad(data.schema, data[cut:], [data[:cut]].copy), settings)

    assert (outcome.status == "failed") == bool(pairs)
    sample = [pair for finding in outcome.findings for pair in finding.pairs]
    guilty = {pair.row["n"] for pair in sample}
    assert len(guilty) == outcome.blamed_rows
    assert min(guilty, default=cut) >= cut
    assert all(guilty & set(pair) for pair in pairs)
    assert {pair.rule for pair in sample} == {rule for rule in broken if broken[rule]}
    for pair in sample:
        t, s = pair.row["n"], (pair.other or pair.row)["n"]
        assert {(t, s), (s, t)} & broken[pair.rule]
