"""The next state of the cache. Files are only ever added; a manifest names those that count.

A run writes its rows to the tail. Once that is long enough it is counted in the projections and
joins the segments, where it absorbs those not much longer than itself. So a row is written again a
logarithmic number of times, and the segments stay few.
"""

import gc
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import parallel
from evidc_airflow.core.load import SAMPLE_ROWS
from evidc_airflow.core.tables.hashing import row_fingerprints
from evidc_airflow.history.cache.manifest import Manifest
from evidc_airflow.history.cache.projections import MAX_PROJECTIONS, Names, project, worth_trying
from evidc_airflow.history.cache.reading import OpenSegment
from evidc_airflow.history.cache.row_order import compact_order
from evidc_airflow.history.cache.rows import CachedRows
from evidc_airflow.history.cache.segments import NUMBER, Segment, encode

TAIL_ROWS, SEGMENT_ROWS, SEGMENT_VALUES = 50_000, 1 << 20, 1 << 24
PROJECTED_ROWS, SAMPLED_ROWS = 200_000, 2_000_000
"""From so many rows on there are projections, and the sample has a segment to itself."""
ROWS_PER_VALUE, MAX_VALUES = 32, 250_000
"""A projection is at least so much shorter than the table, and at most so long."""
PROJECTION_SHARE = 0.02
_GONE_SHARE = 0.1
_SPARE_SAMPLE = 1.2


def written(
    cache: CachedRows, added: Iterable[pa.Table], count: int, wanted: Sequence[Names]
) -> Manifest:
    """With `count` more rows, which come with their checksums, and without the removed ones."""
    if not count and not len(cache.removed):
        return cache.manifest
    names = (*cache.names, NUMBER)
    withdrawn = cache.withdrawn if cache.manifest.projections else cache.schema.empty_table()
    tail = chain((segment.take(names) for segment in cache.tail), added)
    is_worn = any(map(_is_worn, cache.segments))
    if is_worn or sum(map(len, cache.tail)) + count + len(withdrawn) > TAIL_ROWS:
        return _folded(cache, tail, len(cache) + count, wanted)
    files = cache.reader.files
    rows = pa.concat_tables([cache.reader.schema.empty_table(), *tail])
    manifest = replace(cache.manifest, segments=_with_gone(cache, cache.segments), tail=None)
    if len(rows):
        manifest = replace(manifest, tail=files.write([compact_order(rows)])[0])
    if len(withdrawn) and len(cache.removed):
        manifest = replace(manifest, withdrawn=files.write([withdrawn])[0])
    return manifest


def _is_worn(segment: OpenSegment) -> bool:
    return len(segment) < (1 - _GONE_SHARE) * segment.segment.rows


def _with_gone(cache: CachedRows, segments: Sequence[OpenSegment]) -> tuple[Segment, ...]:
    changed = [segment for segment in segments if len(segment.removed)]
    lists = cache.reader.files.write([pa.table([s.gone()], [NUMBER]) for s in changed])
    gone = dict(zip(changed, lists, strict=True))
    return tuple(replace(s.segment, gone=gone.get(s, s.segment.gone)) for s in segments)


def _folded(
    cache: CachedRows, tail: Iterable[pa.Table], rows: int, wanted: Sequence[Names]
) -> Manifest:
    gc.collect()  # What a review of many rows leaves behind would add to the peak.
    pa.default_memory_pool().release_unused()
    is_large, limit = rows >= PROJECTED_ROWS, min(rows // ROWS_PER_VALUE, MAX_VALUES)
    cut = (
        min(int(2**64 * _SPARE_SAMPLE * SAMPLE_ROWS / rows), 2**64 - 1)
        if rows >= SAMPLED_ROWS
        else -1
    )
    counted: dict[Names, pa.Table | None] = {
        p.names: p.counted()
        for p in cache.projections
        if is_large and any(set(names) <= set(p.names) for names in wanted)
    }
    if counted:
        tail = list(tail)
        for names, before in counted.items():
            counted[names] = project((part.select(names) for part in tail), limit, before)

    size = min(SEGMENT_ROWS, SEGMENT_VALUES // len(cache.names))
    absorbed = _absorbed(cache.segments, rows - sum(map(len, cache.segments)), size, cut)
    again = (segment.take((*cache.names, NUMBER)) for segment in absorbed)
    kept = _with_gone(cache, [segment for segment in cache.segments if segment not in absorbed])
    segments = (*kept, *_segments(cache, chain(again, tail), size, cut))
    manifest = replace(cache.manifest, segments=segments, projections=(), tail=None, withdrawn=None)
    return _projected(cache, manifest, counted, wanted, limit) if is_large else manifest


def _absorbed(segments: Sequence[OpenSegment], rows: int, size: int, cut: int) -> list[OpenSegment]:
    """The segments to write again with so many new rows."""
    chosen = []
    for segment in sorted(segments, key=len):
        fits = len(segment) <= 2 * rows and rows + len(segment) <= size
        if segment.segment.lowest <= cut:
            chosen.append(segment)
        elif fits or _is_worn(segment):
            chosen.append(segment)
            rows += len(segment)
    return sorted(chosen, key=segments.index)


def _segments(
    cache: CachedRows, batches: Iterable[pa.Table], size: int, cut: int
) -> Iterator[Segment]:
    """The rows whose fingerprints are at most `cut` come last, by themselves."""
    sample, held, done = [], cache.reader.schema.empty_table(), 0

    def write(rows: pa.Table, lowest: int) -> Segment:
        (segment,) = cache.reader.files.write([compact_order(rows)])
        return replace(segment, lowest=lowest)

    for rows in batches:
        progress.report("Writing the history cache", done := done + len(rows))
        if cut >= 0:
            is_sampled = row_fingerprints(rows, cache.names) <= np.uint64(cut)
            sample.append(rows.filter(is_sampled))
            rows = rows.filter(~is_sampled)
        held = pa.concat_tables([held, rows])
        while len(held) >= size:
            yield write(held.slice(0, size), cut + 1)
            held = held.slice(size)
    if len(held):
        yield write(held, cut + 1)
    if sum(map(len, sample)):
        yield write(pa.concat_tables(sample), 0)


def _projected(
    cache: CachedRows,
    manifest: Manifest,
    counted: dict[Names, pa.Table | None],
    wanted: Sequence[Names],
    limit: int,
) -> Manifest:
    """With the `counted` projections, and new ones for what these do not serve."""
    segments = [OpenSegment(cache.reader, segment) for segment in manifest.segments]
    rows = sum(map(len, segments))
    if rows > 2 * manifest.refused_at:
        manifest = replace(manifest, refused=(), refused_at=rows)
    refused = set(manifest.refused)
    untried = _unserved([n for n in wanted[: 2 * MAX_PROJECTIONS] if n not in refused], counted)
    if untried:
        first = min(segments, key=lambda segment: (segment.segment.lowest, -len(segment)))
        drawn = np.random.default_rng(0).permutation(first.rows_where())[:SAMPLE_ROWS]

        def counts(names: Names) -> pa.Table | None:
            fits = all(s.segment.pieces[n].distinct <= limit for s in segments for n in names)
            return project((s.take(names) for s in segments), limit) if fits else None

        tried = worth_trying(untried, first.take(cache.names, np.sort(drawn)), limit)
        counted.update(zip(tried, parallel(counts, tried), strict=True))

    encoded = {names: encode(found) for names, found in counted.items() if found is not None}
    room, chosen = PROJECTION_SHARE * sum(segment.size for segment in manifest.segments), []
    for names in sorted(encoded, key=lambda names: encoded[names].size):
        if (room := room - encoded[names].size) >= 0:
            chosen.append(names)
    return replace(
        manifest,
        projections=tuple(cache.reader.files.write_encoded([encoded[names] for names in chosen])),
        refused=(*manifest.refused, *_unserved(untried, chosen)),
    )


def _unserved(wanted: Iterable[Names], projections: Collection[Names]) -> list[Names]:
    return [names for names in wanted if not any(set(names) <= set(p) for p in projections)]
