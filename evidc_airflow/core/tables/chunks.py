"""History in chunks, so that memory follows the new rows and not the table."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

CHUNK_ROWS = 131_072


def chunks(batches: Iterable[pa.Table], new_rows: int) -> Iterator[pa.Table]:
    """Regroup batches. Each chunk revisits the new rows, so it is never smaller than they are."""
    size = max(CHUNK_ROWS, new_rows, min(4 * new_rows, 8 * CHUNK_ROWS))
    held: list[pa.Table] = []
    rows = 0
    for batch in batches:
        if not held and max(size // 2, new_rows) <= batch.num_rows <= size:
            yield pa.table(batch)  # Joined to another, it would have to be copied.
            continue
        held.append(pa.table(batch))
        rows += batch.num_rows
        while rows >= size:
            table = pa.concat_tables(held)
            take = rows if rows < 2 * size else size  # No sliver is left over.
            held, rows = [table.slice(take)] if take < rows else [], rows - take
            yield table.slice(0, take)
    if rows:
        yield pa.concat_tables(held)
