"""From violating pairs to guilty rows.

A new row that conflicts with history is guilty. Among the other new rows, the one with more
conflicts is, which blames the minority; in a tie, the later one is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array, parallel
from evidc_airflow.core.load import Batches
from evidc_airflow.core.load.partners import value_hashes
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.tables.values import are_close

NOBODY = -1


@dataclass(frozen=True)
class Guilt:
    """The new rows that are blamed for breaking one rule."""

    rows: Array
    partners: Array
    """A new row's position; or the delta's length plus a position in the history; or NOBODY."""

    @staticmethod
    def alone(rows: Array) -> "Guilt":
        return Guilt(rows, np.full(len(rows), NOBODY))

    def only(self, chosen: Array) -> "Guilt":
        return Guilt(self.rows[chosen], self.partners[chosen])


def blame(
    rules: Sequence[Rule], new: EncodedRows, history: Batches, waivers: Mapping[str, Sequence[int]]
) -> dict[Rule, Guilt]:
    """The guilty rows of each rule that has any."""
    size = new.table.num_rows
    if not size:
        return {}
    on_pairs = [rule for rule in rules if not rule.is_on_one_row]
    found = _against_history(on_pairs, new, history, waivers) if on_pairs else {}
    for rule in rules:
        if rule.is_on_one_row and len(rows := np.flatnonzero(new.alone(rule))):
            found[rule] = Guilt.alone(rows)
    blamed = np.zeros(size, np.bool_)
    for guilt in found.values():
        blamed[guilt.rows] = True

    in_conflict = parallel(lambda rule: new.within(rule).counts.any(), on_pairs)
    contested = [rule for rule, conflict in zip(on_pairs, in_conflict, strict=True) if conflict]
    blamed |= _minority(contested, new, ~blamed)
    for rule in contested:
        # Each pair has a blamed row by now. Where both are, the one with more conflicts answers.
        order = _ranks(blamed, new.within(rule).counts, np.arange(size))
        partners = new.within(rule, rank=order).partners
        if rule in found:
            partners[found[rule].rows] = found[rule].partners
        rows = np.flatnonzero(partners >= 0)
        found[rule] = Guilt(rows, partners[rows])
    return {rule: found[rule] for rule in rules if rule in found}


def _against_history(
    rules: Sequence[Rule], new: EncodedRows, history: Batches, waivers: Mapping[str, Sequence[int]]
) -> dict[Rule, Guilt]:
    found: dict[Rule, Guilt] = {}
    offset = new.table.num_rows
    for chunk in history():

        def check(rule: Rule, chunk: pa.Table = chunk, offset: int = offset) -> None:
            usable = None
            if waived := waivers.get(rule.id):
                usable = ~np.isin(value_hashes(rule, chunk), np.array(waived, np.uint64))
            partners = new.against(rule, chunk, usable).partners
            partners[partners >= 0] += offset
            if rule in found:
                partners[found[rule].rows] = found[rule].partners
            if len(rows := np.flatnonzero(partners >= 0)):
                found[rule] = Guilt(rows, partners[rows])

        parallel(check, rules)
        offset += chunk.num_rows
        progress.report("Looking for the rows to blame", offset - new.table.num_rows)
    return found


def _minority(rules: Sequence[Rule], new: EncodedRows, innocent: Array) -> Array:
    """Rows whose removal leaves the innocent ones free of conflict."""
    everything, standing = np.zeros(len(innocent), np.int64), innocent.copy()
    for rule in rules:
        conflicts = new.within(rule, innocent).counts
        everything += conflicts
        if conflicts.any():
            standing &= new.within(rule, innocent, _ranks(conflicts)).counts == 0
    for rule in rules:
        if new.within(rule, standing).counts.any():
            # In a tie, rows with the same values stand or fall together with the first of them.
            hashes = value_hashes(rule, new.table)
            _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
            order = _ranks(everything, first[group], np.arange(len(group)))
            standing &= new.within(rule, standing, order).counts == 0
    return innocent & ~standing


def _ranks(*keys: Array) -> Array:
    """Dense ranks by the first key, then the second, and so on."""
    order = np.lexsort(keys[::-1])
    steps = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.append(0, np.cumsum(steps))
    return ranks


def waivable(rule: Rule, rows: pa.Table) -> list[int]:
    """Hashes of the guilty values that later rows need not agree with.

    A row that would conflict with its own copy, such as a repeated key, is never waived: a later
    row that conflicts with it is at fault too.
    """
    if rule.is_on_one_row or not len(rows):
        return []
    guilty = EncodedRows(rows.select(rule.columns))
    hashes = value_hashes(rule, guilty.table)[~guilty.clashing_with_a_copy(rule)]
    return list(np.unique(hashes).tolist())


def rows_at(positions: Array, delta: pa.Table, history: Batches) -> pa.Table:
    """The rows at rising positions, counted as `Guilt.partners` are."""
    parts, start = [delta.take(positions[positions < len(delta)])], len(delta)
    if len(positions) and positions[-1] >= start:
        for chunk in history():
            here = positions[(positions >= start) & (positions < start + len(chunk))]
            parts.append(chunk.take(here - start))
            start += len(chunk)
    return pa.concat_tables(parts)


def without_noise(rule: Rule, guilt: Guilt, delta: pa.Table, history: Batches) -> Guilt:
    """For a learned rule: without the rows that differ from their partners by rounding alone."""
    strict = [p.cells[0].column for p in rule.predicates if p.operator in ("!=", "<", ">")]
    if not (floats := [name for name in strict if pa.types.is_floating(delta[name].type)]):
        return guilt
    positions, places = np.unique(guilt.partners, return_inverse=True)
    partners = rows_at(positions, delta, history)
    is_noise = np.zeros(len(places), np.bool_)
    for name in floats:
        is_noise |= are_close(
            delta[name].take(guilt.rows).to_numpy(), partners[name].to_numpy()[places]
        )
    return guilt.only(~is_noise)


def is_blamed(
    rule: Rule, new: EncodedRows, history: Batches, waivers: Mapping[str, Sequence[int]]
) -> Array:
    """For a learned rule, and each row."""
    rows = np.zeros(len(new.table), np.bool_)
    if guilt := blame([rule], new, history, waivers).get(rule):
        rows[without_noise(rule, guilt, new.table, history).rows] = True
    return rows
