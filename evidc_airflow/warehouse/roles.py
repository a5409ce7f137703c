"""Which columns a run reads, and what for."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from evidc_airflow.core.checks.nulls import not_null
from evidc_airflow.core.rules import Freshness, field_name, field_path, nearest
from evidc_airflow.core.settings import LIST_OPTIONS, Settings
from evidc_airflow.errors import RuleError, UsageError
from evidc_airflow.warehouse.columns import PRESENCE, Column
from evidc_airflow.warehouse.names import spelled

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ColumnRoles:
    names: tuple[str, ...]
    """Every column to read, in the table's order."""
    learned: tuple[str, ...]
    """Those to learn rules from, without the cursor and the partition columns."""
    cursor: str | None
    key: tuple[str, ...]
    filtered: tuple[str, ...] = ()
    """Those that `where` seems to name, which tell partitions apart."""
    address: str | None = None
    """For a table with no key, a hidden column that is read beside `names` to point at rows.

    It changes without the row changing, so it is in no rule and no fingerprint.
    """
    address_sql: str | None = None
    is_address_stored: bool = False
    quote_mark: str = "`"
    """For the SQL that finds a row with no address. Spark's, unless a warehouse has another."""
    stored: tuple[str, ...] = ()
    """Every column of the table, as it spells them, and the nested fields that can be read."""
    unread: tuple[str, ...] = ()
    """Those that were to be checked, but whose values cannot be compared and have no fields."""
    presence_only: tuple[str, ...] = ()

    @property
    def identity(self) -> tuple[str, ...]:
        """Stored columns in which any two rows differ, if there are such."""
        return self.key or ((self.address,) if self.address and self.is_address_stored else ())

    @property
    def anchor(self) -> tuple[str, ...]:
        """The columns that best tie a value to its row."""
        return self.key or ((self.cursor,) if self.cursor else ())

    def resolved(self, settings: Settings) -> Settings:
        """The settings with the columns that they mean in this table, as a review takes them."""
        partition = next((name for name in self.filtered if name not in self.learned), None)
        settings = respelled(settings, self.stored)
        return replace(
            settings, columns=self.learned, cursor=self.cursor or partition, key=self.key
        )


def respelled(settings: Settings, stored: Collection[str]) -> Settings:
    """The settings with the table's own spelling of each column, such as `zip` for `ZIP`."""
    in_rules = [name for rule in settings.declared_rules for name in rule.columns]
    segments = () if settings.segment_by == "auto" else settings.segment_by
    written = {
        *segments,
        *settings.listed,
        *settings.key,
        *filter(None, [settings.cursor]),
        *in_rules,
    }
    paths = {name: field_path(name) for name in written if name not in stored}
    meant = {
        name: field_name(spelled(column, stored), keys) for name, (column, keys) in paths.items()
    }
    if all(name == spelling for name, spelling in meant.items()):
        return settings
    changed: dict[str, Any] = {
        option: [meant.get(name, name) for name in getattr(settings, option)]
        for option in ("key", *LIST_OPTIONS)
    }
    rules = [replace(item, rule=item.rule.renamed(meant)) for item in settings.declared]
    if segments:
        changed["segment_by"] = [meant.get(name, name) for name in segments]
    cursor = settings.cursor and meant.get(settings.cursor, settings.cursor)
    return replace(settings, cursor=cursor, rules=rules, rules_file=None, **changed)


def choose_columns(
    settings: Settings,
    found: Mapping[str, Column],
    primary_key: Sequence[str],
    once_found: Collection[str],
) -> ColumnRoles:
    settings = respelled(settings, found)
    usable = [name for name, column in found.items() if column.type is not None]
    cursor = (settings.cursor,) if settings.cursor else ()
    _check_names(settings, found, once_found)
    presence = tuple(name for name in usable if found[name].declared == PRESENCE)
    wanted = [
        name
        for name in found
        if not {name, field_path(name)[0]}.isdisjoint(settings.columns or found)
        and {name, field_path(name)[0]}.isdisjoint(settings.exclude_columns)
        and name not in presence
    ]
    nested = {field_path(name)[0] for name in usable}
    unread = tuple(name for name in wanted if name not in usable and name not in nested)
    if skipped := [f'"{name}" ({found[name].declared})' for name in unread]:
        log.info("Skipping columns whose values cannot be compared: %s.", ", ".join(skipped))
    key = settings.key or (tuple(primary_key) if set(primary_key) <= set(usable) else ())
    if settings.merge and not key:
        raise UsageError(
            f'staging_mode "merge" needs a key, and {settings.table} has none; set key.'
        )
    # A partition column is new with every load, and a backfill breaks every order it was in.
    filtered = _mentioned(settings.where or "", [name for name in usable if name in wanted])
    moving = {*cursor, *(n for n in filtered if n not in settings.columns and (n,) != key)}
    learned = [name for name in usable if name in wanted and name not in moving]
    needed = {*learned, *moving, *key, *settings.sample_columns}
    # The warehouse answers `fresh`, whose column is often rewritten in every row.
    on_rows = (rule for rule in settings.declared_rules if not isinstance(rule, Freshness))
    needed.update(name for rule in on_rows for name in rule.columns)
    names = tuple(name for name in usable if name in needed)
    if not names:
        raise UsageError(
            f"No column of {settings.table} is left to check; change columns or exclude_columns."
        )
    about: dict[str, Any] = {"stored": tuple(found), "unread": unread, "presence_only": presence}
    return ColumnRoles(names, tuple(learned), settings.cursor, key, filtered, **about)


def check_staging(settings: Settings, roles: ColumnRoles, offered: Collection[str]) -> None:
    """A staging table may lack columns, but not those of a declared rule or of a merge's key."""
    lacking = [name for name in roles.names if name not in offered]
    needed = {name for rule in settings.declared_rules for name in rule.columns}
    needed.update(roles.key if settings.merge else ())
    if len(lacking) == len(roles.names) or needed.intersection(lacking):
        raise UsageError(
            f"{settings.staging_table} lacks columns of {settings.table} ({', '.join(lacking)}); "
            "add them, or correct staging_table."
        )
    if lacking:
        log.warning("The staging table lacks %s, read as NULL.", ", ".join(lacking))


def _check_names(
    settings: Settings, found: Mapping[str, Column], once_found: Collection[str]
) -> None:
    for option, names in {"cursor": (settings.cursor,), "key": settings.key}.items():
        for name in filter(None, names):
            if problem := _problem(settings.table, found, name):
                raise UsageError(f"{problem} Correct {option}.")
            if field_path(name)[1] and field_path(name)[0] in found:
                raise UsageError(f"{option} cannot be a nested field; extract it in a view.")
    for name in () if settings.segment_by == "auto" else settings.segment_by:
        if problem := _problem(settings.table, found, name):
            raise UsageError(f"{problem} Correct segment_by.")
    for rule in settings.declared_rules:
        for name in rule.columns:
            if problem := _problem(settings.table, found, name, rule == not_null(name)):
                raise RuleError(f"{problem} Correct or remove the rule {rule}.")
    for option in LIST_OPTIONS:
        for name in getattr(settings, option):
            is_unread_field = option == "exclude_columns" and field_path(name)[0] in set(found) - {
                name
            }
            if (option, name) == ("sample_columns", "*") or is_unread_field:
                continue
            if name not in found and name in once_found:
                log.warning('Column "%s" has gone; remove it from %s.', name, option)
            elif (problem := _problem(settings.table, found, name)) and (
                name not in found or option == "sample_columns"
            ):
                raise UsageError(f"{problem} Correct {option}.")


def _problem(
    table: str, found: Mapping[str, Column], name: str, is_presence: bool = False
) -> str | None:
    if name not in found:
        return f'{table} has no column "{name}".{nearest(name, list(found))}'
    if found[name].declared == PRESENCE and not is_presence:
        return f'Column "{name}" cannot be compared.'
    if found[name].type is None:
        return f'Column "{name}" has the type {found[name].declared}, which cannot be compared.'
    return None


def _mentioned(where: str, names: Sequence[str]) -> tuple[str, ...]:
    code = re.sub(r"'[^']*'", "", where)
    places = {name: re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", code) for name in names}
    starts = {name: place.start() for name, place in places.items() if place}
    return tuple(sorted(starts, key=starts.__getitem__))
