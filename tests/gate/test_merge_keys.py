"""A merge replaces a row whose key holds NULL."""

import pytest


@pytest.fixture(params=["local", "sql"])
def engine(request):
    return request.param


def line(a, b, code):
    return {"a": a, "b": b, "code": code}


OLD = [
    line(1, 1, 10),
    line(1, None, 11),
    line(None, 1, 12),
    line(None, None, 13),
    line(2, None, 14),
]
SETTINGS = {"cursor": None, "key": ["a", "b"], "rules": ["unique(code)"], "fail_on": "declared"}


def assert_a_merge_matches_null_keys(site):
    """A row that was not replaced would clash with its own new version."""
    for table in ("sales", "staged"):
        site.create(dict.fromkeys(OLD[0], "INTEGER"), table)
    site.insert(OLD)
    site.settings |= SETTINGS
    site.check()
    site.settings |= {"staging_table": "staged", "staging_mode": "merge"}
    site.insert([line(1, None, 12), line(None, 1, 13), line(None, None, 11)], "staged")
    run = site.check()
    assert (run.status, run.table_rows) == ("passed", len(OLD))
    site.insert([line(3, None, 14)], "staged")
    run = site.check()
    assert (run.status, run.blamed_rows, run.table_rows) == ("failed", 1, len(OLD) + 1)


def test_a_merge_matches_null_keys(site):
    assert_a_merge_matches_null_keys(site)
