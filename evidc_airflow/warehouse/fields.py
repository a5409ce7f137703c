"""Which fields of JSON and struct columns are read as columns, and in which types."""

import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from evidc_airflow.core.rules import field_name, field_path, nearest
from evidc_airflow.core.settings import Settings
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse import columns as c

log = logging.getLogger(__name__)

MAX_DEPTH, MAX_FIELDS, SAMPLED_ROWS = 3, 30, 1000
_USUAL_SHARE = 0.2
"""Of the documents. Rarer keys are often data themselves, such as ids."""
_KEY = re.compile(r"[\w\- :@#]{1,100}")
"""Every database can name such a key in a path."""
_TYPES = {bool: c.BOOLEAN, int: c.REAL, float: c.REAL, str: c.TEXT}


def choose_fields(
    settings: Settings,
    nested: Collection[str],
    known: Mapping[str, str],
    sample: Callable[[str], Iterable[str | None]],
) -> dict[str, pa.DataType]:
    """`known` has the types that the last run read. Its fields stay, so one that goes is missed.

    `sample` gives some of a nested column's values as JSON.
    """
    by_name = {str(type_): type_ for type_ in _TYPES.values()}
    fields = {n: by_name[t] for n, t in known.items() if _column_of(n) in nested and t in by_name}
    named = [name for name in written_names(settings) if _column_of(name) in nested]
    for column in nested:
        is_wanted = (
            column in (settings.columns or nested) and column not in settings.exclude_columns
        )
        is_new = is_wanted and column not in map(_column_of, fields)
        lacking = [name for name in named if _column_of(name) == column and name not in fields]
        if not (is_new or lacking):
            continue
        seen, documents = _surveyed(column, sample(column))
        types = {name: kinds.most_common(1)[0][0] for name, kinds in seen.items()}
        if is_new:
            fields |= {name: types[name] for name in _usual(column, seen, documents)}
        for name in lacking:
            _check_named(name, types, documents)
            fields[name] = types.get(name, c.TEXT)
    return fields


def written_names(settings: Settings) -> list[str]:
    """The columns and fields that the settings ask to be read."""
    in_rules = [name for rule in settings.declared_rules for name in rule.columns]
    segments = () if settings.segment_by == "auto" else settings.segment_by
    listed = (*settings.columns, *settings.categorical, *settings.sample_columns, *segments)
    return list(dict.fromkeys([*listed, *in_rules]))


def _column_of(name: str) -> str | None:
    column, keys = field_path(name)
    return column if keys else None


def _surveyed(
    column: str, texts: Iterable[str | None]
) -> tuple[dict[str, Counter[pa.DataType]], int]:
    seen: dict[str, Counter[pa.DataType]] = defaultdict(Counter)
    documents = 0
    for text in filter(None, texts):
        try:
            document = json.loads(text, parse_int=float)
        except (ValueError, RecursionError):
            continue
        documents += isinstance(document, dict)
        for keys, value in _leaves(document, ()):
            seen[field_name(column, keys)][_TYPES[type(value)]] += 1
    return seen, documents


def _leaves(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[Sequence[str], Any]]:
    if keys and type(value) in _TYPES:
        yield keys, value
    elif isinstance(value, dict) and len(keys) < 2 * MAX_DEPTH:
        for key in filter(_KEY.fullmatch, value):
            yield from _leaves(value[key], (*keys, key))


def _usual(column: str, seen: Mapping[str, Counter[pa.DataType]], documents: int) -> list[str]:
    usual = [
        name
        for name, kinds in seen.items()
        if kinds.total() >= _USUAL_SHARE * documents and len(field_path(name)[1]) <= MAX_DEPTH
    ]
    if len(usual) > MAX_FIELDS:
        log.warning(
            "%s has %s usual fields, of which %s are checked.", column, len(usual), MAX_FIELDS
        )
    return sorted(sorted(usual, key=lambda name: (-seen[name].total(), name))[:MAX_FIELDS])


def _check_named(name: str, seen: Collection[str], documents: int) -> None:
    if not all(map(_KEY.fullmatch, field_path(name)[1])):
        raise UsageError(
            f"The field {name} cannot be read, as a key may only have letters, digits, spaces and "
            "_-:@#; extract it in a view."
        )
    if documents and name not in seen:
        raise UsageError(
            f"No number, text or boolean is at {name} in the first {SAMPLED_ROWS:,} values of its "
            f"column.{nearest(name, list(seen))} Correct the name, or extract it in a view."
        )
