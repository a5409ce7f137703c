"""Discovery on a table that need not fit in memory: on a sample, and then part by part.

Only rows with the same value in a column can break a rule that has `=` on it. So the rows are
dealt into parts by that column, and each part is checked alone. Where a part is still too large, or
a rule has no `=`, its blocks are checked against each other.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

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
from evidc_airflow.core.tables.encoded import ArrayStore, EncodedTable, Stored

SEARCH_BYTES = 1500 << 20
_THREAD_BYTES_PER_ROW = 40
_Block = list[Stored]
"""Pieces of `EncodedTable.chunks`."""


def discover_streamed(
    space: Space, bound: int | None, chunks: Iterable[pa.Table], ids: RowIds | None = None
) -> Array:
    """Every minimal rule of the rows, which are read once. `ids` takes their places in `chunks`."""
    with ArrayStore() as store:
        table = EncodedTable(space.columns, chunks, store)
        if table.rows > (most := _rows_that_fit(space)):
            sample = _rows(space, _sample(table, most // 4, len(space)), ids)
            rules, equal = discover_masks(sample, bound), sample.equal
            del sample
            run = Maintenance(Search(space, rules, Trie.of(rules), bound))
            _verify(run, table, ids, space.blank(), equal)
            return distinct(run.rules)
        codes = _joined(table.chunks(), table.rows, len(space))
    del table, store
    return discover_masks(NewRows(space, codes[:-1], ids), bound)


def verify_streamed(
    run: Maintenance, chunks: Iterable[pa.Table], holding: Array, ids: RowIds | None = None
) -> None:
    """Repair the rules until they hold among all the rows. `holding` are known to hold."""
    space = run.search.space
    with ArrayStore() as store:
        table = EncodedTable(space.columns, chunks, store)
        _verify(run, table, ids, holding, _rows(space, _sample(table, 20_000, len(space))).equal)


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
                    new = _rows(space, _read(block), ids)
                    _settle(run, chosen(), new, None)
                    for earlier in blocks[:place]:
                        _settle(run, chosen(), new, _rows(space, _read(earlier), ids))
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
    for chunk in table.chunks():
        for part, rows in enumerate([chunk] if column is None else _split(chunk, column, parts)):
            for start in range(0, rows.shape[1], size):
                piece = rows[:, start : start + size]
                if piece.shape[1] > room[part]:
                    dealt[part].append([])
                    room[part] = size
                dealt[part][-1].append(store.put(piece))
                room[part] -= piece.shape[1]
    return dealt


def _split(chunk: Array, column: int, parts: int) -> list[Array]:
    """By a hash of the column. Rows with a NULL there equal none, and are left out."""
    hashes = (chunk[column].astype(np.uint32) * np.uint32(0x9E3779B1) >> 8) % np.uint32(parts)
    part_of = np.where(chunk[column] < 0, parts, hashes).astype(np.min_scalar_type(parts))
    order = np.argsort(part_of, kind="stable")
    bounds = np.searchsorted(part_of[order], np.arange(parts + 1))
    return parallel(lambda ends: chunk.take(order[slice(*ends)], axis=1), pairwise(bounds))


def _sample(table: EncodedTable, size: int, columns: int) -> Array:
    draw = np.random.default_rng(size).random
    pieces = [c.compress(draw(c.shape[1]) * table.rows < size, axis=1) for c in table.chunks()]
    return _joined(pieces, sum(piece.shape[1] for piece in pieces), columns)


def _read(block: Sequence[Stored]) -> Array:
    return np.concatenate(parallel(lambda piece: piece(), block), axis=1)


def _joined(pieces: Iterable[Array], rows: int, columns: int) -> Array:
    codes, start = np.empty((columns + 1, rows), np.int32), 0
    for piece in pieces:
        codes[:, start : (start := start + piece.shape[1])] = piece
    return codes


def _rows(space: Space, codes: Array, ids: RowIds | None = None) -> NewRows:
    return NewRows(space, codes[:-1], ids and (lambda rows: ids(codes[-1, rows].astype(np.int64))))
