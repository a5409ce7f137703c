"""Rows as CSV or Parquet."""

import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from evidc_airflow.cli.terminal import print_file, printable
from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.warehouse.values import text_of

# What makes a spreadsheet compute a cell, even a quoted one. Some take the full-width signs too.
_FORMULA = re.compile("[\t\r\n]|\\s*[=+\\-@\uff1d\uff0b\uff0d\uff20]")
_ROWS_PER_BATCH = 5_000


def writer(output: str | None) -> Callable[[pa.Table], None]:
    """It is chosen before the work, so that a wrong name is refused at once."""
    if output is None:
        return lambda rows: print_file(csv_lines(rows))
    path = Path(output).expanduser()
    if (write := _FORMATS.get(path.suffix.lower())) is None:
        raise UsageError(f"--output is {output!r}; end it with .csv or .parquet.")
    if not path.parent.is_dir():
        raise UsageError(f"There is no folder {path.parent}; choose another --output.")
    return partial(_replace, path, write)


def csv_lines(rows: pa.Table) -> Iterator[str]:
    """Text is always quoted, so NULL, an empty cell, differs from an empty text."""
    yield _line(rows.column_names)
    for batch in rows.to_batches(_ROWS_PER_BATCH):
        yield from map(_line, zip(*(column.to_pylist() for column in batch), strict=True))


def _line(values: Iterable[Any]) -> str:
    return ",".join(map(_cell, values)) + "\n"


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    text = text_of(value)
    if not isinstance(value, str | bytes) and "," not in text:
        return text
    guard = "'" if _FORMULA.match(text) else ""
    return '"' + guard + text.replace('"', '""') + '"'


def _write_csv(rows: pa.Table, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(csv_lines(rows))


def _write_parquet(rows: pa.Table, path: Path) -> None:
    import pyarrow.parquet as pq

    with path.open("wb") as file:
        pq.write_table(rows, file)


_FORMATS = {".csv": _write_csv, ".parquet": _write_parquet}


def _replace(path: Path, write: Callable[[pa.Table, Path], None], rows: pa.Table) -> None:
    """The file appears whole or not at all."""
    unfinished = path.with_name(f".evidc-{uuid.uuid4().hex}.tmp")
    try:
        write(rows, unfinished)
        os.replace(unfinished, path)
    except OSError as error:
        reason = error.strerror or one_line(error)
        raise UsageError(f"Cannot write {path} ({reason}); choose another --output.") from None
    finally:
        unfinished.unlink(missing_ok=True)
    print(printable(f"Wrote {len(rows):,} row{'s' * (len(rows) != 1)} to {path}"))
