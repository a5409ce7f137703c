"""The commands and their flags. A flag's `dest` is the name of the operator's argument."""

import argparse
import os
from datetime import UTC, datetime
from typing import Any, NoReturn

from evidc_airflow import __version__
from evidc_airflow.core.rules import TIERS
from evidc_airflow.core.settings import CHOICES, KINDS
from evidc_airflow.errors import UsageError

_NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
_ANY_NAMES: dict[str, Any] = _NAMES | {"nargs": "*"}
_FROM_FAILED_RUN = "Settings that you leave out are the failed run's, and rules add to its rules."


class _ArgumentParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _ArgumentParser(
        prog="evidc",
        description="Check each load of a warehouse table against rules learned from its past.",
        epilog="Exit status: 0 passed, 1 the gate failed, 2 an error.",
    )
    parser.add_argument("--version", action="version", version=f"evidc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *groups: Any) -> argparse.ArgumentParser:
        made = commands.add_parser(
            name, help=purpose, description=purpose, usage="%(prog)s [flags]"
        )
        made.add_argument("--verbose", action="store_true", help="log each step")
        for add_group in groups:
            add_group(made)
        return made

    run = (_audit, _settings, _run, _decisions, _json)
    command("check", "check a table's new rows against its rules", _source, _state, *run)
    follow_up = (_monitor, _known_state)
    made = command("rows", "print every row that the failed run blames, as CSV", *follow_up)
    for add_group in (_rows, _audit, _settings, _run):
        add_group(made)
    made.epilog = _FROM_FAILED_RUN
    made = command(
        "accept", "let the failed load pass, and adapt the rules to it", *follow_up, *run
    )
    made.add_argument("--keep-rules", action="store_true", help="leave the rules as they are")
    made.epilog = _FROM_FAILED_RUN
    command("status", "list every monitor with its last verdict", _database, _audit, _status)
    command("rules", "list the rules in force", _monitor, _audit, _rules)
    replay = (_source, _settings, _backtest, _json)
    command("backtest", "show which past loads would have failed; write nothing", *replay)
    command("report", "write a run's report as one HTML file", _monitor, _audit, _report)
    command("prune", "delete old runs from the audit tables", _database, _audit, _prune)
    removal = (_database, _audit, _known_state, _forget)
    command("forget", "delete a monitor with its rules, history and state", *removal)
    command("warmup", "compile the search code ahead of the first run")
    return parser


def _database(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--url", default=os.environ.get("EVIDC_URL"), help="SQLAlchemy URL (default: $EVIDC_URL)"
    )


def _source(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("table")
    _database(group)
    add = group.add_argument
    add("--table", required=True, help="table or view, as name or schema.name")
    add("--monitor", help="name that state and audit rows are kept under (default: the table's)")


def _monitor(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("monitor (give --table or --monitor)")
    _database(group)
    group.add_argument("--table", help="the table that it checks")
    group.add_argument("--monitor", help="its name, as evidc status lists it")


def _audit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("audit tables").add_argument
    add(
        "--audit-url",
        default=os.environ.get("EVIDC_AUDIT_URL") or None,
        metavar="URL",
        help="their database (default: $EVIDC_AUDIT_URL, or else --url)",
    )
    add("--audit-schema", metavar="SCHEMA", help="their schema")


def _settings(parser: argparse.ArgumentParser) -> None:
    # A flag that is not given stays unset, so that the defaults live in `Settings` alone.
    add = parser.add_argument_group("rows", argument_default=argparse.SUPPRESS).add_argument
    add("--cursor", metavar="COLUMN", help="column that grows with each load")
    add("--key", **_NAMES, help="names rows in the audit (default: the primary key)")
    add("--where", metavar="SQL", help="filter that selects the new rows")
    add("--staging-table", metavar="TABLE", help="holds new rows that are not yet published")
    add("--staging-mode", choices=CHOICES["staging_mode"], help="merge: rows replace by key")
    add("--engine", choices=CHOICES["engine"], help="where detection runs (default: auto)")

    add = parser.add_argument_group("rules", argument_default=argparse.SUPPRESS).add_argument
    add("--rule", dest="rules", action="append", metavar="TEXT", help="declare a rule; repeatable")
    add("--rules-file", metavar="FILE", help="YAML file of declared rules")
    add("--learn", nargs="*", action="extend", choices=KINDS, help="kinds of rule (default: all)")
    add("--columns", **_NAMES, help="learn from these only")
    add("--exclude-columns", **_NAMES, help="do not learn from these")
    add("--categorical", **_NAMES, help="numbers that are codes, without an order")
    add("--segment-by", **_ANY_NAMES, help="watch their values (default: auto)")
    add("--max-predicates", type=_bound, metavar="N", help="a number, auto (default) or none")
    add("--repair", choices=CHOICES["repair"], help="default: complete")

    add = parser.add_argument_group("verdict", argument_default=argparse.SUPPRESS).add_argument
    add("--fail-on", choices=CHOICES["fail_on"], help="rules that gate (default: trusted)")
    add("--sensitivity", choices=CHOICES["sensitivity"], help="of learned limits (default: normal)")
    add("--tolerance", type=_amount, metavar="N", help="bad rows that may pass: 5, 0.01 or 1%%")
    add("--min-rows", type=int, metavar="N", help="fail a load of fewer new rows (default: 0)")
    add("--max-samples", type=int, metavar="N", help="offending pairs to audit (default: 1000)")
    add("--sample-columns", **_NAMES, help="values that findings may show; '*' for all")


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON alone on standard output")


def _state(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state", required=True, metavar="DIR", help="folder or URL for what the gate has learned"
    )


def _known_state(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--state", metavar="DIR", help="default: where the monitor last kept it")


def _run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("run", argument_default=argparse.SUPPRESS).add_argument
    add(
        "--history-cache",
        type=_switch,
        nargs="?",
        const=True,
        metavar="on|off|auto",
        help="keep a hashed copy of the checked rows (default: auto, on for a new monitor)",
    )
    add("--lookback", type=int, metavar="N", help="loads to search for changes (default: all)")
    add("--quarantine-table", metavar="TABLE", help="gets a copy of every blamed row")
    add("--spark-master", default=None, metavar="URL", help="the cluster of --engine spark")


def _decisions(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("decisions (RULE is an id or a text; repeatable)").add_argument
    for order, effect in {
        "pin": "treat a learned rule as declared",
        "unpin": "undo --pin",
        "mute": "stop a rule from failing the gate",
        "unmute": "undo --mute",
    }.items():
        add(f"--{order}", action="append", default=[], metavar="RULE", help=effect)
    add("--rediscover", action="store_true", help="learn the rules again from the whole table")


def _rows(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", metavar="FILE", help="write FILE.csv or FILE.parquet instead")


def _prune(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--before", required=True, type=_time, metavar="DATE", help="such as 2025-01-31, in UTC")
    add("--monitor", help="only this monitor's runs (default: all)")


def _forget(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--monitor", required=True, help="its name, as evidc status lists it")
    parser.add_argument("--yes", action="store_true", help="confirm; this cannot be undone")


def _status(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a JSON list")


def _rules(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tier", action="append", choices=TIERS, help="repeatable")
    add("--rule", action="append", help="only this rule, by id or text; repeatable")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print a JSON list")
    add("--yaml", action="store_true", help="print a file for --rules-file")
    add("--sql", action="store_true", help="print queries that show what breaks them")


def _backtest(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("replay").add_argument
    add(
        "--loads", type=int, default=20, metavar="N", help="loads to cut history into (default: 20)"
    )
    add(
        "--baseline", type=_amount, default=0.5, metavar="N", help="rows, or a share (default: 0.5)"
    )


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--run-key", help="the run to show (default: the latest)")
    parser.add_argument("--output", default="evidc-report.html", help="default: %(default)s")


def _bound(text: str) -> int | str | None:
    if text.lower() == "none":
        return None
    return int(text) if text.isdecimal() else text


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2025-01-31") from None


def _switch(text: str) -> bool | str:
    word = text.lower()
    return {"on": True, "true": True, "off": False, "false": False}.get(word, word)


def _amount(text: str) -> int | float:
    try:
        if not text.endswith("%"):
            return int(text) if text.isdecimal() else float(text)
        if (share := float(text[:-1]) / 100) < 1:
            return share
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor a share below 100%")
