"""The commands for after a failure need only the database and the table."""

import csv
import io
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import pyarrow.parquet as pq

from evidc_airflow.cli import main
from evidc_airflow.core.checks import CHECKS
from evidc_airflow.core.rules import LearnedRule, Rule

NO_FORMULA = "not(t.status = '=1+1')"


def failed(evidc, orders):
    evidc("check", "--rule", NO_FORMULA)
    key = orders.corrupt()
    with closing(sqlite3.connect(orders.url.database)) as database, database:
        database.execute(f"UPDATE orders SET status = '=1+1' WHERE order_id = {key}")
    assert evidc("check", "--rule", NO_FORMULA).code == 1
    return key


def test_rows_come_as_csv_without_formulas_or_as_parquet(evidc, orders):
    key = failed(evidc, orders)
    (row,) = csv.DictReader(io.StringIO(evidc("rows").out))
    assert (row["order_id"], row["status"]) == (key, "'=1+1")
    assert evidc("rows", "--output", "bad.parquet").code == 0
    assert pq.read_table("bad.parquet")["status"].to_pylist() == ["=1+1"]


def test_accept_keeps_the_failed_runs_declared_rules(evidc, orders):
    failed(evidc, orders)
    assert main(["accept", "--url", str(orders.url), "--table", "orders"]) == 0
    assert orders.column("SELECT rule FROM evidc_rules WHERE tier = 'declared'") == [NO_FORMULA]
    assert orders.column("SELECT resolution FROM evidc_incidents") == ["accepted"]
    assert evidc("rows").code == 2


def test_forget_asks_first_and_takes_the_state_too(evidc, orders, tmp_path):
    evidc("check")
    forget = ["forget", "--url", str(orders.url), "--monitor", "orders"]
    assert main(forget) == 2 and orders.column("SELECT count(*) FROM evidc_monitors") == [1]
    assert main([*forget, "--yes"]) == 0
    assert not [path for path in (tmp_path / "state").rglob("*") if path.is_file()]
    assert evidc("check", "--json").code == 0
    assert orders.column("SELECT status FROM evidc_runs") == ["baseline"]


def test_prune_keeps_the_latest_run(evidc, orders):
    for _ in range(3):
        orders.load()
        latest = evidc("check", "--json").json["run_key"]
    prune = ["prune", "--url", str(orders.url), "--before"]
    assert main([*prune, "2000-01-01"]) == 0
    assert len(orders.column("SELECT run_key FROM evidc_runs")) == 3
    assert (main([*prune, "yesterday"]), main([*prune, "2999-01-01"])) == (2, 0)
    assert orders.column("SELECT run_key FROM evidc_runs") == [latest]
    assert evidc("check").code == 0


def test_an_ascii_locale_stops_no_command_and_files_stay_utf_8(evidc, orders):
    evidc("check", "--rule", "not(t.city = 'Zürich')")
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    script = "import sys; from evidc_airflow.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "rules", "--url", str(orders.url), "--table", "orders"]
    assert re.search(b"city is 'Z.+rich'", subprocess.check_output(command, env=env))
    assert "Zürich".encode() in subprocess.check_output([*command, "--yaml"], env=env)


def test_in_range_has_a_query_for_the_rows_that_are_far(evidc, orders):
    evidc("check")
    with closing(sqlite3.connect(orders.url.database)) as database, database:
        database.execute("UPDATE orders SET amount = 9000, shipped = '2099-01-01' WHERE rowid = 7")
    for column in ("amount", "shipped"):
        assert orders.column(_query(evidc, f"in_range({column})")) == [7]


def test_every_named_rule_has_a_query_that_runs(evidc, orders):
    evidc("check")
    orders.corrupt()
    assert orders.column(_query(evidc, "known(city)"))[0].startswith("Atlantis")
    assert orders.query(_query(evidc, "volume()")) == [("2025-01-02", 30), ("2025-01-01", 600)]
    assert orders.query(_query(evidc, "no_copies()")) == []
    assert len(orders.query(_query(evidc, "references(order_id -> orders.amount)"))) > 400
    rules = ["related(amount, zip)", "by_key(amount, zip)", "fresh(loaded_at, '1d')", "old_rows()"]
    rules += [f"{name}(city)" for name in ("spelling", "form", "typed", "varied", "segments")]
    rules += ["level(city)", "level(amount)", "timely(loaded_at)"]
    assert all(orders.query(_query(evidc, rule)) for rule in rules)
    tried = {*map(Rule.parse, rules)}
    names = {r.name for r in tried if isinstance(r, LearnedRule)} | {"known", "volume", "no_copies"}
    others = {"in_range", "references", "not_null", "versions", "comparison", "unique", "fd", "od"}
    assert names | others == set(CHECKS)


def _query(evidc, rule):
    done = evidc("rules", "--sql", "--rule", rule)
    assert done.code == 0, done.err
    return done.out.replace(":", "\\:")
