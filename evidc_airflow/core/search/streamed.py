"""Discovery on a table that need not fit in memory: on a sample, and then part by part.

Only rows with the same value in a column can break a rule that has `=` on it. So the rows are
dealt into parts by that column, and each part is checked alone. Where a part is still too large, or
a rule has no `=`, its blocks are checked against each other.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import pyarrow as pa

from evidc_airflow.core import progress
from evidc_airflow.core.jit import Array, cores, parallel
from evidc_airflow.core.rules.predicate import EQUAL
from evidc_airflow.core.search.detection import NewRows, detect
from evidc_airflow.core.search.discovery import discover_masks
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.core.search.space import Space, distinct
from evidc_airflow.core.search.trie import Trie, not_implied
from evidc_airflow.core.search.witnesses import RowIds
from evidc_airflow.core.tables.encoded import ArrayStore, ChunkRows, EncodedTable

SEARCH_BYTES = 1500 << 20
_THREAD_BYTES_PER_ROW = 40
_Block = list[ChunkRows]


def discover_streamed(
    space: Space, bound: int | None, chunks: Iterable[pa.Table], ids: RowIds | None = None
) -> Array:
    """Every minimal rule of the rows, which are read once. `ids` takes their places in `chunks`."""
    with ArrayStore() as store:
        table = EncodedTable(space.columns, chunks, store)
        if table.rows > (most := _rows_that_fit(space)):
            sample = _rows(space, _sample(table, most // 4), ids)
            rules, equal = discover_masks(sample, bound), sample.equal
            del sample
            run = Maintenance(Search(space, rules, Trie.of(rules), bound))
            _verify(run, table, ids, space.blank(), equal)
            return distinct(run.rules)
        codes = table.take([ChunkRows(*chunk) for chunk in enumerate(table.sizes)])
    del table, store
    return discover_masks(NewRows(space, codes[:-1], ids), bound)


def verify_streamed(
    run: Maintenance, chunks: Iterable[pa.Table], holding: Array, ids: RowIds | None = None
) -> None:
    """Repair the rules until they hold among all the rows. `holding` are known to hold."""
    space = run.search.space
    with ArrayStore() as store:
        table = EncodedTable(space.columns, chunks, store)
        _verify(run, table, ids, holding, _rows(space, _sample(table, 20_000)).equal)


def _rows_that_fit(space: Space) -> int:
    return SEARCH_BYTES // (4 * len(space) + 4 + _THREAD_BYTES_PER_ROW * cores())


def _verify(
    run: Maintenance, table: EncodedTable, ids: RowIds | None, holding: Array, equal: Array
) -> None:
    space = run.search.space
    size = _rows_that_fit(space) // 2
    parts = table.rows * 5 // (4 * size) + 1
    while len(pending := not_implied(run.rules, holding)):
        column = _dealing_column(pending, equal, parts)

        def chosen(column: int | None = column, holding: Array = holding) -> Array:
            """A repair keeps its parent's `=`, and holds on the rows that were checked before."""
            rules = not_implied(run.rules, holding)
            return rules if column is None else rules[rules[:, column] == EQUAL]

        stage = "Verifying the sample's rules"
        with ArrayStore() as store:
            dealt = _dealt(table, column, parts, size, store)
            for number, blocks in enumerate(dealt):
                progress.report(stage, number, len(dealt))
                for place, block in enumerate(blocks):
                    new = _rows(space, table.take(block), ids)
                    _settle(run, chosen(), new, None)
                    for earlier in blocks[:place]:
                        _settle(run, chosen(), new, _rows(space, table.take(earlier), ids))
                    del new
        holding = np.concatenate([holding, chosen()])


def _settle(run: Maintenance, rules: Array, new: NewRows, old: NewRows | None) -> None:
    codes, ids = (None, None) if old is None else (old.codes, old.ids)
    run.settle(lambda _, trie: detect(trie, new, codes, old_ids=ids), rules)
    run.evidence = new.space.blank()  # Complete repair never looks at it again.


def _dealing_column(rules: Array, equal: Array, parts: int) -> int | None:
    """Of the columns that spread rows evenly, the one with `=` in most rules; or the most even."""
    uses = (rules == EQUAL).sum(axis=0)
    columns = np.flatnonzero(uses).tolist()
    return min(columns, key=lambda c: (max(equal[c], 1 / parts), -uses[c]), default=None)


def _dealt(
    table: EncodedTable, column: int | None, parts: int, size: int, store: ArrayStore
) -> list[list[_Block]]:
    """For each part, its rows in blocks of at most `size`."""
    dealt: list[list[_Block]] = [[] for _ in range(1 if column is None else parts)]
    room = [0] * len(dealt)

    def pieces(chunk: int) -> list[tuple[int, ChunkRows]]:
        rows = np.arange(table.sizes[chunk], dtype=np.int32)
        split = [rows] if column is None else _split(table.column(column, chunk), parts)
        return [
            (part, ChunkRows(chunk, len(some), store.put(some)))
            for part, rows in enumerate(split)
            for some in np.split(rows, range(size, len(rows), size))
            if len(some)
        ]

    for part, piece in chain.from_iterable(parallel(pieces, range(len(table.sizes)))):
        if piece.size > room[part]:
            dealt[part].append([])
            room[part] = size
        dealt[part][-1].append(piece)
        room[part] -= piece.size
    return dealt


def _split(codes: Array, parts: int) -> list[Array]:
    """The rows of each part, by a hash. Those with a NULL equal none, and are left out."""
    hashes = (codes.astype(np.uint32) * np.uint32(0x9E3779B1) >> 8) % np.uint32(parts)
    part_of = np.where(codes < 0, parts, hashes).astype(np.min_scalar_type(parts))
    order = np.argsort(part_of, kind="stable").astype(np.int32)
    return np.split(order, np.bincount(part_of, minlength=parts).cumsum()[:parts])[:parts]


def _sample(table: EncodedTable, size: int) -> Array:
    draw = np.random.default_rng(size).random
    drawn = (np.flatnonzero(draw(rows) * table.rows < size) for rows in table.sizes)
    return table.take([ChunkRows(n, len(rows), rows.copy) for n, rows in enumerate(drawn)])


def _rows(space: Space, codes: Array, ids: RowIds | None = None) -> NewRows:
    return NewRows(space, codes[:-1], ids and (lambda rows: ids(codes[-1, rows].astype(np.int64))))
