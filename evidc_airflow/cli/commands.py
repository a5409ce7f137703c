"""One function for each command. Each returns the exit status."""

from __future__ import annotations

import getpass
import json
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.cli.databases import open_database, open_databases
from evidc_airflow.cli.terminal import print_cover, print_file, print_table, printable
from evidc_airflow.core.rules import Rule, export_rules
from evidc_airflow.core.settings import CHOICES, SPARK_SOURCES
from evidc_airflow.errors import RuleError, UsageError
from evidc_airflow.state import PathStore, Store

if TYPE_CHECKING:
    from evidc_airflow.gate.follow_up import KnownMonitor

_COUNTS = {
    "new rows": "delta_rows",
    "blamed rows": "blamed_rows",
    "rules": "rules",
    "broken": "invalidated",
    "repairs": "repaired",
}


def check(options: Namespace) -> int:
    settings, store = gate.Settings(**_given(options)), _store(options.state)
    with open_databases(options, _needs_warehouse(settings)) as (warehouse, audit):
        return _check(options, settings, warehouse, store, audit, accept=None)


def accept(options: Namespace) -> int:
    with open_databases(options, needs_warehouse=False) as (warehouse, audit):
        monitor = _monitor(options, audit, may_be_new=bool(options.table and options.state))
        settings, store = _follow_up(options, monitor)
        how: Literal["keep", "repair"] = "keep" if options.keep_rules else "repair"
        return _check(options, settings, warehouse, store, audit, how)


def rows(options: Namespace) -> int:
    from evidc_airflow.cli import export

    write = export.writer(options.output)
    with open_databases(options, needs_warehouse=False) as (warehouse, audit):
        monitor = _monitor(options, audit)
        if not monitor.has_failed:
            raise UsageError(
                f'The last run of "{monitor.name}" did not fail, so there are no rows to list; '
                "set quarantine_table to keep the rows of earlier failures."
            )
        settings, store = _follow_up(options, monitor)
        with _spark_session(options.spark_master, settings):
            blamed = gate.blamed_rows(settings, warehouse=warehouse, store=store, audit=audit)
    write(blamed)
    if not len(blamed):
        print("No row is blamed.", file=sys.stderr)
    return 0


def prune(options: Namespace) -> int:
    from evidc_airflow.warehouse import retention

    with open_databases(options, needs_warehouse=False) as (_, audit):
        if options.monitor:
            _monitor(options, audit)
        deleted = retention.prune(audit, options.audit_schema, options.before, options.monitor)
    _print_deleted(deleted)
    return 0


def forget(options: Namespace) -> int:
    store = None if options.state is None else _store(options.state)
    with open_databases(options, needs_warehouse=False) as (_, audit):
        monitor = _monitor(options, audit)
        if not options.yes:
            raise UsageError(
                f'This would delete the rules, the history and the state of "{monitor.name}" '
                "for good; add --yes to do so."
            )
        _print_deleted(monitor.forget(store))
    print(printable(f'Forgot "{monitor.name}". Its next check would start a new baseline.'))
    return 0


def rules(options: Namespace) -> int:
    with open_databases(options, needs_warehouse=options.sql) as (warehouse, audit):
        found = _chosen_rules(options, audit)
        if options.sql:
            _print_queries(found, options, warehouse, audit)
        elif options.json:
            print(json.dumps(found, default=str))
        elif options.yaml:
            print_file([export_rules(found)])
        else:
            from evidc_airflow.cli.listings import print_rules

            print_rules(found, with_text=bool(options.rule))
    return 0


def status(options: Namespace) -> int:
    from evidc_airflow.cli.listings import print_statuses
    from evidc_airflow.report.reader import read_audit
    from evidc_airflow.report.status import read_statuses

    with (
        open_databases(options, needs_warehouse=False) as (_, audit),
        read_audit(audit, options.audit_schema) as reader,
    ):
        statuses = read_statuses(reader)
    if options.json:
        print(json.dumps([monitor.to_json() for monitor in statuses]))
    else:
        print_statuses(statuses)
    return 0


def backtest(options: Namespace) -> int:
    settings = gate.Settings(**_given(options))
    with open_database(options.url, "--url") as warehouse:
        replay = gate.backtest(
            settings, warehouse=warehouse, loads=options.loads, baseline=options.baseline
        )
        loads = list(replay)
    if options.json:
        print(json.dumps(loads))
        return 0
    shown = {"load": "load", "from": "first", "to": "last", "status": "status"}
    shown |= {header: _COUNTS[header] for header in ("new rows", "blamed rows", "rules")}
    print_table(list(shown), ([load[name] for name in shown.values()] for load in loads))
    failed = [load for load in loads if load["status"] == "failed"]
    print(f"\n{len(failed)} of {len(loads) - 1} loads would have failed.")
    for name in CHOICES["sensitivity"]:
        count = sum(load["by_sensitivity"][name] == "failed" for load in loads)
        print(f"  with sensitivity {name}: {count}")
    for load in failed:
        for finding in load["findings"]:
            keys = ", ".join(finding["keys"])
            print(
                printable(f"{load['load']}. {finding['message']}" + f" Keys: {keys}" * bool(keys))
            )
    return 0


def report(options: Namespace) -> int:
    from evidc_airflow.report import render_report

    with open_databases(options, needs_warehouse=False) as (_, audit):
        page = render_report(
            audit,
            _monitor(options, audit).name,
            audit_schema=options.audit_schema,
            run_key=options.run_key,
        )
    try:
        Path(options.output).write_text(page, encoding="utf-8")
    except OSError as error:
        raise UsageError(
            f"Cannot write {options.output} ({error.strerror}); choose another --output."
        ) from None
    print(f"Wrote {options.output}")
    return 0


def warmup(options: Namespace) -> int:
    from evidc_airflow.core.warmup import warm_up

    start = time.monotonic()
    warm_up()
    print(f"The kernels are ready ({time.monotonic() - start:.1f} s).")
    return 0


def _check(
    options: Namespace,
    settings: gate.Settings,
    warehouse: sa.Engine,
    store: Store,
    audit: sa.Engine,
    accept: Literal["repair", "keep"] | None,
) -> int:
    from evidc_airflow.core.judge import Orders

    named = {order: tuple(getattr(options, order)) for order in ("pin", "unpin", "mute", "unmute")}
    with _spark_session(options.spark_master, settings):
        result = gate.check(
            settings,
            warehouse=warehouse,
            store=store,
            audit=audit,
            orders=Orders(accept=accept, rediscover=options.rediscover, **named),
            run=gate.RunInfo(user=_user()),
        )
    summary: dict[str, Any] = dict(result.summary)
    if options.json:
        print(json.dumps(summary))
    else:
        counts = [summary[name] for name in _COUNTS.values()]
        print_table(["table", "status", *_COUNTS], [[summary["table"], summary["status"], *counts]])
        print_cover(summary)
        if result.failed:
            _print_next_steps(settings, has_rows=bool(summary["blamed_rows"]))
    return int(result.failed)


def _print_next_steps(settings: gate.Settings, has_rows: bool) -> None:
    words = ["--monitor", settings.monitor] if settings.monitor else ["--table", settings.table]
    words += ["--audit-schema", settings.audit_schema] if settings.audit_schema else []
    flags = printable(shlex.join(words))
    print("\nIf the load is wrong, correct it and check again. With the same database:")
    if has_rows:
        print(f"  evidc rows {flags}                 lists every blamed row")
    print(f"  evidc accept {flags} --keep-rules  lets the load pass, as an exception")
    print(f"  evidc accept {flags}               lets it pass, and adapts the rules to it")


def _print_deleted(deleted: Mapping[str, int]) -> None:
    if deleted:
        print_table(["audit table", "rows deleted"], sorted(deleted.items()))
    else:
        print("Nothing was deleted.")


def _user() -> str | None:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return None


def _given(options: Namespace) -> dict[str, Any]:
    """The settings that flags give."""
    names = {field.name for field in fields(gate.Settings)}
    given = {name: value for name, value in vars(options).items() if name in names}
    # To max_predicates, None means "no bound".
    return {name: v for name, v in given.items() if v is not None or name == "max_predicates"}


def _monitor(options: Namespace, audit: sa.Engine, may_be_new: bool = False) -> KnownMonitor:
    from evidc_airflow.gate.follow_up import find_monitor

    table = getattr(options, "table", None)
    if not (options.monitor or table):
        raise UsageError("Give --table or --monitor; evidc status lists the monitors.")
    return find_monitor(audit, options.audit_schema, options.monitor, table, may_be_new)


def _follow_up(options: Namespace, monitor: KnownMonitor) -> tuple[gate.Settings, Store]:
    settings = monitor.settings(_given(options))
    if _needs_warehouse(settings) and not options.url:
        raise UsageError("--url is missing; give it, or set EVIDC_URL.")
    return settings, monitor.store() if options.state is None else _store(options.state)


def _needs_warehouse(settings: gate.Settings) -> bool:
    return not settings.table.startswith(SPARK_SOURCES)


def _store(state: str) -> PathStore:
    if state in ("", "xcom"):
        raise UsageError("--state needs a folder or a URL; only the operator can use XCom.")
    return PathStore(state)


def _spark_session(master: str | None, settings: gate.Settings) -> AbstractContextManager[Any]:
    if not master:
        return nullcontext()
    if settings.engine != "spark":
        raise UsageError("--spark-master has no use here; remove it, or add --engine spark.")
    from evidc_airflow.engines.spark import open_session

    return open_session(master)


def _chosen_rules(options: Namespace, audit: sa.Engine) -> list[dict[str, Any]]:
    @cache
    def in_force() -> dict[str, dict[str, Any]]:
        found = gate.current_rules(audit, _monitor(options, audit).name, options.audit_schema)
        return {rule["rule_id"]: rule for rule in found}

    def find(name: str) -> dict[str, Any]:
        is_text = "(" in name
        if is_text and options.sql and not options.tier:
            return {"rule": name}  # any rule has a query, even on a table without a monitor
        if rule := in_force().get(Rule.parse(name).id if is_text else name):
            return rule
        raise RuleError(f"No rule {name} is in force; leave out --rule to list them.")

    found = map(find, options.rule) if options.rule else in_force().values()
    return [rule for rule in found if not options.tier or rule["tier"] in options.tier]


def _print_queries(
    found: list[dict[str, Any]], options: Namespace, warehouse: sa.Engine, audit: sa.Engine
) -> None:
    from evidc_airflow.engines.sql import violation_queries

    parsed = [Rule.parse(rule["rule"]) for rule in found]
    if options.table and all(rule.predicates for rule in parsed):  # These need no monitor.
        queries = violation_queries(warehouse, options.table, parsed)
    else:
        monitor = _monitor(options, audit, may_be_new=bool(options.table))
        table = options.table or monitor.table
        queries = violation_queries(warehouse, table, parsed, monitor.cursor, monitor.learned())
    for rule, query in zip(parsed, queries, strict=True):
        # A line break in a column's name would end the comment.
        print_file([f"-- {rule.id}: {printable(' '.join(str(rule).split()))}\n{query};\n\n"])
