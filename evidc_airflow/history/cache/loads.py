"""The warehouse's sums of the cached rows, load by load."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array
from evidc_airflow.core.records import from_json
from evidc_airflow.core.tables.values import plain
from evidc_airflow.history import sketch
from evidc_airflow.history.checksums.ledger import places
from evidc_airflow.history.checksums.ranges import Ranges
from evidc_airflow.warehouse.rows import Fetched, Table


@dataclass(frozen=True)
class LoadSums:
    function: int
    """The checksum of some constants, as in a `ChecksumLedger`."""
    ranges: Ranges
    """One for each load. The baseline is cut into slices."""
    sums: Array
    cells: Array | None
    """None once rows have gone whose checksums are not known."""

    @classmethod
    def blank(cls, table: Table, function: int, batches: Iterable[pa.Table], rows: int) -> LoadSums:
        """With ranges for these rows, and none of them counted yet."""
        ranges = Ranges.along(table)
        if axis := ranges.axis:
            step = max(rows // 20_000, 1)
            picked = [table.schema.empty_table().select([axis])]
            for batch in filter(len, batches):
                top = pc.index(plain(batch[axis]), pc.max(plain(batch[axis]))).as_py()
                picked.append(batch.select([axis]).take([*range(0, len(batch), step), max(top, 0)]))
            ranges = ranges.extended(table, pa.concat_tables(picked), rows)
        sums = np.zeros((len(ranges), 2), np.uint64)
        return cls(function, ranges, sums, sketch.empty())

    @property
    def totals(self) -> tuple[int, int]:
        rows, total = self.sums.sum(axis=0).tolist()
        return rows, total

    def with_range_for(self, table: Table, rows: pa.Table) -> LoadSums:
        ranges, sums = self.ranges.with_one_for(table, rows, self.sums)
        return replace(self, ranges=ranges, sums=sums)

    def plus(self, rows: Fetched) -> LoadSums:
        cells = None if self.cells is None else self.cells.copy()
        if cells is not None:
            sketch.add(cells, rows.checksums, places=places)
        return replace(
            self, sums=self.sums + self.ranges.summed(rows.rows, rows.checksums), cells=cells
        )

    def to_bytes(self) -> tuple[bytes, str]:
        """The sums, and apart from them the ranges, whose bounds are values of the table."""
        facts = json.dumps({"function": self.function, "sums": self.sums.tolist()}).encode()
        cells = b"" if self.cells is None else self.cells.astype("<u8").tobytes()
        return facts + b"\n" + cells, json.dumps(asdict(self.ranges))

    @classmethod
    def from_bytes(cls, data: bytes, ranges: str) -> LoadSums:
        text, _, cells = data.partition(b"\n")
        facts = json.loads(text)
        return cls(
            facts["function"],
            from_json(Ranges, json.loads(ranges)),
            np.array(facts["sums"], np.uint64),
            np.frombuffer(cells, "<u8").reshape(sketch.ROWS, -1) if cells else None,
        )
