"""The same loads give the same rules, verdicts and blamed rows on every engine."""

import pytest

from tests.conftest import DATABASES
from tests.engines.sequences import COLUMNS, Shops, play


def assert_same(outcomes, expected):
    for number, (found, wanted) in enumerate(zip(outcomes, expected, strict=True)):
        for name in wanted:
            assert found[name] == wanted[name], f"{name} of run {number}"
    assert any(run["blamed"] for run in expected[1:])


def test_a_random_history_is_judged_as_the_local_engine_judges_it(new_site, dialect):
    seed = DATABASES.index(dialect)
    expected = play(new_site("sqlite"), seed, ["local"], steps=5)
    assert_same(play(new_site(dialect), seed, ["sql"], steps=5), expected)


@pytest.mark.usefixtures("cramped")
def test_so_it_is_when_every_answer_is_cut_short(new_site, dialect):
    seed = 10 + DATABASES.index(dialect)
    expected = play(new_site("sqlite"), seed, ["local"], steps=3)
    assert_same(play(new_site(dialect), seed, ["sql"], steps=3), expected)


@pytest.mark.usefixtures("cramped")
def test_verifying_a_sample_gives_the_rules_of_the_whole_table(site):
    shops = Shops(site, seed=5)
    site.create(COLUMNS)
    shops.add(300, 1, noise=0.02)
    site.sql("INSERT INTO sales SELECT * FROM sales WHERE id = 7")
    site.settings |= {"max_predicates": 2 + (site.dialect == "sqlite")}
    site.check(monitor="sql")
    site.check(monitor="local", engine="local")
    assert site.rules("sql") == site.rules("local")


def test_a_monitor_changes_engine_between_runs(new_site, dialect):
    seed = 20 + DATABASES.index(dialect)
    expected = play(new_site("sqlite"), seed, ["local"], steps=6)
    assert_same(play(new_site(dialect), seed, ["local", "sql"], steps=6), expected)
