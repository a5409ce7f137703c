"""Tables that grow by loads and merges, in PostgreSQL or DuckDB."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa
from adbc_driver_postgresql import dbapi

from tests.benchmarks.size import sized
from tests.benchmarks.tables import _draw, _labels, tax_like

LOAD, SLICE = sized(10_000, 200), 1_000_000
_FIRST_MOMENT, _TICK = 1_700_000_000_000_000, 2_000_000


def orders_like(rows, start=0):
    """A key, three lookups, and two timestamps that mostly rise with the key."""
    row = np.arange(start, start + rows)
    customer, product, store = _draw(row, 1, 200_000), _draw(row, 2, 5000), _draw(row, 3, 300)
    created = _FIRST_MOMENT + row * _TICK - _draw(row, 4, 600 * 10**6)
    return pa.table(
        {
            "id": row + 1,
            "customer_id": customer + 100_000,
            "country": _labels("Country ", 40).take(_draw(customer, 5, 40)),
            "segment": _labels("Segment ", 5).take(_draw(customer, 6, 5)),
            "sku": _labels("SKU-", 5000).take(product),
            "category": _labels("Category ", 60).take(_draw(product, 7, 60)),
            "unit_price": (_draw(product, 8, 20_000) + 99) / 100,
            "store_id": store,
            "region": _labels("Region ", 12).take(_draw(store, 9, 12)),
            "quantity": _draw(row, 10, 9) + 1,
            "status": pa.array(["open", "paid", "sent", "returned"]).take(_draw(row, 11, 4)),
            "created_at": pa.array(created, pa.timestamp("us")),
        }
    )


@dataclass(frozen=True)
class Shape:
    name: str
    make: Callable
    key: tuple
    cursor: str
    stamp: Callable
    """The cursor of the n-th row that is written."""
    edited: str
    """The column that a merge changes."""


def _moments(numbers):
    return pa.array(_FIRST_MOMENT + numbers * _TICK, pa.timestamp("us"))


TAX = Shape("tax", tax_like, ("area_code", "phone"), "load", lambda n: pa.array(n // LOAD), "lname")
ORDERS = Shape("orders", orders_like, ("id",), "updated_at", _moments, "status")


class Changing:
    def __init__(self, shape, url, rows):
        self.shape, self.url, self.warehouse = shape, url, sa.create_engine(url)
        self.settings = {"table": shape.name, "cursor": shape.cursor, "key": shape.key}
        self.rows = self._written = self._merges = 0
        self._step = rows // 100
        for start in range(0, rows, SLICE):
            self.append(min(SLICE, rows - start))
        if url.get_backend_name() == "postgresql":
            self._sql(f"ALTER TABLE {shape.name} ADD PRIMARY KEY ({', '.join(shape.key)})")
            self._sql(f"CREATE INDEX ON {shape.name} ({shape.cursor})")
            self._sql(f"VACUUM ANALYZE {shape.name}")

    def append(self, rows=LOAD):
        self._insert(self.shape.name, self._stamped(self.shape.make(rows, start=self.rows)))
        self.rows += rows

    def merge(self):
        """New versions of rows from all over the table, none of which was merged before."""
        shape, run = self.shape, LOAD // 100
        starts = np.arange(100) * self._step + self._merges * run
        rows = pa.concat_tables(shape.make(run, start=start) for start in starts.tolist())
        edited = rows[shape.edited].take(np.roll(np.arange(LOAD), 1))
        rows = rows.set_column(rows.column_names.index(shape.edited), shape.edited, edited)
        self._insert("merged", self._stamped(rows))
        same = " AND ".join(f"t.{name} = m.{name}" for name in shape.key)
        self._sql(f"DELETE FROM {shape.name} t USING merged m WHERE {same}")
        self._sql(f"INSERT INTO {shape.name} SELECT * FROM merged")
        self._sql("DROP TABLE merged")
        self._merges += 1

    def parquet_bytes(self):
        """As pyarrow writes it by default, with dictionaries and Snappy. Merges are left out."""
        sink, sizes = pa.MockOutputStream(), partial(min, SLICE)
        for start in range(0, self.rows, SLICE):
            rows = self.shape.make(sizes(self.rows - start), start=start)
            cursor = self.shape.stamp(np.arange(start, start + len(rows)))
            pq.write_table(
                rows.append_column(self.shape.cursor, cursor), part := pa.BufferOutputStream()
            )
            sink.write(part.getvalue())
        return sink.size()

    def _stamped(self, rows):
        numbers = np.arange(self._written, self._written + len(rows))
        self._written += len(rows)
        return rows.append_column(self.shape.cursor, self.shape.stamp(numbers))

    def _insert(self, name, rows):
        if self.url.get_backend_name() == "postgresql":
            uri = self.url.set(drivername="postgresql").render_as_string(False).replace(" ", "%20")
            with dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
                cursor.adbc_ingest(name, rows, "create_append")
            return
        with self.warehouse.begin() as connection:
            opened = connection.connection.driver_connection
            opened.register("slice", rows)
            opened.execute(f"CREATE TABLE IF NOT EXISTS {name} AS FROM slice LIMIT 0")
            opened.execute(f"INSERT INTO {name} FROM slice")
            opened.unregister("slice")

    def _sql(self, statement):
        is_postgres = self.url.get_backend_name() == "postgresql"
        engine = self.warehouse.execution_options(
            **{"isolation_level": "AUTOCOMMIT"} if is_postgres else {}
        )
        with engine.begin() as connection:
            connection.exec_driver_sql(statement)
