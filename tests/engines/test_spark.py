"""The Spark engine against the local one. All that needs the cluster is here, so one starts."""

import json
import logging
import os
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import chain, cycle, repeat

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from evidc_airflow.cli import main
from evidc_airflow.core.judge.exact import restoring
from evidc_airflow.engines.spark import jobs, load, ranges, spread, warehouse
from evidc_airflow.engines.spark.spool import SparkSpool
from evidc_airflow.errors import TransientError, UsageError
from evidc_airflow.history import ledger
from evidc_airflow.warehouse.source import Source
from tests import servers
from tests.engines.sequences import COLUMNS, Shops, play
from tests.engines.spark_cluster import executors, local_cluster, needs_java, processes
from tests.engines.test_deletes import assert_deletes_are_incremental
from tests.engines.test_equivalence import assert_same
from tests.engines.test_forms import assert_the_gate_blames_as_the_naive_verifier
from tests.engines.test_matches import assert_counts_are_plain
from tests.gate import test_blamed_rows, test_constants, test_merge_keys, test_strays
from tests.gate.site import Raw, keys
from tests.gate.values import ORDERED
from tests.stories.parcels import TODAY, Carrier
from tests.stories.test_loads import FAULTS
from tests.stories.test_tables import DAMAGE, rebuild

pytestmark = [needs_java, pytest.mark.usefixtures("spark")]
on = pytest.mark.on
VARYING = ("monitor", "table", "run_key", "engine", "pruned_share", "seconds", "rows_read")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spark")


@pytest.fixture(scope="module")
def spark(folder):
    with local_cluster(folder, executors=2) as session:
        yield session


@pytest.fixture
def engine():
    return "local"


@pytest.fixture
def large(monkeypatch):
    """Some hundred rows then go the way of a billion: sampled, sliced, sketched, in ranges."""
    monkeypatch.setattr(load, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(restoring, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(spread, "SLICE_BYTES", 8000)
    monkeypatch.setattr(ledger, "MAX_LISTED_ROWS", 0)
    monkeypatch.setattr(ranges, "ROWS_PER_RANGE", 150)


def outcome(site, monitor, **settings):
    run = site.check(monitor=monitor, **settings)
    summary = {name: value for name, value in run.result.summary.items() if name not in VARYING}
    findings = [(found["column"], found["blamed_rows"]) for found in run.result.findings]
    return run, (summary, run.blamed, findings, site.events(run), site.rules(monitor))


def both(site, **settings):
    """Check with each engine, under a monitor of its own. They must agree."""
    _, expected = outcome(site, "local", **settings)
    run, found = outcome(site, "spark", **settings | {"engine": "spark"})
    assert found == expected
    return run


def filled(site):
    site.create()
    site.insert([row for day in (1, 2, 3, 4) for row in site.sales(100, day=day)])


def with_baselines(site, **settings):
    """The second monitor starts on the local engine too, which is quicker."""
    filled(site)
    site.settings |= settings
    for monitor in ("local", "spark"):
        assert site.check(monitor=monitor).status == "baseline"


@pytest.mark.parametrize(
    ("seed", "steps", "engines"), [(1, 5, ["spark"]), (2, 4, ["spark", "local", "spark", "sql"])]
)
def test_random_histories_go_as_on_the_local_engine(new_site, seed, steps, engines):
    expected = play(new_site("sqlite"), seed, ["local"], steps)
    assert_same(play(new_site("postgresql"), seed, engines, steps), expected)


@on("postgresql")
def test_the_executors_read_the_table_and_verify_the_baseline(site, large, monkeypatch, caplog):
    site.create(COLUMNS)
    shops = Shops(site, seed=3)
    for day in (1, 2, None, 3):
        shops.add(50, day, noise=0.05)
    site.settings["rules"] = ["fd(shop -> town)", "od(size -> price)", "not(t.size > 10)"]
    _, expected = outcome(site, "local")
    monkeypatch.delattr(Source, "rows")  # on the worker only
    with caplog.at_level(logging.INFO, "evidc_airflow"):
        run, found = outcome(site, "spark", engine="spark")
    assert found == expected
    assert [event for event, _ in site.events(run)].count("preexisting") == 3 < run.rules / 5
    assert "The executors read the table in 2 ranges." in caplog.messages


@on("mariadb")
def test_late_changed_and_deleted_rows_are_found(site, large):
    with_baselines(site)
    late = site.insert([site.wrong(day=2), site.wrong(day=None), *site.sales(5, day=5)])
    site.sql("UPDATE sales SET city = 'city 3' WHERE id = 7", "DELETE FROM sales WHERE id = 300")
    run = both(site)
    assert (run.delta_rows, run.late_rows, run.blamed) == (8, 3, keys(*late[:2]) | {"7"})


@on("duckdb")
@pytest.mark.parametrize("repair", ["single", "complete"])
def test_a_large_delta_goes_in_slices(site, large, repair, monkeypatch):
    site.create(COLUMNS)
    site.settings |= {"repair": repair, "fail_on": "any"}
    shops = Shops(site, seed=4)
    shops.add(100, 1, noise=0)
    for monitor in ("local", "spark"):
        site.check(monitor=monitor)
    shops.add(250, 2, noise=0.02)
    monkeypatch.setattr(warehouse, "RELAYED_BYTES", 0)
    sizes, broadcast = [], jobs.broadcast

    def measured(session, value):
        sizes.append(len(jobs.unpack(value[1])))
        return broadcast(session, value)

    monkeypatch.setattr(jobs, "broadcast", measured)
    run = both(site, accept="repair")
    assert run.status == "accepted" and run.repaired and run.blamed
    assert sizes[0] < 250  # A slice is so many bytes, so later ones of few columns hold all.


@on("sqlite")
def test_accepted_rows_are_no_reason_to_blame_later_ones(site):
    with_baselines(site)
    site.insert([site.wrong(day=5)])
    for monitor in ("local", "spark"):
        site.check(monitor=monitor, accept="keep")
    site.insert([wrong := site.wrong(day=6), *site.sales(3, day=6, zip=3, city="City 3")])
    assert both(site).blamed == keys(wrong)


@on("postgresql")
def test_staged_rows_replace_their_targets(site):
    filled(site)
    site.create(table="staged")
    site.settings |= {"staging_table": "staged", "staging_mode": "merge"}
    for monitor in ("local", "spark"):
        site.check(monitor=monitor)
    site.insert([site.sales(1, id=1, day=5)[0], wrong := site.wrong(day=5)], "staged")
    run = both(site)
    assert (run.delta_rows, run.blamed) == (2, keys(wrong))


@on("sqlite")
def test_columns_may_come_and_go(site, sketched):
    with_baselines(site, rules=["fd(zip -> city)"])
    site.sql("ALTER TABLE sales ADD region INTEGER", "UPDATE sales SET city = 'X' WHERE id = 5")
    assert both(site, accept="keep").blamed == {"5"}
    site.insert(site.sales(3, day=5))
    site.sql("ALTER TABLE sales DROP COLUMN amount")
    assert both(site).delta_rows == 3


@on("postgresql", "mariadb")
def test_every_type_reads_as_on_the_worker(site):
    types = {name: values for name, values in ORDERED[site.dialect].items() if name != "price"}
    site.create({"id": "INTEGER", **{f"c{n}": type_ for n, type_ in enumerate(types)}})
    for place in range(6):
        row = {f"c{n}": Raw(v[place]) for n, v in enumerate(types.values()) if place < len(v)}
        site.insert([{"id": place, **row}])
    cursor = f"c{next(n for n, name in enumerate(types) if name.startswith('TIMESTAMP'))}"
    site.check(cursor=cursor)
    run = site.check(cursor=cursor, engine="spark")
    assert (run.table_rows, run.delta_rows) == (6, 0)


@on("sqlite")
def test_parquet_files_are_a_source(site, tmp_path, spark, capsys):
    start, path = datetime(2024, 3, 31, tzinfo=UTC), tmp_path / "files"
    path.mkdir()

    def write(name, rows):
        moments = [start + timedelta(microseconds=row["day"]) for row in rows]
        table = pa.Table.from_pylist(rows).append_column("loaded.at", pa.array(moments))
        table = table.append_column("tags", pa.array([[1]] * len(rows)))
        pq.write_table(table, path / f"{name}.parquet")

    def check():
        flags = ["--table", f"parquet:{path}", "--audit-url", str(site.url), "--engine", "spark"]
        flags += ["--cursor", "loaded.at", "--key", "id", "--state", str(tmp_path), "--json"]
        code = main(["check", *flags, "--spark-master", spark.sparkContext.master])
        return code, json.loads(capsys.readouterr().out)

    write("first", site.sales(200) + site.sales(200, day=2))
    assert check()[1]["status"] == "baseline"
    write("second", [wrong := site.wrong(day=2), *site.sales(5, day=3)])
    code, summary = check()
    assert (code, summary["delta_rows"], summary["late_rows"]) == (1, 6, 1)
    assert set(site.column("SELECT row_key FROM evidc_violations")) == keys(wrong)


@on("sqlite")
def test_a_spark_table_is_a_source_and_copies_of_a_row_are_counted(site, spark):
    columns = "a INT, b DECIMAL(38, 2), c DATE, d STRING COLLATE UTF8_LCASE, e BOOLEAN"
    row = "(1, 0.25, DATE '2024-01-01', '{}', true)".format
    spark.sql(f"CREATE TABLE copies ({columns}) USING parquet")
    spark.sql(f"INSERT INTO copies VALUES {row('x')}")
    check = partial(site.check, table="spark:copies", engine="spark", cursor=None, key=None)
    check(rules=["fd(a -> d)"])
    spark.sql(f"INSERT INTO copies VALUES {row('x')}, {row('X')}")
    run = check(rules=["fd(a -> d)"])
    assert (run.status, run.delta_rows, run.blamed_rows) == ("failed", 2, 1)


@on("sqlite")
def test_spark_views_can_be_staged_and_filtered(site, spark):
    views = {
        "target": "(1, 1, 'a'), (2, 2, 'b')",
        "staged": "(1, 1, 'z'), (3, 2, 'z'), (4, 2, 'y')",
    }
    for name, rows in views.items():
        spark.sql(f"CREATE TEMP VIEW {name} AS SELECT * FROM VALUES {rows} AS t(id, zip, city)")
    site.settings |= {"table": "spark:target", "staging_table": "spark:staged", "cursor": "id"}
    run = site.check(engine="spark", staging_mode="merge", where="id < 4", rules="fd(zip -> city)")
    assert (run.delta_rows, run.table_rows, run.blamed) == (2, 3, {"3"})


@on("sqlite")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"table": "spark:absent"}, "cannot read the table .*absent"),
        ({"table": "parquet:/no/such/folder"}, "cannot read the table .*/no/such/folder"),
        ({"table": "spark:numbers", "cursor": "ids"}, 'Did you mean "id"'),
        ({"table": "spark:numbers", "where": "id >"}, "cannot read the table .*Syntax error"),
        ({"table": "spark:numbers", "staging_table": "numbers"}, "names no Spark source"),
    ],
)
def test_a_wrong_source_is_told_in_one_line(site, spark, settings, message):
    spark.range(0).createOrReplaceTempView("numbers")
    with pytest.raises(UsageError, match=message) as error:
        site.check(**{"engine": "spark", "cursor": None} | settings)
    assert "\n" not in str(error.value)


@pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")
def test_python_workers_are_reused_even_if_a_task_reads_no_input(spark):
    pids = jobs.mapped(spark.range(0, 2, 1, 2), lambda *_: [jobs.result(os.getpid())])
    assert len({pid for _ in range(6) for pid in jobs.results(pids)}) <= 6


@on("postgresql")
def test_failed_tasks_change_no_result(site, monkeypatch, tmp_path):
    with_baselines(site)
    site.insert([wrong := site.wrong(day=2), *site.sales(5, day=5)])
    # Each failure costs a new Python worker, so only every third job has one.
    mapped, turns = jobs.mapped, cycle([True, False, False])

    def failing_once(frame, work):
        def attempt(part, batches):
            from pyspark import TaskContext

            yield from work(part, batches)
            if not part and not TaskContext.get().attemptNumber():
                (tmp_path / f"failed {TaskContext.get().stageId()}").touch()
                raise OSError("the disk is full")

        return mapped(frame, attempt if next(turns) else work)

    monkeypatch.setattr(jobs, "mapped", failing_once)
    assert both(site, accept="repair").blamed == keys(wrong)
    assert len(list(tmp_path.glob("failed *"))) >= 3


def after_the_read(monkeypatch, happen):
    fill = SparkSpool.fill
    monkeypatch.setattr(SparkSpool, "fill", lambda spool: (fill(spool), happen(spool)))


@on("postgresql")
def test_lost_executors_change_no_result_though_the_table_has_changed(site, spark, monkeypatch):
    with_baselines(site)
    site.insert([site.wrong(day=5), *site.sales(5, day=5)])
    _, expected = outcome(site, "local")

    def lose_executors(spool):
        site.sql("UPDATE sales SET city = 'Utopia'")
        for executor in executors(spark):
            executor.kill()
            executor.wait(60)

    after_the_read(monkeypatch, lose_executors)
    assert outcome(site, "spark", engine="spark")[1] == expected


@on("mariadb")
def test_rows_that_differ_when_read_again_are_never_trusted(site, monkeypatch):
    with_baselines(site)
    site.insert([site.wrong(day=5)])

    def lose_rows(spool):
        site.sql("UPDATE sales SET city = 'Utopia'")
        spool._parcels.unpersist(blocking=True)

    after_the_read(monkeypatch, lose_rows)
    with pytest.raises(TransientError, match="rows had changed when they were read again"):
        site.check(monitor="spark", engine="spark")


@on("postgresql")
def test_the_password_is_in_no_plan_log_or_error(site, spark, folder, caplog):
    site.create()
    site.insert(site.sales(9, city=servers.PASSWORD))
    site.sql("CREATE VIEW broken AS SELECT id, day, CAST(city AS INTEGER) AS n FROM sales")
    spark.sparkContext.setLogLevel("DEBUG")
    try:
        with caplog.at_level(logging.DEBUG), pytest.raises(UsageError) as error:
            site.check(engine="spark", table="broken")
    finally:
        spark.sparkContext.setLogLevel("WARN")
    files = [*folder.glob("events/**/events*"), *folder.glob("home/work/**/std*")]
    logs = "".join(file.read_text(errors="replace") for file in [folder / "spark.log", *files])
    assert "***" in str(error.value)
    assert "MapInArrow" in logs and "DEBUG" in logs
    assert servers.PASSWORD[:6] not in logs + caplog.text + str(error.value)


def test_the_cluster_has_two_executors_and_listens_on_loopback_only(spark):
    assert len(executors(spark)) == 2
    sockets = [socket for process in processes(spark) for socket in process.net_connections("tcp")]
    hosts = {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"}
    assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}


@on("sqlite")
@pytest.mark.usefixtures("large")
def test_the_executors_count_matches(site):
    assert_counts_are_plain(site, "spark")


@on("postgresql")
def test_every_form_of_rule_blames_as_the_naive_verifier(site):
    assert_the_gate_blames_as_the_naive_verifier(site, "spark", 25)


@pytest.mark.parametrize(
    ("dialect_of_case", "case"),
    [
        ("postgresql", test_constants.assert_constants_match_their_values),
        ("sqlite", test_merge_keys.assert_a_merge_matches_null_keys),
        ("sqlite", test_blamed_rows.assert_all_rows_are_held),
        ("sqlite", test_strays.assert_a_stray_is_blamed),
        ("sqlite", test_strays.assert_a_timestamp_with_a_zone_keeps_its_order),
    ],
)
def test_values_mean_what_they_mean_on_the_other_engines(new_site, dialect_of_case, case):
    site = new_site(dialect_of_case)
    check, engines = site.check, chain(["local"], repeat("spark"))  # The baseline is quicker so.
    site.check = lambda **settings: check(engine=next(engines), **settings)
    case(site)


@on("sqlite")
@pytest.mark.usefixtures("large")
def test_a_spark_table_has_its_own_constants_and_null_keys(site, spark):
    spark.sql("CREATE TABLE rates (a INT, b INT, rate FLOAT, code CHAR(4)) USING parquet")
    rows = [f"({n}, NULL, 0.1, 'c{n}')" for n in range(30)] + ["(30, 1, 0.1, 'C7')"]
    spark.sql(f"INSERT INTO rates VALUES {', '.join(rows)}")
    rules = ["not(t.rate > 0.1)", "not(lower(t.code) = lower(s.code) and s.rate = 0.1)"]
    site.settings |= {"table": "spark:rates", "engine": "spark", "cursor": None, "key": ["a", "b"]}
    site.settings |= {"rules": [*rules, "not(t.code = 'no')"], "fail_on": "declared"}
    assert [finding["blamed_rows"] for finding in site.check().result.findings] == [1]
    spark.sql("CREATE TABLE new_rates (a INT, b INT, rate FLOAT, code CHAR(4)) USING parquet")
    spark.sql("INSERT INTO new_rates VALUES (1, NULL, 0.05, 'c1'), (2, NULL, 0.1, 'no')")
    run = site.check(staging_table="spark:new_rates", staging_mode="merge")
    assert (run.table_rows, run.blamed_rows) == (31, 1)


@on("sqlite")
@pytest.mark.usefixtures("large")
def test_deletes_are_incremental_on_the_executors(site, monkeypatch):
    site.settings["engine"] = "spark"
    assert_deletes_are_incremental(site, monkeypatch, load.SparkLoad, rounds=1)


def test_a_bad_day_fails_in_a_catch_up_and_while_it_is_ignored(tmp_path):
    with closing(Carrier(tmp_path, history_cache=False).until_today()) as carrier:
        carrier.settings["engine"] = "spark"
        flat = "UPDATE parcels SET box = json_merge_patch(box, '{{\"size\": null}}') WHERE {}"
        run = carrier.load(*range(TODAY, TODAY + 7), then=flat).run()
        assert run.findings[0]["column"] == "box['size']['height']"
        assert carrier.load(*range(TODAY + 7, TODAY + 21)).verdict() == "failed"
        assert carrier.verdict(accept="keep") == "accepted"
        lost = DAMAGE["a week is lost"]
        assert carrier.load(TODAY + 21, then=lost).verdict() == "failed"


def test_a_rebuilt_table_is_judged_by_its_new_rows(tmp_path):
    with closing(Carrier(tmp_path, history_cache=False)) as carrier:
        for day in (TODAY - 4, TODAY - 3, TODAY - 1):
            rebuild(carrier, day)
        carrier.settings["engine"] = "spark"
        run = rebuild(carrier, TODAY, FAULTS["a third NULL"])
        assert (run.status, run.engine) == ("failed", "spark")
        assert run.delta_rows < 400
