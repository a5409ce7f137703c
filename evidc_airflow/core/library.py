"""The public functions. They take pandas DataFrames or Arrow tables."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import chain, compress
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.rules import LearnedRule, Predicate, Rule, nearest
from evidc_airflow.core.search.approximate import allowed_pairs, approximate_masks
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.search.discovery import bound_for, discover_masks
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space, among
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.core.tables import as_table, family, is_ordered, is_supported
from evidc_airflow.core.tables.chunks import chunks
from evidc_airflow.core.tables.operands import check_fit
from evidc_airflow.errors import RuleError, UsageError

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)
Bound = int | Literal["auto"] | None


@dataclass(frozen=True)
class Maintained:
    invalidated: frozenset[Rule]
    """The rules that the new rows break."""
    repaired: frozenset[Rule]
    """The rules added in their place."""
    rules: frozenset[Rule]
    """The new rule set."""
    pruned_share: float
    """The share of new pairs of rows that were never compared one by one."""


def discover(
    table: Any,
    max_predicates: Bound = "auto",
    *,
    categorical: Collection[str] = (),
    max_error: float = 0.0,
) -> frozenset[Rule]:
    """Every minimal rule that holds on the table, of up to `max_predicates` predicates.

    A rule holds if the share of ordered pairs of rows that break it is at most `max_error`.
    """
    data = as_table(table)
    allowed = allowed_pairs(max_error, data.num_rows)
    ordered = _groups(data.schema, categorical)
    bound = bound_for(max_predicates, len(ordered))
    rows = Delta.arranged(ordered, data).rows
    if allowed and ordered:
        return frozenset(rows.space.rules(approximate_masks(rows, bound, allowed)))
    return frozenset(rows.space.rules(discover_masks(rows, bound)))


def maintain(
    rules: Iterable[Rule | str],
    history: Any,
    delta: Any,
    repair: Literal["complete", "single"] = "complete",
    max_predicates: Bound = "auto",
    *,
    categorical: Collection[str] = (),
) -> Maintained:
    """Update rules that hold on `history` for the new rows in `delta` (the paper's Algorithm 1).

    A rule that discovery could not have found is checked, and removed if broken, but not repaired.
    """
    if repair not in ("complete", "single"):
        raise UsageError(f'repair is {repair!r}. Use "complete" or "single".')
    old, new = as_table(history), as_table(delta)
    schema = _common_schema(old, new)
    old, new = _filled(old, schema), _filled(new, schema)
    ordered = _groups(schema, categorical)
    bound = bound_for(max_predicates, len(ordered))
    given: frozenset[Any] = frozenset([rules] if isinstance(rules, str | Rule) else rules)
    if set(map(type, given)) - {Rule}:
        given = frozenset(map(_rule, given))

    encoded = Delta.arranged(ordered, new)
    space = encoded.rows.space
    start = _retyped(given, space, [column for column in ordered if _is_void(old.column(column))])
    plain, masks = space.select(start)
    others = start.difference(plain) if len(plain) < len(start) else ()
    for rule in others:
        check_fit(rule, schema)

    run = Maintenance(Search(space, masks, Trie.of(masks), bound, repair == "single"))
    run.compare_tables(encoded, chunks([old], new.num_rows), within=True)
    holds, rows = among(masks, run.rules), EncodedRows(new)
    broken = frozenset(rule for rule in others if rows.offending(rule, [old]).any())
    if holds.sum() * 2 > len(holds):  # Hashing rules is slow, so list the fewer.
        kept = start - (broken := broken.union(compress(plain, (~holds).tolist())))
    else:
        kept = frozenset(chain(compress(plain, holds.tolist()), set(others) - broken))
        broken = start - kept
    added = frozenset(space.rules(run.rules[~among(run.rules, masks)]))
    after = kept | added
    if start is given:
        return Maintained(broken, added, after, run.pruned_share)
    return Maintained(given - after, after - given, after, run.pruned_share)


def violations(rule: Rule | str, table: Any) -> pd.DataFrame:
    """Every ordered pair of rows that breaks the rule, as row positions in columns `t` and `s`.

    A row that breaks a rule on one row is listed once, as both `t` and `s`.
    """
    import pandas as pd

    parsed, data = _rule(rule), as_table(table)
    check_fit(parsed, data.schema)
    return pd.DataFrame(EncodedRows(data).pairs(parsed), columns=["t", "s"])


def _rule(rule: Rule | str) -> Rule:
    parsed = rule if isinstance(rule, Rule) else Rule.parse(rule)
    if isinstance(parsed, LearnedRule):
        raise RuleError(
            f"{parsed} depends on what a monitor has learned, so only the gate can check it. "
            "Leave it out, or write it with accepted(...), between(...) or not(...)."
        )
    return parsed


def _groups(schema: pa.Schema, categorical: Collection[str]) -> dict[str, bool]:
    """For each column that can be compared, whether it is ordered."""
    codes = [categorical] if isinstance(categorical, str) else list(categorical)
    for name in codes:
        if name not in schema.names:
            raise UsageError(
                f'categorical names "{name}", which is no column.{nearest(name, schema.names)}'
            )
    if skipped := [field.name for field in schema if not is_supported(field.type)]:
        log.warning("Skipping columns whose type cannot be compared: %s", ", ".join(skipped))
    usable = [field for field in schema if field.name not in skipped]
    return {field.name: is_ordered(field.type) and field.name not in codes for field in usable}


def _retyped(rules: frozenset[Rule], space: Space, void: list[str]) -> frozenset[Rule]:
    """Discovery had to guess whether a column with no values is ordered. Now it is known."""
    for column in void:
        unequal, equal, at_most = (Rule([Predicate.on(column, op)]) for op in ("!=", "=", "<="))
        if unequal in rules and rules & {equal, at_most}:
            rules = rules - {equal, at_most} | {at_most if space.holds(at_most) else equal}
    return rules


def _common_schema(old: pa.Table, new: pa.Table) -> pa.Schema:
    if differing := set(old.column_names) ^ set(new.column_names):
        raise UsageError(
            f"Only one of history and delta has {sorted(differing)}. Pass the same columns in both."
        )
    fields = []
    for field in old.schema:
        before, after = old.column(field.name), new.column(field.name)
        if family(before.type) == "null" or (_is_void(before) and not _is_void(after)):
            field = new.schema.field(field.name)
        elif family(before.type) != family(after.type) and not _is_void(after):
            raise UsageError(
                f'"{field.name}" is {before.type} in history and {after.type} in delta. '
                "Give it one type."
            )
        fields.append(field)
    return pa.schema(fields)


def _is_void(column: pa.ChunkedArray) -> bool:
    if pa.types.is_floating(column.type):
        return not pc.any(pc.invert(column.is_null(nan_is_null=True))).as_py()
    return bool(column.null_count == len(column))


def _filled(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """pandas guesses the type of a column with no values, so such a column takes the other's."""
    return pa.table(
        [
            pa.nulls(len(column), field.type)
            if _is_void(column := table.column(field.name)) and family(column.type) != "null"
            else column
            for field in schema
        ],
        schema.names,
    )
