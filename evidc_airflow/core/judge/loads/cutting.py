"""A run's new rows, cut into the table's own loads so that good ones cannot dilute a bad one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.loads.rhythm import NO_LOAD
from evidc_airflow.core.judge.loads.timeline import Timeline
from evidc_airflow.core.load import Load
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables.hashing import row_fingerprints
from evidc_airflow.core.tables.values import plain
from evidc_airflow.core.tuning import (
    FEW_LOADS,
    LIKE_SIZE,
    LOAD_ROWS,
    MIN_ROWS,
    REGULAR,
    YOUNG_LOADS,
)

MAX_PARTS = 200
"""Of more new loads than this in one run, the oldest are measured together."""


@dataclass(frozen=True)
class Part:
    """Some of a run's rows that are judged together."""

    rows: int
    number: int | None = None
    label: str | None = None
    is_late: bool = False
    """They are strewn over earlier loads, or belong to none."""
    is_latest: bool = True
    """Whether they carry the table forward, and so show what is usual now."""


@dataclass(frozen=True)
class Cut:
    order: Array
    """The rows of the delta, part after part."""
    parts: list[Part]
    strays: Array
    """In that order: the rows whose cursor is NULL or far from every load."""
    came: dict[int, int]
    """The rows of each load, by its number."""
    timeline: Timeline
    """With these rows."""
    failed: Array | None
    """The hashes of the rows that failed together before, if they are all still there."""


def load_order(rows: pa.Table, names: Iterable[str | None]) -> Array:
    """A tie is blamed on the later row, and that must not depend on how an engine reads."""
    keys = [(pc.field(name), "ascending") for name in dict.fromkeys(filter(None, names))]
    return np.asarray(pc.sort_indices(rows, keys), np.int64) if keys else np.arange(len(rows))


def row_hashes(rows: pa.Table, settings: Settings) -> Array:
    names = {*settings.columns, *settings.key, *filter(None, [settings.cursor])}
    return row_fingerprints(rows, names or rows.column_names)


def cut(
    load: Load,
    timeline: Timeline,
    settings: Settings,
    rows_before: int,
    failed: Array | None,
    run_rows: float = math.inf,
) -> Cut:
    """`failed` has the fingerprints of rows that failed together before, and must again.

    `run_rows` is what a run usually finds.
    """
    delta, rhythm = load.delta, timeline.rhythm
    order = load_order(delta, [rhythm.column if rhythm else None, settings.cursor, *settings.key])
    is_stray = np.zeros(len(delta), np.bool_)
    if settings.cursor:
        is_stray = np.asarray(delta[settings.cursor].is_null().to_numpy())[order]
    came: dict[int, int] = {}
    if rhythm is None or not timeline.numbers:
        is_correction = load.shrunk and 2 * (load.rows - rows_before) < len(delta) < load.rows / 2
        parts = [Part(0, is_late=is_correction, is_latest=not is_correction)]
        part_of = np.zeros(len(delta), np.int64)
    else:
        numbers = rhythm.numbers(delta)[order]
        found, first, inverse, counts = np.unique(numbers, True, True, True)
        is_placed = _is_near_a_load(found, timeline)
        if rhythm.column == settings.cursor:
            is_stray = ~is_placed[inverse]
        places = np.flatnonzero(is_placed)
        places = places[np.argsort(first[places])]
        came = dict(zip(found[places].tolist(), counts[places].tolist(), strict=True))
        after = timeline.adding(found[places], counts[places])
        if not load.shrunk:
            after = after.topped_up(came)
        parts, part_of_number = _parts(came, timeline, after)
        part_of = np.array([part_of_number.get(n, 0) for n in found.tolist()], np.int64)[inverse]
        timeline = after
    if settings.cursor and not load.shrunk and (rhythm is None or timeline.comes_in_parts):
        parts, part_of = _as_runs(parts, part_of, delta[settings.cursor].take(order), run_rows)
    # Within a part, the rows that failed before come first, and alone.
    is_new = np.ones(len(delta), np.bool_)
    if failed is not None and np.isin(failed, hashes := row_hashes(delta, settings)).all():
        is_new = ~np.isin(hashes, failed)[order]
    else:  # Once some have been corrected, the rest are no fair sample of their load.
        failed = None
    groups = 2 * np.where(is_stray, len(parts), part_of) + is_new
    parts.append(Part(0, is_late=True, is_latest=False))
    by_part, (used, sizes) = (
        np.argsort(groups, kind="stable"),
        np.unique(groups, False, False, True),
    )
    parts = [
        replace(parts[g // 2], rows=n) for g, n in zip(used.tolist(), sizes.tolist(), strict=True)
    ]
    return Cut(order[by_part], parts, np.flatnonzero(is_stray[by_part]), came, timeline, failed)


def _parts(
    came: dict[int, int], before: Timeline, after: Timeline
) -> tuple[list[Part], dict[int, int]]:
    """The first part has the late rows, and each load that has none of its own."""
    assert before.rhythm
    parts, last = [Part(0, is_late=True, is_latest=False)], before.numbers[-1]
    new = new_loads(came, before)
    if len(new) > FEW_LOADS and np.median([came[number] for number in new]) < LOAD_ROWS / 2:
        return [*parts, Part(0)], dict.fromkeys(new, 1)  # The cursor no longer tells loads apart.
    latest = [last] * (last in came and after.comes_in_parts) + new[-MAX_PARTS:]
    # An old load that comes again. If many do, the table was rewritten.
    again = [
        number
        for number, rows in came.items()
        if number not in latest and rows >= max(2 * LOAD_ROWS, before.count_of(number) / 2)
    ]
    own = again * (len(again) <= YOUNG_LOADS) + latest
    parts += [Part(0, n, before.rhythm.label(n), is_latest=n in latest) for n in own]
    return parts, {number: place for place, number in enumerate(own, 1)}


def _as_runs(
    parts: list[Part], part_of: Array, cursor: pa.ChunkedArray, run_rows: float
) -> tuple[list[Part], Array]:
    """Where the cursor only orders the rows, a backlog is cut as the usual runs would have."""
    size = max(run_rows, MIN_ROWS, len(cursor) / MAX_PARTS)
    if len(cursor) < LIKE_SIZE * size:
        return parts, part_of
    ranks = np.asarray(pc.rank(plain(cursor), tiebreaker="min"), np.int64)
    pieces: list[Part] = []
    piece_of = np.zeros(len(part_of), np.int64)
    for place, part in enumerate(parts):
        rows = np.flatnonzero(part_of == place)
        count = max(int(len(rows) / size), 1) if part.is_latest else 1
        before = np.searchsorted(np.sort(ranks[rows]), ranks[rows])
        piece_of[rows] = len(pieces) + before * count // max(len(rows), 1)
        pieces += [part] * count
    return pieces, piece_of


def new_loads(came: Iterable[int], before: Timeline) -> list[int]:
    if before.rhythm and before.rhythm.form == "label":
        return [number for number in came if number not in before.numbers]
    return [number for number in came if number > before.numbers[-1]]


def _is_near_a_load(numbers: Array, timeline: Timeline) -> Array:
    """Of rising numbers. A chain of new loads may lead any distance from the known ones."""
    assert timeline.pace
    known = np.array(timeline.numbers, np.int64)
    reach = timeline.pace.reach(known)
    everything = np.union1d(known, numbers[numbers != NO_LOAD])
    clusters = _clusters(everything, reach)
    near = everything[np.isin(clusters, clusters[np.isin(everything, known)])]
    # A timeline that has lost its oldest loads cannot tell that a row is too old.
    is_older = (numbers != NO_LOAD) & (numbers < known.min()) & (numbers >= timeline.oldest - reach)
    return np.asarray(np.isin(numbers, near) | is_older)


def main_loads(numbers: Array, counts: Array, reach: float) -> Array:
    """Whether each is a load, and not one of a few rows far from the rest."""
    clusters = _clusters(numbers, reach)
    rows = np.bincount(clusters, counts)
    return np.asarray(rows[clusters] >= (1 - REGULAR) * rows.max())


def _clusters(numbers: Array, reach: float) -> Array:
    return np.append(0, np.cumsum(np.diff(numbers.astype(np.float64)) > reach))
