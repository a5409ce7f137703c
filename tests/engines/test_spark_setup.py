"""The Spark engine's parts that need no cluster: its session and its ranges."""

import json
from collections import Counter
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dags.demo.local_airflow import Airflow
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines.local.scan import LocalScan
from evidc_airflow.engines.spark import open_session, session
from evidc_airflow.engines.spark.ranges import ranges, up_to
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.source import open_source
from tests.airflow_runs.conftest import Pipeline
from tests.engines.spark_cluster import LOOPBACK, QUICK_START, needs_java
from tests.gate.site import Raw
from tests.gate.values import ORDERED, UNORDERED

on_servers = pytest.mark.on("postgresql", "mariadb")


@pytest.mark.on("sqlite")
@pytest.mark.parametrize(
    ("missing", "message"),
    [("find_spec", r"install evidc-airflow\[spark\]"), ("has_java", "install a JDK")],
)
def test_what_is_missing_is_named(site, monkeypatch, missing, message):
    monkeypatch.setattr(session, missing, lambda *_: None)
    with pytest.raises(UsageError, match=message):
        site.check(engine="spark")


def test_spark_connect_is_refused():
    with pytest.raises(UsageError, match="Spark Connect"), open_session("sc://127.0.0.1:1"):
        pass


@needs_java
def test_the_operator_takes_its_master_from_a_connection(new_database, tmp_path):
    rows = {"id": range(50), "zip": [n % 5 for n in range(50)]}
    pq.write_table(pa.table(rows), tmp_path / "rows.parquet")
    (tmp_path / "events").mkdir()
    extra = {
        "spark.driver.extraJavaOptions": QUICK_START,
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": str(tmp_path / "events"),
        "spark.eventLog.compress": "false",
    }
    spark = json.dumps({"conn_type": "spark", "host": "local[1]", "extra": extra})
    (tmp_path / "dags").mkdir()
    with Airflow(tmp_path, tmp_path / "dags", LOOPBACK | {"AIRFLOW_CONN_SPARK": spark}) as airflow:
        pipeline = Pipeline(airflow, new_database("sqlite")).write(
            conn_id=None,
            audit_conn_id="warehouse",
            table=f"parquet:{tmp_path}/rows.parquet",
            cursor="id",
            engine="spark",
            spark_conn_id="spark",
        )
        summary = pipeline.run().returned()
    assert (summary["status"], summary["table_rows"]) == ("baseline", 50)
    events = "".join(file.read_text() for file in tmp_path.glob("events/**/events*"))
    assert '"spark.master":"local[1]"' in events and "SparkListenerApplicationEnd" in events


@contextmanager
def opened(site, cursor, key=()):
    with open_source(
        site.warehouse, Settings(table="sales", cursor=cursor, key=key), None
    ) as source:
        yield source


def ids_in(source, parts):
    def ids(part):
        batches = source.read(source.select(source.target).where(part), source.columns)
        return [number for rows in batches for number in rows["id"].to_pylist()]

    return list(map(ids, parts))


@on_servers
def test_ranges_hold_each_row_once_whatever_the_cursors_type(site):
    listed = [*ORDERED[site.dialect].items(), *UNORDERED[site.dialect].items()]
    types = [(name, values) for name, values in listed if name not in ("price", "mood")]
    site.create({"id": "INTEGER", **{f"c{n}": name for n, (name, _) in enumerate(types)}})
    for place in range(7):
        row = {f"c{n}": Raw(v[place]) for n, (_, v) in enumerate(types) if place < len(v)}
        site.insert([{"id": place, **row}])
    cut = 0
    for number, (name, _) in enumerate(types):
        with opened(site, f"c{number}") as source:
            parts = up_to(source.next_watermark(), source, ranges(source, 7, None))
            found = Counter(number for ids in ids_in(source, parts) for number in ids)
        assert found == Counter(range(7)), name
        cut += len(parts) > 1
    assert cut > len(types) / 2


@on_servers
@pytest.mark.parametrize("days", [(1, 2, 3, 4), (1, 1, 1, 1)], ids=["by cursor", "by key"])
def test_ranges_are_of_equal_size(site, days):
    site.create()
    site.insert([row for day in days for row in site.sales(25, day=day)])
    with opened(site, "day", ("id",)) as source:
        assert list(map(len, ids_in(source, ranges(source, 4, None)))) == [25] * 4


@pytest.mark.on("postgresql")
def test_the_ledger_gives_ranges_without_a_query(site, sketched, monkeypatch):
    site.create()
    site.insert(site.sales(100))
    with opened(site, "id") as source:
        saved = LocalScan(source, None).tracker.next_ledger()
    with opened(site, "id") as source:
        with monkeypatch.context() as patch:
            patch.setattr(source.dialect, "fetch", None)
            parts = ranges(source, 4, saved)
        assert list(map(len, ids_in(source, parts))) == [26, 25, 25, 24]


@pytest.mark.on("mariadb")
def test_a_row_whose_cursor_moves_during_the_read_is_left_to_the_next_run(site):
    site.create()
    site.insert(site.sales(2, day=1) + site.sales(2, day=2))
    with opened(site, "day") as source:
        parts = up_to(source.next_watermark(), source, ranges(source, 2, None))
        (first,) = ids_in(source, parts[:1])
    site.sql("UPDATE sales SET day = 3 WHERE id = 1")
    with opened(site, "day") as later:
        later.target = source.target  # as an executor gets it
        assert [first, *ids_in(later, parts[1:])] == [[1, 2], [3, 4]]
