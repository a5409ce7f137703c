"""What a run is asked to do, and by whom."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

from evidc_airflow.core.rules import Declared, Rule, declare, read_rules_file
from evidc_airflow.errors import LimitError, UsageError

SPARK_SOURCES = ("spark:", "parquet:")
"""A table whose name starts so is read by Spark, not from the warehouse."""
MAX_MONITOR_LENGTH = 250
MAX_SAMPLES = 1_000_000
KINDS = ("pairs", "nulls", "values", "ranges", "levels", "comparisons", "volume", "table")
"""The kinds of rule that can be learned."""

CHOICES = {
    "repair": ("complete", "single"),
    "fail_on": ("any", "trusted", "declared", "never"),
    "sensitivity": ("low", "normal", "high"),
    "engine": ("auto", "local", "sql", "spark"),
    "staging_mode": ("append", "merge"),
}
_TEXTS = ("cursor", "where", "staging_table", "audit_schema", "monitor", "quarantine_table")
LIST_OPTIONS = ("columns", "exclude_columns", "categorical", "sample_columns")

Names = str | Sequence[str] | None
_UNSET: Any = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A monitor's settings. Every layer reads them here. Any `Names` becomes a tuple."""

    table: str
    cursor: str | None = None
    key: tuple[str, ...] = _UNSET
    where: str | None = None
    staging_table: str | None = None
    staging_mode: Literal["append", "merge"] = "append"
    """With `merge`, a staged row stands in for the target's row of the same key."""
    columns: tuple[str, ...] = _UNSET
    exclude_columns: tuple[str, ...] = _UNSET
    categorical: tuple[str, ...] = _UNSET
    rules: Any = None
    """One declared rule or a list: texts, `Rule`s, or dicts of `rule`, `name` and `severity`."""
    rules_file: str | os.PathLike[str] | None = None
    max_predicates: int | Literal["auto"] | None = "auto"
    repair: Literal["complete", "single"] = "complete"
    fail_on: Literal["any", "trusted", "declared", "never"] = "trusted"
    tolerance: int | float = 0
    """Blamed rows that may pass: a count, or below 1 a share of the delta."""
    max_samples: int = 1000
    sample_columns: tuple[str, ...] = _UNSET
    audit_schema: str | None = None
    engine: Literal["auto", "local", "sql", "spark"] = "auto"
    monitor: str | None = None
    learn: tuple[str, ...] = _UNSET
    min_rows: int = 0
    history_cache: bool | Literal["auto"] = "auto"
    lookback: int | None = None
    """How many earlier loads are searched for late, changed and deleted rows. None is all."""
    sensitivity: Literal["low", "normal", "high"] = "normal"
    segment_by: tuple[str, ...] | Literal["auto"] = "auto"
    quarantine_table: str | None = None

    def __post_init__(self) -> None:
        _require(_is_text(self.table), "table", self.table, "a table's name")
        for option in _TEXTS:
            value = getattr(self, option)
            _require(value is None or _is_text(value), option, value, "some text, or None")
        for option, choices in CHOICES.items():
            value = getattr(self, option)
            _require(value in choices, option, value, "one of " + ", ".join(choices))
        for option in ("key", *LIST_OPTIONS):
            object.__setattr__(self, option, _names(option, getattr(self, option)))
        segments = "auto" if self.segment_by in ("auto", ["auto"], None) else self.segment_by
        if segments != "auto":
            segments = _names("segment_by", segments)
        object.__setattr__(self, "segment_by", segments)
        object.__setattr__(self, "rules", _listed(self.rules))
        object.__setattr__(self, "learn", _kinds(self.learn))
        cache = self.history_cache
        fits = isinstance(cache, bool) or cache == "auto"
        _require(fits, "history_cache", cache, 'True, False or "auto"')
        self._check_numbers()
        self._check_combinations()

    @property
    def monitor_name(self) -> str:
        """The name that state and audit rows are kept under."""
        return self.monitor or self.table

    @property
    def merge(self) -> bool:
        return self.staging_mode == "merge"

    @property
    def listed(self) -> tuple[str, ...]:
        return tuple(sorted({name for option in LIST_OPTIONS for name in getattr(self, option)}))

    @cached_property
    def declared(self) -> tuple[Declared, ...]:
        in_file = () if self.rules_file is None else read_rules_file(self.rules_file)
        return declare(self.rules) + in_file

    @property
    def declared_rules(self) -> list[Rule]:
        return [item.rule for item in self.declared]

    def with_rules_read(self) -> Settings:
        """So that a run reads its rules file once."""
        return replace(self, rules=self.declared, rules_file=None)

    def without_staging(self) -> Settings:
        return replace(self, staging_table=None, staging_mode="append")

    def _check_numbers(self) -> None:
        bound, tolerance, samples = self.max_predicates, self.tolerance, self.max_samples
        fits = bound in ("auto", None) or _is_count(bound, least=1)
        _require(fits, "max_predicates", bound, 'a whole number from 1, "auto" or None')
        fits = _is_count(tolerance) or (
            isinstance(tolerance, float) and tolerance >= 0 and (tolerance < 1 or not tolerance % 1)
        )
        _require(fits, "tolerance", tolerance, "a count of rows, or a share below 1")
        _require(_is_count(samples), "max_samples", samples, "a whole number from 0")
        _require(_is_count(self.min_rows), "min_rows", self.min_rows, "a whole number from 0")
        fits = self.lookback is None or _is_count(self.lookback)
        _require(fits, "lookback", self.lookback, "a number of loads, or None for all")
        if samples > MAX_SAMPLES:
            raise LimitError(f"max_samples is {samples:,}; set it to {MAX_SAMPLES:,} or less.")

    def _check_combinations(self) -> None:
        if len(self.monitor_name) > MAX_MONITOR_LENGTH:
            raise LimitError(
                f"The monitor's name is over {MAX_MONITOR_LENGTH} characters; shorten monitor."
            )
        if self.table.startswith(SPARK_SOURCES) and self.engine != "spark":
            raise UsageError(f'{self.table} is a source for Spark; set engine to "spark".')
        if self.staging_table == self.table:
            raise UsageError("staging_table is the table itself; name the table of staged rows.")
        if self.merge and not self.staging_table:
            raise UsageError('staging_mode is "merge" without a staging_table; set one.')
        path = self.rules_file
        _require(path is None or isinstance(path, str | os.PathLike), "rules_file", path, "a path")


@dataclass(frozen=True, kw_only=True)
class RunInfo:
    """The task instance behind a run. The command line has only a user."""

    dag_id: str | None = None
    task_id: str | None = None
    run_id: str | None = None
    map_index: int | None = None
    try_number: int | None = None
    audit_conn_id: str | None = None
    logical_date: datetime | None = None
    data_interval_end: datetime | None = None
    """Both in UTC, without a zone."""
    user: str | None = None
    """Who started the run, and so stands behind an accept or a mute that it carries."""


def _require(fits: bool, option: str, value: object, wanted: str) -> None:
    if not fits:
        raise UsageError(f"{option} is {value!r}; set it to {wanted}.")


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and "\0" not in value


def _is_count(value: object, least: int = 0) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= least


def _listed(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    is_one = isinstance(value, str | bytes | Mapping) or not isinstance(value, Sequence | set)
    return (value,) if is_one else tuple(value)


def _kinds(value: Any) -> tuple[str, ...]:
    named = KINDS if value is None or _listed(value) == ("all",) else _listed(value)
    _require(all(kind in KINDS for kind in named), "learn", value, "some of " + ", ".join(KINDS))
    return tuple(kind for kind in KINDS if kind in named)


def _names(option: str, value: Any) -> tuple[str, ...]:
    names = _listed(value)
    fits = all(isinstance(name, str) and name for name in names)
    _require(fits, option, value, "a column's name, or a list of them")
    return tuple(dict.fromkeys(names))
