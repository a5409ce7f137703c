"""The new rows, in order, measured by every rule that has a usual share."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import NOBODY, Guilt, blame, without_noise
from evidc_airflow.core.judge.profiles import LoadView, Reading, check_of
from evidc_airflow.core.judge.profiles.checks.volume import VOLUME
from evidc_airflow.core.judge.profiles.shares import surprise_for
from evidc_airflow.core.judge.profiles.values import Values
from evidc_airflow.core.judge.rule_set import Entry
from evidc_airflow.core.load import Batches, Load
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables.strays import stray_rows


def load_order(rows: pa.Table, settings: Settings) -> Array:
    """A tie is blamed on the later row, and that must not depend on how an engine reads."""
    names = dict.fromkeys(filter(None, (settings.cursor, *settings.key)))
    if not names:
        return np.arange(len(rows))
    return np.asarray(pc.sort_indices(rows, [(pc.field(name), "ascending") for name in names]))


class NewLoad:
    """The delta, with what has been asked of the history about it."""

    def __init__(
        self, load: Load, settings: Settings, waivers: Mapping[str, Sequence[int]]
    ) -> None:
        self.load, self._waivers = load, waivers
        self._order = load_order(load.delta, settings)
        is_sorted = bool((np.diff(self._order.view(np.int64)) > 0).all())
        self.rows = EncodedRows(load.delta if is_sorted else load.delta.take(self._order))
        self._old_rows: dict[Match, Array] = {}
        self.view = LoadView(
            rows=load.delta.num_rows,
            names=settings.columns,
            column=cache(
                lambda name: Values.of(self.rows.dictionary(name), load.schema.field(name).type)
            ),
            old_rows=self._old_rows.__getitem__,
            conflicts=self._conflicts,
            strays=lambda name: stray_rows(self.rows.table, name),
        )

    def partners(self, rules: Iterable[Rule]) -> Batches:
        waived = {rule: self._waivers.get(rule.id, ()) for rule in rules if not rule.is_on_one_row}
        return self.load.partners(waived) if waived and self.view.rows else list

    def blame(self, rules: Sequence[Rule], history: Batches) -> dict[Rule, Guilt]:
        return blame(rules, self.rows, history, self._waivers)

    def ask(self, matches: Iterable[Match]) -> None:
        """Count in one pass what `view.old_rows` is to know."""
        if wanted := [match for match in dict.fromkeys(matches) if match not in self._old_rows]:
            for match, counts in zip(wanted, self.load.count_matches(wanted), strict=True):
                self._old_rows[match] = counts[self._order]

    def readings(self, entries: Iterable[Entry], rows_before: int) -> list[Reading]:
        profiles = {entry.rule: entry.profile for entry in entries if entry.profile}
        if self.load.shrunk and self.load.rows <= rows_before:  # a correction, and no load
            profiles.pop(VOLUME, None)
        if not self.view.rows:
            return []
        self.ask(m for rule, p in profiles.items() for m in check_of(rule).matches(rule, p.state))
        surprise = surprise_for(len(profiles))
        return [Reading.of(rule, p, self.view, surprise) for rule, p in profiles.items()]

    def named(self, readings: Iterable[Reading], history: Batches) -> dict[Rule, Guilt]:
        """The rows to report. Only those of a rule beyond its limit are worth finding partners."""
        named = {}
        for reading in readings:
            rule = reading.rule
            if not len(rows := reading.offending_rows if reading.is_beyond else reading.wrong_rows):
                continue
            partners = np.full(self.view.rows, NOBODY)
            if reading.is_beyond and not rule.is_on_one_row:
                for guilt in self.blame([rule], history).values():
                    partners[guilt.rows] = guilt.partners
            named[rule] = Guilt(rows, partners[rows])
        return named

    def _conflicts(self, rule: Rule, with_history: bool) -> Array:
        history = self.partners([rule]) if with_history else list
        return _is_blamed(rule, self.rows, history, self._waivers)


def blamed_within(rule: Rule, table: pa.Table) -> Array:
    return _is_blamed(rule, EncodedRows(table), list, {})


def _is_blamed(
    rule: Rule, new: EncodedRows, history: Batches, waivers: Mapping[str, Sequence[int]]
) -> Array:
    rows = np.zeros(len(new.table), np.bool_)
    if guilt := blame([rule], new, history, waivers).get(rule):
        rows[without_noise(rule, guilt, new.table, history).rows] = True
    return rows
