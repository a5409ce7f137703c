"""The audit tables as the releases of formats 1 and 2 wrote them."""

import sqlite3
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

_MOST_ROWS = 150
"""Of a table of rules or events. The others are copied whole."""


def copy_released(version, engine):
    """Copy them from SQLite into that database, and return their `MetaData`."""
    script = Path(__file__).parents[1] / f"gate/format_{version}/warehouse.sql"
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(script.read_text())
        source, released = sa.create_engine("sqlite://", creator=lambda: database), sa.MetaData()
        released.reflect(source, only=lambda name, _: name.startswith("evidc_"))
        with source.connect() as reading, engine.begin() as writing:
            for table in released.sorted_tables:
                query = table.select()
                if "tier" in table.c:
                    query = query.where(table.c.monitor == "listed")
                    query = query.order_by(table.c.tier.desc()).limit(_MOST_ROWS)
                rows = reading.execute(query).mappings().all()
                for column in table.c:
                    column.type = column.type.as_generic()
                    if isinstance(column.type, sa.DateTime):
                        fine = mysql.DATETIME(fsp=6)
                        column.type = column.type.with_variant(fine, "mysql", "mariadb")
                table.indexes.clear()
                table.create(writing)
                writing.execute(table.insert().values(list(map(dict, rows))))
    return released
