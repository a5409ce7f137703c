"""`evidc check` and `evidc accept`."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from dataclasses import fields

import pytest

from evidc_airflow import gate
from evidc_airflow.cli.arguments import build_parser
from evidc_airflow.core import Rule
from tests.orders import ZIP_DECIDES_CITY, Orders
from tests.servers import HOST, free_port


def tiers(evidc):
    return {rule["rule"]: rule["tier"] for rule in evidc("rules", "--json").json}


def test_exit_status_and_json_follow_the_verdict(evidc, orders):
    outputs = [evidc("check", "--json")]
    orders.load()
    outputs.append(evidc("check", "--json"))
    key = orders.corrupt()
    outputs.append(evidc("check", "--json"))
    orders.fix()
    outputs.append(evidc("check", "--json"))
    assert [(o.code, o.json["status"], o.json["delta_rows"]) for o in outputs] == [
        (0, "baseline", 600),
        (0, "passed", 30),
        (1, "failed", 30),
        (0, "passed", 29),
    ]
    assert outputs[2].json["blamed_rows"] == 1
    assert key in outputs[2].err


def test_a_person_reads_what_broke_and_what_to_do(evidc, orders):
    evidc("check")
    orders.corrupt()
    output = evidc("check")
    assert output.err.count("Rows with the same zip have the same city") == 1
    assert output.out.splitlines()[2].split()[:4] == ["orders", "failed", "30", "1"]
    assert "evidc accept --table orders --keep-rules" in output.out
    assert "\x1b" not in output.out + output.err


@pytest.mark.parametrize(("flags", "event"), [([], "invalidated"), (["--keep-rules"], "kept")])
def test_accept(evidc, orders, flags, event):
    evidc("check")
    orders.corrupt()
    accepted = evidc("accept", "--json", *flags)
    assert (accepted.code, accepted.json["status"]) == (0, "accepted")
    events = f"SELECT event FROM evidc_audit WHERE rule = '{ZIP_DECIDES_CITY}'"
    assert {"invalidated", "kept"} & set(orders.column(events)) == {event}
    assert evidc("check").code == 0


def test_pin_mute_and_rediscover(evidc, orders):
    evidc("check")
    evidc("check", "--pin", Rule.parse(ZIP_DECIDES_CITY).id)
    assert tiers(evidc)[ZIP_DECIDES_CITY] == "declared"
    evidc("check", "--unpin", ZIP_DECIDES_CITY, "--mute", "unique(order_id)")
    assert tiers(evidc)[ZIP_DECIDES_CITY] == "trusted"
    assert "trusted, muted" in evidc("rules", "--rule", "unique(order_id)").out
    evidc("check", "--unmute", "unique(order_id)")
    evidc("check", "--rediscover")
    events = set(orders.column("SELECT event FROM evidc_audit"))
    assert events >= {"pinned", "unpinned", "muted", "unmuted", "rediscovered"}


def test_a_tolerance_may_be_a_percentage(evidc, orders):
    evidc("check")
    orders.corrupt()
    assert evidc("check", "--tolerance", "1%").code == 1
    assert evidc("check", "--tolerance", "5%").code == 0


def test_the_audit_can_live_elsewhere(evidc, orders, tmp_path, monkeypatch):
    monkeypatch.setenv("EVIDC_AUDIT_URL", f"sqlite:///{tmp_path}/audit.db")
    evidc("check", "--monitor", "shop")
    assert orders.tables() == ["orders"]
    assert ZIP_DECIDES_CITY in evidc("rules", "--monitor", "shop", "--json").out


def test_every_setting_is_a_flag():
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {action.dest for action in commands["check"]._actions}
    assert {field.name for field in fields(gate.Settings)} <= flags


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--table", "ordres"], "ordres"),
        (["--cursor", "loaded"], 'Did you mean "loaded_at"'),
        (["--rule", "not(t.zip = )"], "position 13"),
        (["--rule", "unique(zpi)"], 'Did you mean "zip"'),
        (["--rules-file", "absent.yaml"], "absent.yaml"),
        (["--state", f"{__file__}/state"], "Cannot write state"),
        (["--state", "xcom"], "only the operator"),
        (["--spark-master", "local"], "--engine spark"),
        (["--url", ""], "--url is missing"),
        (["--fail-on", "all"], "invalid choice"),
        (["--tolerance", "100%"], "below 100%"),
        (["--max-predicates", "many"], "max_predicates"),
        (["--url", "sqlite:///absent.db"], "absent.db"),
        (["--url", "user:s3cret@nothing"], "not a SQLAlchemy URL"),
        (["--url", "floppy://user:s3cret@nothing/db"], "driver"),
        (["--url", f"postgresql+psycopg://user:s3cret@{HOST}:{free_port()}/db"], "refused"),
        (["--ulr", "postgresql://user:s3cret@nothing/db"], "unrecognized"),
    ],
    ids=lambda value: "" if isinstance(value, str) else value[0],
)
def test_an_error_is_one_line_and_changes_nothing(evidc, orders, tmp_path, flags, complaint):
    output = evidc("check", "--json", *flags)
    assert (output.code, output.out) == (2, "")
    *before, line = output.err.splitlines()
    assert all(told.startswith(("Reading rows", "The history cache")) for told in before)
    assert complaint in line
    assert "s3cret" not in line
    assert orders.tables() == ["orders"]
    assert [str(file) for file in tmp_path.rglob("*.*")] == [orders.url.database]


def test_a_bug_is_not_mistaken_for_a_failed_gate(evidc, monkeypatch):
    monkeypatch.setattr(gate, "check", lambda *_, **__: 1 / 0)
    output = evidc("check")
    assert (output.code, output.err.count("\n")) == (2, 1)
    assert "Traceback" in evidc("check", "--verbose").err


def test_on_a_terminal_it_shows_progress_and_never_imports_airflow(orders, tmp_path):
    Orders(orders.url, "[bold]orders")
    script = (
        "import sys; from evidc_airflow.cli import main; "
        "sys.exit(main() or 'airflow' in sys.modules)"
    )
    flags = ["--url", str(orders.url), "--table", "[bold]orders", "--state", tmp_path / "state"]
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-c", script, "check", *flags],
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm-256color", "NO_COLOR": "", "COLUMNS": "100"},
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as stream:
        while chunk := stream.read(4096):
            shown += chunk
    assert process.wait() == 0, shown.decode()
    assert "━" in shown.decode()
    assert "[bold]orders" in shown.decode()


def test_uncovered_columns_and_warnings_are_printed(evidc):
    evidc("check", "--learn", "pairs")
    summary = evidc("check", "--learn", "pairs", "--json").json
    output = evidc("check", "--learn", "pairs")
    assert f"No gating rule covers {', '.join(summary['uncovered_columns'])}." in output.out
    assert summary["warnings"][0] in output.err
