"""Snapshots can be lost without loss, and old ones go."""

import pytest

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.errors import UsageError
from evidc_airflow.gate.reviewing import SNAPSHOTS_KEPT
from evidc_airflow.state import PathStore, snapshot
from tests.gate.site import keys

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


def test_trimming_the_audit_history_changes_no_verdict(sales):
    sales.insert([wrong := sales.wrong(day=2)])
    sales.check()
    sales.sql(
        *(f"DELETE FROM evidc_{name}" for name in ("runs", "audit", "findings", "violations"))
    )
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


@on_sqlite
def test_a_snapshot_with_a_field_of_the_wrong_type_is_refused(sales, monkeypatch, caplog):
    with monkeypatch.context() as faulty:
        stored = RuleSet.to_json
        faulty.setattr(RuleSet, "to_json", lambda rules: stored(rules) | {"bound": "four"})
        sales.check()
    with pytest.raises(UsageError, match="rediscover"):
        sales.check()
    assert "$.bound" in caplog.text
