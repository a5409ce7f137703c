"""What a person sees: log lines and progress bars on standard error, tables on standard output."""

import io
import logging
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from evidc_airflow.core import progress

_COLOURS = {
    "baseline": "cyan",
    "passed": "green",
    "accepted": "yellow",
    "failed": "bold red",
    "overdue": "yellow",
    "declared": "magenta",
    "trusted": "green",
    "candidate": "dim",
}
_PIPE_WIDTH = 160
_NAMED_COLUMNS = 8
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_PATHS = ("url", "audit_url", "state", "output", "rules_file")


def allow_any_text(options: Namespace) -> None:
    """Under an ASCII locale, read flags as UTF-8, and print escapes for what it cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for name, value in vars(options).items():
        if name not in _PATHS:  # the file system wants those as they came
            setattr(options, name, _decoded(value))


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    is_undecoded = isinstance(value, str) and re.search("[\udc80-\udcff]", value)
    return os.fsencode(value).decode(errors="replace") if is_undecoded else value


def print_file(parts: Iterable[str]) -> None:
    """Output that a program will read is UTF-8, whatever the locale."""
    if sys.stdout.isatty():
        sys.stdout.writelines(map(printable, parts))
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.flush()
        sys.stdout.buffer.writelines(part.encode() for part in parts)
    else:
        sys.stdout.writelines(parts)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time: while a bar shows, rich replaces the stream to print above it.
        print(printable(record.getMessage()), file=sys.stderr)


@contextmanager
def narration(*, verbose: bool) -> Iterator[None]:
    """Show warnings, or every step, and progress: as a bar on a terminal, or else as lines."""
    on_terminal = sys.stderr.isatty()
    package, handler = logging.getLogger("evidc_airflow"), _Lines()
    levels = {
        package: logging.INFO if verbose else logging.WARNING,
        progress.log: logging.WARNING if on_terminal else logging.INFO,
    }
    with ExitStack() as undo:
        for logger, level in levels.items():
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        package.addHandler(handler)
        undo.callback(package.removeHandler, handler)
        if on_terminal:
            undo.enter_context(_progress_bar())
        yield


@contextmanager
def _progress_bar() -> Iterator[None]:
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.completed:,}"),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    stages: dict[str, TaskID] = {}

    def advance(stage: str, done: int, total: int | None) -> None:
        if stage not in stages:
            stages[stage] = bar.add_task(printable(stage), total=total)
        bar.update(stages[stage], completed=done, total=total)

    with bar, progress.listen(advance):
        yield


def printable(text: str) -> str:
    """A warehouse's names and keys must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match.group())[1:-1], text)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Wrapped to a terminal's width, or to 160 characters in a pipe."""
    rows = list(rows)
    columns = [
        Column(
            header,
            justify="right" if rows and isinstance(rows[0][place], int) else "left",
            overflow="fold",
            no_wrap=header in ("id", "recent"),
        )
        for place, header in enumerate(headers)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(_cell, row))
    on_terminal = sys.stdout.isatty()
    console = Console(width=None if on_terminal else _PIPE_WIDTH, force_terminal=on_terminal)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_cover(summary: Mapping[str, Any]) -> None:
    """The columns that no gating rule covers. The run has logged its warnings."""
    if names := summary.get("uncovered_columns"):
        more = f" and {len(names) - _NAMED_COLUMNS:,} more" if names[_NAMED_COLUMNS:] else ""
        print(printable(f"\nNo gating rule covers {', '.join(names[:_NAMED_COLUMNS])}{more}."))


def _cell(value: object) -> Text:
    text = f"{value:,}" if isinstance(value, int) else printable(str(value or ""))
    return Text(", ").join(Text(part, style=_COLOURS.get(part, "")) for part in text.split(", "))
