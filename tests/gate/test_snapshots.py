"""Snapshots can be lost without loss, old ones go, and format 1 stays readable."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa

from evidc_airflow.errors import UsageError
from evidc_airflow.gate.reviewing import SNAPSHOTS_KEPT
from evidc_airflow.state import PathStore, snapshot
from tests.gate.site import Site, keys

FORMAT_1 = Path(__file__).parent / "format_1"
in_folders = pytest.mark.parametrize("store_kind", ["files", "s3"])
on_sqlite = pytest.mark.on("sqlite")


def name_of(site):
    (location,) = site.column("SELECT snapshot FROM evidc_monitors")
    return "/".join(location.split("/")[-2:])


def truncate(site):
    site.store.write(name_of(site), site.store.read(name_of(site))[:-100])


def flip_a_bit(site):
    data = bytearray(site.store.read(name_of(site)))
    data[len(data) // 2] ^= 1
    site.store.write(name_of(site), bytes(data))


def delete(site):
    folder = name_of(site).partition("/")[0]
    site.store.write(f"{folder}/9999999999-0.evidc", b"")
    site.store.prune(f"{folder}/9999999999-")


@pytest.mark.usefixtures("sketched")
@pytest.mark.parametrize("damage", [truncate, flip_a_bit, delete])
def test_a_damaged_snapshot_is_rebuilt_without_loss(sales, damage, caplog):
    sales.insert([sales.wrong(day=5)])
    sales.check(accept="keep")
    rules = sales.rules()
    damage(sales)
    sales.insert([late := sales.wrong(day=2, zip=4)])
    run = sales.check()
    assert "rebuilt from the audit tables" in caplog.text
    assert (run.delta_rows, run.blamed) == (1, keys(late))
    sales.sql(f"DELETE FROM sales WHERE id = {late['id']}")
    assert sales.check().status == "passed"
    assert sales.rules() == rules
    caplog.clear()
    sales.check()
    assert "rebuilt" not in caplog.text


def test_losing_both_copies_never_starts_a_silent_baseline(sales):
    delete(sales)
    sales.sql("DELETE FROM evidc_checkpoints")
    with pytest.raises(UsageError, match=r"lost both .* rediscover"):
        sales.check()
    assert sales.check(orders={"rediscover": True}).status == "baseline"


@in_folders
def test_old_snapshots_are_pruned_and_other_monitors_keep_theirs(sales, caplog):
    sales.check(monitor="other/../monitor")
    for _ in range(SNAPSHOTS_KEPT + 2):
        sales.check()
    root = sales.store._root
    assert sorted(len(list(folder.glob("*.evidc"))) for folder in root.iterdir()) == [
        1,
        SNAPSHOTS_KEPT,
    ]
    assert "rebuilt" not in caplog.text


@on_sqlite
def test_the_state_can_move_to_another_store(sales, s3_bucket):
    sales.store = PathStore(s3_bucket)
    sales.insert(sales.sales(3, day=2))
    assert sales.check().delta_rows == 3


def test_trimming_the_audit_history_as_documented_changes_no_verdict(sales):
    page = (Path(__file__).parents[2] / "docs/state.md").read_text()
    statements = [line for line in page.splitlines() if line.startswith("DELETE FROM")]
    sales.insert([wrong := sales.wrong(day=2)])
    sales.check()
    sales.sql(*(statement.replace("2025-01-01", "2999-01-01") for statement in statements))
    for table in ("runs", "audit", "findings", "violations"):
        assert sales.column(f"SELECT count(*) FROM evidc_{table}") == [0]
    delete(sales)
    assert sales.check().blamed == keys(wrong)


@on_sqlite
def test_newer_formats_are_refused(sales, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(snapshot, "FORMAT_VERSION", 4)
        sales.check()
    with pytest.raises(UsageError, match=r"snapshot has format 4.*upgrade"):
        sales.check()
    sales.sql("UPDATE evidc_monitors SET format_version = 4")
    with pytest.raises(UsageError, match=r"audit tables have format 4.*upgrade"):
        sales.check()


@pytest.mark.parametrize("monitor", ["listed", "sketched"])
@pytest.mark.parametrize("has_snapshot", [True, False], ids=["snapshot", "audit tables alone"])
def test_format_1_still_opens(tmp_path, monitor, has_snapshot, caplog):
    """The files were written by the first release, and must never be written again."""
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.executescript((FORMAT_1 / "warehouse.sql").read_text())
    if has_snapshot:
        shutil.copytree(FORMAT_1 / "state", tmp_path / "state")
    site = Site(sa.make_url(f"sqlite:///{tmp_path}/old.db"), PathStore(tmp_path / "state"))
    site.settings |= {"monitor": monitor, "rules": ["not(t.amount < 0)"]}
    rules = site.rules(monitor)
    run = site.check()
    assert (run.status, run.delta_rows, run.revision) == ("passed", 0, 3)
    assert site.rules(monitor).items() > rules.items()  # with the kinds that format 1 lacked
    assert not list(tmp_path.rglob("*.segment"))
    assert ("rebuilt" in caplog.text) != has_snapshot
    site.sql("UPDATE sales SET city = 'Elsewhere' WHERE id = 20")
    assert site.check().blamed == {"20"}


def test_the_first_run_after_format_1_is_judged_by_the_old_rules_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.executescript((FORMAT_1 / "warehouse.sql").read_text())
    site = Site(sa.make_url(f"sqlite:///{tmp_path}/old.db"), PathStore(tmp_path / "state"))
    site.settings |= {"monitor": "listed", "rules": ["not(t.amount < 0)"]}
    site.sql("INSERT INTO sales SELECT id + 1000, zip, city, NULL, 99 FROM sales WHERE id <= 100")
    run = site.check()
    assert (run.status, run.delta_rows, run.blamed) == ("passed", 100, set())
