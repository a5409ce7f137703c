"""A carrier's parcels in DuckDB. They are scanned all day, fewer on Saturdays, none on Sundays."""

import json
import shutil
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.state import PathStore
from tests.gate.site import Site

FIRST_DAY, TODAY = date(2024, 9, 2), 43
"""A Monday, and a Tuesday six weeks later."""
_DEPOTS = {"Leeds": 0.4, "Bristol": 0.3, "Norwich": 0.2, "Perth": 0.1}


def parcels(day):
    random = np.random.default_rng([7, day])
    rows = int(random.normal(300, 12) * (1, 1, 1, 1, 1, 0.45, 0)[day % 7])
    start = datetime.combine(FIRST_DAY + timedelta(day), datetime.min.time())
    service, seconds = random.integers(0, 30, rows), np.sort(random.integers(0, 86_400, rows))
    boxes = zip(random.choice(["card", "wood"], rows), random.uniform(0.2, 0.9, rows), strict=True)
    columns = {
        "id": (day * 1000 + np.arange(rows), pa.int64()),
        "scanned": ([start + timedelta(seconds=int(s)) for s in seconds], pa.timestamp("us")),
        "sender": (random.integers(100, 2500, rows), pa.int64()),
        "depot": (random.choice(list(_DEPOTS), rows, p=list(_DEPOTS.values())), pa.string()),
        "service": ([f"SV{number:02}" for number in service], pa.string()),
        "tariff": (np.round(3.15 + service * 0.65, 2), pa.float64()),
        "kg": (np.round(random.lognormal(2, 0.5, rows), 2), pa.float64()),
        "box": (
            [json.dumps({"material": m, "size": {"height": round(h, 2)}}) for m, h in boxes],
            pa.string(),
        ),
    }
    return pa.table({name: pa.array(*column) for name, column in columns.items()})


def on(day):
    return f"scanned::date = date '{FIRST_DAY + timedelta(day)}'"


class Carrier(Site):
    def __init__(self, folder, engine="local", **settings):
        folder.mkdir(exist_ok=True)
        url = sa.make_url(f"duckdb:///{folder}/warehouse.duckdb")
        super().__init__(url, PathStore(folder / "state"))
        self.folder, self.audit = folder, sa.create_engine(f"sqlite:///{folder}/audit.db")
        self.settings = {"table": "parcels", "cursor": "scanned", "engine": engine, **settings}

    def add(self, rows):
        with self.warehouse.begin() as connection:
            opened = connection.connection.driver_connection
            opened.register("given", rows)
            typed = "SELECT * REPLACE (box::json AS box) FROM given"
            opened.execute(f"CREATE TABLE IF NOT EXISTS parcels AS {typed} LIMIT 0")
            opened.execute(f"INSERT INTO parcels BY NAME {typed}")
            opened.unregister("given")
        return self

    def load(self, *days, then=None, day=TODAY):
        """`then` is a statement, in which {} stands for the rows of `day`."""
        self.add(pa.concat_tables(map(parcels, days)))
        if then:
            self.sql(then.format(on(day)))
        return self

    def verdict(self, **arguments):
        return self.run(**arguments).summary["status"]

    def until_today(self, **change):
        """A baseline, and three days that were checked."""
        assert self.load(*range(TODAY - 4), **change).verdict() == "baseline"
        for day in range(TODAY - 4, TODAY):
            assert self.load(day).verdict() == "passed"
        return self

    def close(self):
        self.warehouse.dispose()
        self.audit.dispose()


class SavedCarrier:
    """It is restored in place, as a monitor is bound to its database's file."""

    def __init__(self, folder, engine):
        self.carrier = Carrier(folder / "live", engine).until_today()
        self.carrier.close()
        self._saved = shutil.copytree(self.carrier.folder, folder / "saved")

    def restored(self):
        self.carrier.close()
        shutil.rmtree(self.carrier.folder)
        shutil.copytree(self._saved, self.carrier.folder)
        return self.carrier
