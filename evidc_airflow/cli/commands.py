"""One function for each command. Each returns the exit status."""

import json
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any, Literal

import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.cli.terminal import print_cover, print_table, printable
from evidc_airflow.core.rules import Rule, export_rules
from evidc_airflow.core.settings import SPARK_SOURCES
from evidc_airflow.errors import RuleError, UsageError, one_line
from evidc_airflow.state import PathStore

_COUNTS = {
    "new rows": "delta_rows",
    "blamed rows": "blamed_rows",
    "rules": "rules",
    "broken": "invalidated",
    "repairs": "repaired",
}
_NEXT_STEPS = """
If the rows are wrong, fix or delete them and check again.
If they are right, run one of these with the same flags:
  evidc accept --keep-rules   lets these rows pass and keeps the rules
  evidc accept                weakens the broken rules to fit them"""


def check(options: Namespace, accept: Literal["repair", "keep"] | None = None) -> int:
    from evidc_airflow.core.judge import Orders

    settings = _settings(options)
    if options.state in ("", "xcom"):
        raise UsageError("--state needs a folder or a URL; only the operator can use XCom.")
    named = {order: tuple(getattr(options, order)) for order in ("pin", "unpin", "mute", "unmute")}
    orders = Orders(accept=accept, rediscover=options.rediscover, **named)
    engines = _engines(options, needs_warehouse=not settings.table.startswith(SPARK_SOURCES))
    with engines as (warehouse, audit), _spark_session(options.spark_master, settings):
        result = gate.check(
            settings,
            warehouse=warehouse,
            store=PathStore(options.state),
            audit=audit,
            orders=orders,
        )
    summary: dict[str, Any] = dict(result.summary)
    if options.json:
        print(json.dumps(summary))
    else:
        counts = [summary[name] for name in _COUNTS.values()]
        print_table(["table", "status", *_COUNTS], [[summary["table"], summary["status"], *counts]])
        print_cover(summary)
        if result.failed:
            print(_NEXT_STEPS)
    return int(result.failed)


def accept(options: Namespace) -> int:
    return check(options, "keep" if options.keep_rules else "repair")


def rules(options: Namespace) -> int:
    with _engines(options, needs_warehouse=options.sql) as (warehouse, audit):
        found = _chosen_rules(options, audit)
        if options.sql:
            _print_queries(found, warehouse, options.table)
        elif options.json:
            print(json.dumps(found, default=str))
        elif options.yaml:
            print(export_rules(found), end="")
        else:
            from evidc_airflow.cli.listings import print_rules

            print_rules(found, with_text=bool(options.rule))
    return 0


def status(options: Namespace) -> int:
    from evidc_airflow.cli.listings import print_statuses
    from evidc_airflow.report.reader import read_audit
    from evidc_airflow.report.status import read_statuses

    with (
        _engines(options, needs_warehouse=False) as (_, audit),
        read_audit(audit, options.audit_schema) as reader,
    ):
        statuses = read_statuses(reader)
    if options.json:
        print(json.dumps([monitor.to_json() for monitor in statuses]))
    else:
        print_statuses(statuses)
    return 0


def backtest(options: Namespace) -> int:
    settings = _settings(options)
    with _engine(options.url, "--url") as warehouse:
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
    for load in failed:
        for finding in load["findings"]:
            keys = ", ".join(finding["keys"])
            print(printable(f"Load {load['load']}: {finding['message']} Keys: {keys}"))
    return 0


def report(options: Namespace) -> int:
    from evidc_airflow.report import render_report

    with _engines(options, needs_warehouse=False) as (_, audit):
        page = render_report(
            audit,
            options.monitor or options.table,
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


def _settings(options: Namespace) -> gate.Settings:
    names = {field.name for field in fields(gate.Settings)}
    return gate.Settings(**{name: value for name, value in vars(options).items() if name in names})


def _spark_session(master: str | None, settings: gate.Settings) -> AbstractContextManager[Any]:
    if not master:
        return nullcontext()
    if settings.engine != "spark":
        raise UsageError("--spark-master has no use here; remove it, or add --engine spark.")
    from evidc_airflow.engines.spark import open_session

    return open_session(master)


@contextmanager
def _engines(options: Namespace, *, needs_warehouse: bool) -> Iterator[tuple[sa.Engine, sa.Engine]]:
    """The warehouse, and the database of the audit tables."""
    url = options.url or (None if needs_warehouse else options.audit_url)
    with _engine(url, "--url") as warehouse:
        if options.audit_url in (None, url):
            yield warehouse, warehouse
        else:
            with _engine(options.audit_url, "--audit-url") as audit:
                yield warehouse, audit


@contextmanager
def _engine(url: str | None, flag: str) -> Iterator[sa.Engine]:
    if not url:
        raise UsageError(f"{flag} is missing; give it, or set EVIDC_URL.")
    try:
        engine = sa.create_engine(url)
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        raise UsageError(
            f"{flag} needs a driver that is missing ({one_line(error)}); install it, or name "
            "another, as in mysql+pymysql://."
        ) from None
    except (sa.exc.ArgumentError, ValueError):
        # The cause would quote the URL, password and all.
        raise UsageError(
            f"{flag} is not a SQLAlchemy URL; write it like postgresql://user@host/database or "
            "sqlite:///file.db."
        ) from None
    try:
        yield engine
    finally:
        engine.dispose()


def _chosen_rules(options: Namespace, audit: sa.Engine) -> list[dict[str, Any]]:
    @cache
    def in_force() -> dict[str, dict[str, Any]]:
        found = gate.current_rules(audit, options.monitor or options.table, options.audit_schema)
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


def _print_queries(found: list[dict[str, Any]], warehouse: sa.Engine, table: str) -> None:
    from evidc_airflow.engines.sql import violation_queries

    parsed = [Rule.parse(rule["rule"]) for rule in found]
    for rule, query in zip(parsed, violation_queries(warehouse, table, parsed), strict=True):
        # A line break in a column's name would end the comment.
        print(f"-- {rule.id}: {printable(' '.join(str(rule).split()))}\n{query};\n")
