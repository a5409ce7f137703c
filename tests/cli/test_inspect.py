"""The commands that change no monitor: status, rules, backtest, report and warmup."""

import json
import re
import sqlite3
from contextlib import closing

import pytest

from evidc_airflow.cli import main
from evidc_airflow.cli.terminal import printable
from tests.orders import ZIP_DECIDES_CITY


def test_rules_are_listed_in_plain_words_with_the_gating_ones_first(evidc):
    long = "not(" + " and ".join(f"t.amount != {n}" for n in range(-40, 0)) + " and t.amount < 0)"
    evidc("check", "--rule", long, "--rule", "unique(order_id)")
    evidc("check", "--rule", long, "--rule", "unique(order_id)", "--mute", "unique(order_id)")
    rules, output = evidc("rules", "--json").json, evidc("rules").out
    assert 150 < max(map(len, output.splitlines())) <= 160
    gating, others = output.split("Other rules: ")
    for rule in rules:
        gates = rule["tier"] != "candidate" and not rule["muted"] and rule["severity"] == "fail"
        assert rule["rule_id"] in (gating if gates else others)
    assert re.search(r"trusted +city +Rows with the same zip have the same city", gating)
    assert "declared, muted" in others
    assert ZIP_DECIDES_CITY in evidc("rules", "--rule", "fd(zip -> city)").out


def test_status_lists_failed_and_overdue_monitors_first(evidc, orders, capsys):
    def status(*flags):
        assert main(["status", "--url", str(orders.url), *flags]) == 0
        return capsys.readouterr().out

    assert status("--json") == "[]\n"
    assert orders.tables() == ["orders"]
    for monitor in ("fine", "late", "late", "late", "red"):
        evidc("check", "--monitor", monitor)
    with orders.engine.begin() as connection:
        connection.exec_driver_sql(
            "UPDATE evidc_runs SET started_at = '2025-01-0' || revision || ' 00:00:00.000000' "
            "WHERE monitor = 'late'"
        )
    orders.corrupt()
    evidc("check", "--monitor", "red")

    assert [(m["monitor"], m["status"], m["overdue"]) for m in json.loads(status("--json"))] == [
        ("red", "failed", False),
        ("late", "passed", True),
        ("fine", "baseline", False),
    ]
    assert re.search(r"red +failed.* BF .*\n *late +passed, overdue.* B\.\. ", status())


def test_exported_rules_come_back_as_declared_ones(evidc, tmp_path):
    evidc("check")
    trusted = {rule["rule"] for rule in evidc("rules", "--json", "--tier", "trusted").json}
    exported = evidc("rules", "--yaml", "--tier", "trusted").out
    (tmp_path / "rules.yaml").write_text(exported, encoding="utf-16", newline="\r\n")
    assert evidc("check", "--rules-file", "rules.yaml").code == 0
    assert {rule["rule"] for rule in evidc("rules", "--json", "--tier", "declared").json} == trusted
    assert ZIP_DECIDES_CITY in trusted


@pytest.mark.parametrize("in_force", [True, False])
def test_the_sql_of_a_rule_lists_its_violating_pairs(evidc, orders, in_force):
    if in_force:
        evidc("check")
    key = int(orders.corrupt())
    query = evidc("rules", "--sql", "--rule", "fd(zip -> city)").out
    with closing(sqlite3.connect(orders.url.database)) as database:
        pairs = database.execute(query).fetchall()
    same_zip = f"SELECT 1 FROM orders WHERE zip = (SELECT zip FROM orders WHERE order_id = {key})"
    assert len(pairs) == 2 * (len(orders.query(same_zip)) - 1)
    assert all(key in pair for pair in pairs)


@pytest.mark.parametrize("command", ["rules", "report"])
def test_an_unknown_monitor_is_an_error(evidc, command):
    assert evidc(command).code == 2
    evidc("check")
    output = evidc(command, "--monitor", "ordres")
    assert output.code == 2
    assert "ordres" in output.err


def test_backtest_shows_the_load_that_would_have_failed_and_writes_nothing(evidc, orders, tmp_path):
    orders.load()
    key = orders.corrupt()
    orders.load()
    flags = ("--baseline", 600, "--loads", 3)
    statuses = [load["status"] for load in evidc("backtest", "--json", *flags).json]
    assert statuses == ["baseline", "passed", "failed", "passed"]
    output = evidc("backtest", *flags)
    assert output.code == 0
    assert key in output.out.partition("1 of 3 loads would have failed.\n")[2].partition("\n2. ")[2]
    assert orders.tables() == ["orders"]
    assert len(list(tmp_path.iterdir())) == 1


def test_report_writes_the_finding_as_html(evidc, orders, tmp_path):
    evidc("check")
    orders.corrupt()
    evidc("check")
    assert evidc("report", "--output", "report.html").code == 0
    assert "same zip have the same city" in (tmp_path / "report.html").read_text("utf-8")
    assert "choose another --output" in evidc("report", "--output", "no/folder.html").err


def test_warmup(capsys):
    assert main(["warmup"]) == 0
    assert "ready" in capsys.readouterr().out


def test_control_characters_in_warehouse_text_are_shown_as_escapes():
    assert printable("a\x1b[2Jb\r") == r"a\x1b[2Jb\r"
