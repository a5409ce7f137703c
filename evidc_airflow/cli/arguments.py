"""The commands and their flags. A flag's `dest` is the name of the operator's argument."""

import argparse
import os
from typing import Any, NoReturn

from evidc_airflow import __version__
from evidc_airflow.core.rules import TIERS
from evidc_airflow.core.settings import CHOICES, KINDS
from evidc_airflow.errors import UsageError

_NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="evidc",
        description="Gate warehouse loads on denial constraints.",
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

    run = (_source, _audit, _settings, _run)
    command("check", "check a table's new rows against its rules", *run)
    accept = command("accept", "let a failed load pass, and adopt the repairs", *run)
    accept.add_argument("--keep-rules", action="store_true", help="keep the broken rules instead")
    command("status", "list every monitor with its last verdict", _database, _audit, _status)
    command("rules", "list the rules in force", _source, _audit, _rules)
    command("backtest", "replay a table's history; write nothing", _source, _settings, _backtest)
    command("report", "write a run's report as one HTML file", _source, _audit, _report)
    command("warmup", "compile the kernels into their cache")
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
    add("--segment-by", **_NAMES | {"nargs": "*"}, help="watch their values (default: auto)")
    add("--max-predicates", type=_bound, metavar="N", help="a number, auto (default) or none")
    add("--repair", choices=CHOICES["repair"], help="default: complete")

    add = parser.add_argument_group("verdict", argument_default=argparse.SUPPRESS).add_argument
    add("--fail-on", choices=CHOICES["fail_on"], help="rules that gate (default: trusted)")
    add("--sensitivity", choices=CHOICES["sensitivity"], help="of learned limits (default: normal)")
    add("--tolerance", type=_amount, metavar="N", help="bad rows that may pass: 5, 0.01 or 1%%")
    add("--min-rows", type=int, metavar="N", help="fail a load of fewer new rows (default: 0)")
    add("--max-samples", type=int, metavar="N", help="offending pairs to audit (default: 1000)")
    add("--sample-columns", **_NAMES, help="values that the audit may hold beside keys")
    parser.add_argument("--json", action="store_true", help="print JSON alone on standard output")


def _run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("state").add_argument
    add("--state", required=True, metavar="DIR", help="folder or URL that holds the snapshots")
    add(
        "--history-cache",
        type=_switch,
        default=argparse.SUPPRESS,
        nargs="?",
        const=True,
        metavar="on|off|auto",
        help="keep a hashed copy of the checked rows (default: auto, on for a new monitor)",
    )
    add(
        "--lookback",
        type=int,
        metavar="N",
        help="loads to search for changes (default: all)",
    )
    parser.add_argument("--quarantine-table", metavar="TABLE", help="gets every blamed row")
    parser.add_argument("--spark-master", metavar="URL", help="the cluster of --engine spark")
    add = parser.add_argument_group("orders (RULE is an id or a text; repeatable)").add_argument
    for order, effect in {
        "pin": "treat a discovered rule as declared",
        "unpin": "undo --pin",
        "mute": "stop a rule from failing the gate",
        "unmute": "undo --mute",
    }.items():
        add(f"--{order}", action="append", default=[], metavar="RULE", help=effect)
    add("--rediscover", action="store_true", help="learn the rules again from the whole table")


def _status(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a JSON list")


def _rules(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tier", action="append", choices=TIERS, help="repeatable")
    add("--rule", action="append", help="only this rule, by id or text; repeatable")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print a JSON list")
    add("--yaml", action="store_true", help="print a file for --rules-file")
    add("--sql", action="store_true", help="print queries that list the violating pairs")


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
