"""A renamed column is known by its values, and its rows are not taken for new ones."""

import pytest

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines import Request, open_scan

pytestmark = pytest.mark.on("sqlite", "postgresql")
RENAME = "ALTER TABLE sales RENAME COLUMN {} TO {}".format
UPDATE = "UPDATE sales SET zip = 99 WHERE id = 5"
DROP = "ALTER TABLE sales DROP COLUMN amount"
CASES = {
    "one": ([RENAME("city", "a")], {"city": "a"}, 3),
    "two of a type": ([RENAME("zip", "a"), RENAME("amount", "b")], {"zip": "a", "amount": "b"}, 3),
    "the key": ([RENAME("id", "key_")], {"id": "key_"}, 3),
    "and an update": ([UPDATE, RENAME("amount", "zz")], {"amount": "zz"}, 4),
    "and a drop": ([RENAME("zip", "a"), DROP], {"zip": "a"}, 3),
    "other values": ([DROP, "ALTER TABLE sales ADD b INTEGER", "UPDATE sales SET b = id"], {}, 3),
}


def look(site, engine, checked, key):
    request = Request(site.warehouse, Settings(table="sales", cursor="day", key=key), checked)
    with open_scan(engine, request) as scan:
        renamed = dict(scan.load.renamed)
        scan.load.search(None)
        return renamed, len(scan.load.delta), scan.remember(RuleSet())


@pytest.mark.parametrize(
    ("first", "then"), [("local", "local"), ("sql", "sql"), ("local", "sql"), ("sql", "local")]
)
@pytest.mark.parametrize("case", CASES)
def test_a_rename_is_told_from_a_drop_and_an_addition(site, first, then, case):
    statements, renamed, new_rows = CASES[case]
    site.create()
    site.insert(site.sales(60))
    *_, checked = look(site, first, None, "id")
    site.insert(site.sales(3, day=2))
    site.sql(*statements)
    key = renamed.get("id", "id")
    *found, checked = look(site, then, checked, key)
    assert found == [renamed, new_rows]
    assert look(site, then, checked, key)[:2] == ({}, 0)
