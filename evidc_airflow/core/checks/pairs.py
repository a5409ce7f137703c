"""Rules over pairs that nearly all rows obey. Their exceptions are counted in rows."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from evidc_airflow.core.checks import screening
from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import firsts, group_numbers
from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import LearnedRule, Predicate, Rule
from evidc_airflow.core.tuning import (
    CHANGED_KEYS,
    ERRORS,
    ESTABLISHED,
    FEW,
    LIKE_SIZE,
    LOAD_ROWS,
    MIN_GAIN,
    MOST,
    NEARLY_HOLDS,
    OUTVOTED,
    REGULAR,
    SLIPS,
)

CONFLICTS = Metric("conflicts", "{seen} of the rows break this rule: {0}")
TWICE = Metric("twice", CONFLICTS.words)
COPIES = Metric("copies", "{seen} of the rows are copies of others")


class RuleParts(NamedTuple):
    same: tuple[str, ...]
    dependent: str | None
    """None for a key."""


def parts_of(rule: Rule) -> RuleParts | None:
    """For a key or a functional dependency."""
    if not rule.predicates or not rule.is_plain:
        return None
    same = tuple(sorted(p.left.column for p in rule.predicates if p.operator == "="))
    rest = [p for p in rule.predicates if p.operator != "="]
    if not rest:
        return RuleParts(same, None)
    return RuleParts(same, rest[0].left.column) if [p.operator for p in rest] == ["!="] else None


def changed_lookups(
    rule: Rule, loads: Loads, offending: Array, most_keys: float = CHANGED_KEYS
) -> Array:
    """Those of a dependency's offending rows that show a new value for their key, such as a price.

    All of the key's rows in the load have it, and few keys change at once. One row is not enough
    to show that, but for a price or a rate in a whole load, or where a snapshot has no more.
    """
    same, dependent = parts_of(rule) or ((), None)
    if not (same and dependent and offending.any()):
        return np.zeros(loads.rows, np.bool_)
    keys, values = loads.groups(same), loads.groups([*same, dependent])
    filled = loads.filled(rule.columns)
    alike = np.bincount(values, offending)[values]
    is_first = firsts(keys) == np.arange(loads.rows)
    distinct = loads.column(dependent).distinct
    is_price = distinct.family == "number" and not distinct.is_whole
    needs_one = is_price & (loads.sizes >= 2 * LOAD_ROWS) | _are_snapshots(rule, loads, is_first)
    is_enough = (alike > 1) | needs_one[loads.load_of]
    is_changed = offending & is_enough & (alike == np.bincount(keys, filled)[keys])
    ever = group_numbers([loads.column(name).codes for name in rule.columns], loads.rows)
    is_news = is_changed & (firsts(ever, is_changed) == np.arange(loads.rows))
    changed, present = (np.bincount(loads.load_of, rows) for rows in (is_news, is_first))
    is_few = changed <= np.maximum(most_keys * present, 1)
    is_changed &= is_few[loads.load_of]
    # In later loads of the run the value is known, even to a single row.
    since = firsts(ever, is_changed)
    is_known = is_changed[since] & (ever[since] == ever) & (loads.load_of >= loads.load_of[since])
    return np.asarray(offending & is_known)


def _are_snapshots(rule: Rule, loads: Loads, is_first: Array) -> Array:
    """For each load, whether it has one row for each key, and those are the keys of the table."""
    is_once = np.bincount(loads.load_of, is_first, len(loads)) == loads.sizes
    if not (is_once := is_once & (loads.sizes >= LOAD_ROWS)).any():
        return np.asarray(is_once)
    matched = np.bincount(loads.load_of, loads.earlier(Dependency().matches(rule, {})[0]))
    old_rows = loads.context.table_rows - loads.rows if loads.context.count_old else 0
    return np.asarray(is_once & (matched >= REGULAR * (old_rows + loads.cuts[:-1])))


class _PairCheck(Check):
    kind = "pairs"
    metrics: ClassVar[tuple[Metric, ...]] = (CONFLICTS,)

    def describe(self, rule: Rule) -> str:
        exact = rule.describe()
        return f"{exact.rstrip('.')}, with few exceptions." if rule.predicates else exact

    def subjects(self, rule: Rule) -> tuple[str, ...]:
        return (rule.describe().rstrip("."),)


class Dependency(_PairCheck):
    """A row offends if most rows with its `=` values, old and new, have another value."""

    def propose(self, past: Loads) -> Iterator[Rule]:
        for same, dependent in screening.dependencies(past):
            rule = Rule(
                [*(Predicate.on(name, "=") for name in same), Predicate.on(dependent, "!=")]
            )
            if self._has_errors(rule, past):
                yield rule

    def matches(self, rule: Rule, facts: Facts) -> list[Match]:
        same, dependent = parts_of(rule) or ((), "")
        return [Match(same, (str(dependent),)), Match((*same, str(dependent)))]

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        rows, own, group = self.minority(rule, loads)
        old_own = loads.earlier(self.matches(rule, facts)[1])
        # A lookup that changed in an earlier load is no news, however many do so over time.
        rows = rows & ~(
            (old_own > 1) & (own - old_own > 1) & (own - old_own == self._new(rule, loads))
        )
        wrong = (
            rows
            & (own <= np.maximum(1 + (group >= LOAD_ROWS), NEARLY_HOLDS / 2 * group))
            & (group - own >= 2)
        )
        rows &= ~changed_lookups(rule, loads, rows & (old_own == 0))
        counted = loads.filled(rule.columns) & (group > 1)
        yield Measure(CONFLICTS, rows, counted, loads.scattered(wrong, rule.columns))

    def _new(self, rule: Rule, loads: Loads) -> Array:
        """For each row, the rows of its load that have its key."""
        groups = loads.groups(self.matches(rule, {})[0].same)
        return np.asarray(np.bincount(groups, loads.filled(rule.columns))[groups])

    def minority(self, rule: Rule, loads: Loads) -> tuple[Array, Array, Array]:
        """Whether each row is outvoted, the rows with its value, and those with its key."""
        of_group, of_value = self.matches(rule, {})
        filled = loads.filled(rule.columns)
        old_group, old_own = loads.earlier(of_group), loads.earlier(of_value)
        groups, values = loads.groups(of_group.same), loads.groups(of_value.same)
        group = old_group + np.bincount(groups, filled)[groups]
        own = old_own + np.bincount(values, filled)[values]
        old_others = old_group - old_own
        is_settled = (old_others > OUTVOTED) & (old_others > old_own)
        # In a tie the earlier value stands.
        is_later = (old_own < old_others) | (
            (old_own == old_others) & (values != values[firsts(groups, filled)])
        )
        rows = filled & ((2 * own < group) | ((2 * own == group) & is_later) | is_settled)
        has_noise = loads.column(of_value.same[-1]).may_have_noise
        if rows.any() and has_noise and loads.context.count_old:
            rows &= loads.conflicts(rule, True)  # Counts cannot tell noise from a difference.
        return rows, own, group

    def _has_errors(self, rule: Rule, past: Loads) -> bool:
        """Whether the exceptions are few or are rare texts, and not just a less likely outcome."""
        same, dependent = parts_of(rule) or ((), "")
        groups = past.pooled.groups(same)
        sizes = np.bincount(groups)
        is_grouped = np.median(sizes[groups]) > ESTABLISHED
        values, (rows, _, group) = past.column(str(dependent)), self.minority(rule, past.pooled)
        # One huge group, such as a default value, can hide that the others do not agree at all.
        disagreement = np.bincount(groups, rows)[sizes > 1] / (sizes[sizes > 1] - 1)
        if disagreement.sum() > len(disagreement) / 2:
            return False
        present, counts = values.counted
        if is_grouped and values.distinct.family == "text":
            rare = np.clip(2 * SLIPS * values.filled, ESTABLISHED, ESTABLISHED * LOAD_ROWS)
            is_rare = values.rows_with(present[counts <= rare])
            if np.count_nonzero(rows & is_rare) >= (1 - MIN_GAIN) * np.count_nonzero(rows):
                return True
        share = rows.sum() / max(np.count_nonzero(past.filled(rule.columns) & (group > 1)), 1)
        is_lopsided = counts.max() > MOST * values.filled
        return not is_lopsided and share <= (ERRORS if is_grouped else SLIPS)


class Repeats(_PairCheck):
    """A row offends if an earlier one has the same values."""

    metrics, counts_repeats = (CONFLICTS, TWICE), True

    def propose(self, past: Loads) -> Iterator[Rule]:
        keys = {past.settings.key, *((name,) for name in screening.identifiers(past))} - {()}
        if (cursor := past.settings.cursor) and past.scale == 1:
            keys.update((cursor, name) for name in screening.keys_within(past, cursor))
        return (Rule(Predicate.on(name, "=") for name in key) for key in sorted(keys))

    def matches(self, rule: Rule, facts: Facts) -> list[Match]:
        return [Match(rule.columns)]

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        counted = loads.filled(rule.columns)
        rows = counted & _repeated(loads, rule.columns, True)
        is_within = len(rule.columns) > 1 and loads.settings.cursor in rule.columns
        yield Measure(TWICE if is_within else CONFLICTS, rows, counted, wrong=rows)


class Copies(_PairCheck):
    """Whole rows, in which a NULL is the same as a NULL."""

    metrics, counts_repeats = (COPIES,), True

    def propose(self, past: Loads) -> Iterator[Rule]:
        """Where most of a load's rows are copies, their share only shows the load's size."""
        names = tuple(sorted(past.settings.columns))
        if past.names() and _repeated(past, names, False).mean() < 0.5:
            yield LearnedRule("no_copies")

    def start(self, rule: Rule, past: Loads) -> Facts:
        """A load that is run again gets new serial numbers, so they are left out if rows differ."""
        names = sorted(past.settings.columns)
        others = [name for name in names if not screening.is_serial(past, name)]
        if others and _repeats(past, others) < FEW:
            return {"columns": others, "with_old_rows": True}
        # Where most rows have been seen before, only copies within a load can stand out.
        return {"columns": names, "with_old_rows": _repeats(past, names) < 1 - MOST}

    def matches(self, rule: Rule, facts: Facts) -> list[Match]:
        return [Match(tuple(facts["columns"]))] * facts["with_old_rows"]

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        rows = _repeated(loads, tuple(facts["columns"]), facts["with_old_rows"])
        # Copies by chance grow with the load, so they are counted among a usual number of rows.
        turn = np.arange(loads.rows) - loads.cuts[loads.load_of]
        counted = (
            None if facts["with_old_rows"] else turn < LIKE_SIZE * facts.get("rows", loads.rows)
        )
        yield Measure(COPIES, rows, counted, blamed=rows)

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        return {"rows": float(np.median(loads.sizes)) * loads.scale, **facts}


class Conflicts(_PairCheck):
    """Any other rule: a row offends if it is blamed, the old rows that were being left out."""

    blames_by_old_rows = True

    def propose(self, past: Loads) -> Iterator[Rule]:
        for same, leader, follower, against in screening.orders(past):
            orders = [Predicate.on(leader, "<"), Predicate.on(follower, against)]
            rule = Rule([*(Predicate.on(name, "=") for name in same), *orders])
            # Many exceptions to an order are its natural scatter, and no errors.
            if past.conflicts(rule, False).mean() <= ERRORS:
                yield rule

    def start(self, rule: Rule, past: Loads) -> Facts:
        # Beyond a sample, the old wrong rows are unknown, and would get right ones blamed.
        return {"with_old_rows": past.scale == 1}

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        rows = loads.conflicts(rule, facts.get("with_old_rows", True))
        yield Measure(CONFLICTS, rows, loads.filled(rule.columns), wrong=rows)


def _repeated(loads: Loads, names: tuple[str, ...], with_old_rows: bool) -> Array:
    is_later = firsts(loads.groups(names)) != np.arange(loads.rows)
    return np.asarray(is_later | (loads.earlier(Match(names)) > 0) if with_old_rows else is_later)


def _repeats(past: Loads, names: list[str]) -> float:
    """The share of the table's rows that have the same values as an earlier one."""
    distinct = np.count_nonzero(np.bincount(past.pooled.groups(names)))
    return float(1 - distinct / past.rows) * past.scale
