"""Finding the pair rules that nearly hold, from a draw of pairs that agree in some columns."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.checks.values import group_numbers
from evidc_airflow.core.jit import Array
from evidc_airflow.core.tuning import (
    ERRORS,
    ESTABLISHED,
    FEW,
    LOAD_ROWS,
    MIN_GAIN,
    MIN_ROWS,
    MOST,
    NEARLY_HOLDS,
    SLIPS,
    STRONG,
)

MAX_DEPENDENCIES, MAX_ORDERS = 30, 4
_ROWS, _PAIRS, _MIN_PAIRS = 6000, 1500, 60
_MAX_COLUMNS, _MAX_PAIRED_COLUMNS = 200, 12


class _ShuffledRows:
    """Rows in random order, so that neighbours in a group are a random pair of it."""

    def __init__(self, past: Loads, names: list[str]) -> None:
        rows = np.random.default_rng(0).permutation(past.rows)[:_ROWS]
        self.names = names
        self.codes = np.array([past.column(name).codes[rows] for name in names]).reshape(
            -1, len(rows)
        )

    def pairs(self, same: tuple[int, ...]) -> tuple[Array, Array, float]:
        """The codes of both rows, by column and pair, and the share of rows that have a pair."""
        rows = np.flatnonzero((self.codes[list(same)] >= 0).all(axis=0))
        groups = group_numbers([self.codes[place, rows] for place in same], len(rows))
        order = np.argsort(groups.astype(np.uint16), kind="stable")
        starts = np.flatnonzero(groups[order[1:]] == groups[order[:-1]])
        reach, starts = len(starts) / self.codes.shape[1], starts[:: len(starts) // _PAIRS + 1]
        first, second = (self.codes.take(rows[order[starts + i]], axis=1) for i in (0, 1))
        return first, second, reach

    def agreement(self, same: tuple[int, ...]) -> tuple[Array, float]:
        """For each column, how often such pairs agree in it. NaN if there are too few."""
        first, second, reach = self.pairs(same)
        known = (first | second) >= 0
        pairs = np.count_nonzero(known, axis=1)
        agreeing = np.count_nonzero(known & (first == second), axis=1)
        return np.where(pairs >= _MIN_PAIRS, agreeing / np.maximum(pairs, 1), np.nan), reach


def dependencies(past: Loads) -> list[tuple[tuple[str, ...], str]]:
    """For each column, the one or two that best determine it."""
    names = [n for n in past.names() if len(past.column(n).distinct) > 1][:_MAX_COLUMNS]
    draw = _ShuffledRows(past, [name for name in names if not is_calendar_part(past, name)])
    if len(draw.names) < 2:
        return []
    names, places = draw.names, range(len(draw.names))
    chance, _ = draw.agreement(())
    moves = np.array([past.follows_time(name) for name in names], np.bool_)
    found: dict[int, list[tuple[float, tuple[int, ...]]]] = {place: [] for place in places}
    best: dict[tuple[int, ...], Array] = {}

    def screen(same: tuple[int, ...]) -> float:
        agreement, reach = draw.agreement(same)
        best[same] = np.nan_to_num(agreement)
        # A second column must explain what neither does alone.
        base = np.maximum(best[same[:1]], best[same[1:]]) if len(same) > 1 else chance
        # Where one value has most rows, errors alone are much of what there is to explain.
        gain = np.where((chance > 1 - NEARLY_HOLDS) & (len(same) == 1), MIN_GAIN / 2, MIN_GAIN)
        holds = (agreement >= STRONG) & (agreement - base >= gain * (1 - base))
        holds &= (base < 1 - SLIPS / 2) & (~moves | moves[list(same)].any())
        for place in set(np.flatnonzero(holds).tolist()) - set(same):
            found[place].append((agreement[place] + 2 * SLIPS * (reach - 2 * len(same)), same))
        return reach

    reaches = {p: screen((p,)) for p in places if not _is_measure(past, names[p])}
    grouping = sorted(
        (p for p in reaches if reaches[p] > 0.5), key=lambda p: np.nan_to_num(chance[p])
    )
    for same in combinations(grouping[:_MAX_PAIRED_COLUMNS], 2):
        screen(same)
    ranked = [
        (turn, -score, tuple(names[p] for p in same), names[place])
        for place, options in found.items()
        for turn, (score, same) in enumerate(sorted(options, reverse=True)[:2])
    ]
    return [(same, dependent) for _, _, same, dependent in sorted(ranked)[:MAX_DEPENDENCIES]]


def orders(past: Loads) -> list[tuple[tuple[str, ...], str, str, str]]:
    """As (`=` columns, leader, follower, the follower's forbidden direction)."""
    steady = [name for name in past.names() if not past.follows_time(name)][:_MAX_COLUMNS]
    ordered = [
        n for n in steady if past.is_ordered(n) and len(past.column(n).distinct) > ESTABLISHED
    ]
    groups = [
        n
        for n in steady
        if n not in ordered and 1 < len(past.column(n).distinct) < past.rows / LOAD_ROWS
    ]
    if len(ordered) < 2:
        return []
    draw, count = _ShuffledRows(past, ordered + groups[:_MAX_PAIRED_COLUMNS]), len(ordered)
    found: dict[tuple[int, int], tuple[float, tuple[str, ...], str, str, str]] = {}
    for same in [(), *((place,) for place in range(count, len(draw.names)))]:
        first, second = (codes[:count] for codes in draw.pairs(same)[:2])
        signs = (np.sign(first - second) * ((first | second) >= 0)).astype(np.float32)
        decided, net = abs(signs) @ abs(signs).T, signs @ signs.T
        discord = (decided - abs(net)) / 2 / np.maximum(decided, 1)
        is_near = (discord <= ERRORS) & (decided >= max(_MIN_PAIRS, signs.shape[1] * (1 - MOST)))
        for a, b in np.argwhere(np.triu(is_near, 1)).tolist():
            rule = (
                tuple(draw.names[p] for p in same),
                ordered[a],
                ordered[b],
                "><"[int(net[a, b] < 0)],
            )
            found.setdefault((a, b), (float(discord[a, b]), *rule))
    return [rule[1:] for rule in sorted(found.values())[:MAX_ORDERS]]


def identifiers(past: Loads) -> Iterator[str]:
    """Columns of codes that nearly never repeat. Measures and prose do so only by luck."""
    for name in past.names("text", "bytes", "number"):
        values = past.column(name)
        if values.filled < MIN_ROWS or len(values.distinct) < (1 - FEW) * values.filled:
            continue
        if past.family(name) == "number":
            is_code = (
                values.distinct.is_whole
                and np.ptp(values.distinct.numbers) < 2 * past.context.table_rows
            )
        elif past.family(name) == "text":
            texts = values.distinct.texts(np.arange(min(len(values.distinct), 200)))
            is_code = not any(" " in text or ":" in text for text in texts)
        else:
            is_code = True
        if is_code:
            yield name


def keys_within(past: Loads, cursor: str) -> Iterator[str]:
    """Columns whose values recur, but once under each cursor value: a snapshot's key."""
    times = len(past.column(cursor).distinct)
    if not 1 < times <= 2 * past.rows / LOAD_ROWS:
        return
    for name in past.names("text", "bytes", "code", "number"):
        values = past.column(name)
        is_code = past.family(name) != "number" or values.distinct.is_whole
        # Measures also repeat now and then, but not in load after load.
        recurs = past.rows / len(values.distinct) >= MOST * min(times, ESTABLISHED)
        if is_code and recurs and values.filled == past.rows:
            both = np.count_nonzero(np.bincount(past.pooled.groups([cursor, name])))
            if both >= (1 - SLIPS) * past.rows:
                yield name


def is_serial(past: Loads, name: str) -> bool:
    """Whether every row has a whole number of its own, given out as the rows came."""
    values = past.column(name)
    is_unique = values.distinct.is_whole and len(values.distinct) == past.rows
    return is_unique and past.follows_time(name)


def is_counter(past: Loads, name: str) -> bool:
    """Whether whole numbers are ids: they never come again, or seldom and rise with the loads."""
    values = past.column(name)
    if not values.distinct.is_whole:
        return False
    is_id = len(values.distinct) == values.filled or name in past.settings.key
    return is_id or (len(values.distinct) > (1 - MOST) * values.filled and past.follows_time(name))


def _is_measure(past: Loads, name: str) -> bool:
    """Rows that share a finely measured value do so by luck."""
    values = past.column(name)
    has_fractions = past.family(name) == "number" and not values.distinct.is_whole
    return has_fractions and len(values.distinct) > FEW * values.filled


def is_calendar_part(past: Loads, name: str) -> bool:
    distinct = past.column(name).distinct
    return distinct.is_whole and len(distinct) <= 366 and past.follows_time(name)
