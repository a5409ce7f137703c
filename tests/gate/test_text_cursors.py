"""A cursor of text, whose values must stay out of the snapshot."""

import zipfile

import pytest

from tests.gate.site import SALES, keys, readable

pytestmark = [
    pytest.mark.on("sqlite", "postgresql"),
    pytest.mark.parametrize("engine", ["local", "sql"]),
    pytest.mark.parametrize("store_kind", ["files"]),
]


@pytest.fixture
def batches(site):
    site.create(SALES | {"day": "TEXT"})
    site.insert([row for day in range(8) for row in site.sales(100, day=f"secret-{day}")])
    site.check()
    return site


def test_a_column_is_renamed_beside_it(batches):
    batches.insert([wrong := batches.wrong(day="secret-8"), *batches.sales(99, day="secret-8")])
    batches.sql("ALTER TABLE sales RENAME COLUMN city TO town")
    run = batches.check(accept="keep")
    assert (run.status, run.delta_rows, run.blamed) == ("accepted", 100, keys(wrong))


def test_an_accepted_volume_leaves_no_value_in_the_snapshot(batches):
    batches.insert(batches.sales(12, day="secret-8"))
    assert batches.check(accept="repair").status == "accepted"
    with zipfile.ZipFile(max(batches.store._root.rglob("*.evidc"))) as archive:
        assert not any(b"secret" in data for data in readable(archive))
