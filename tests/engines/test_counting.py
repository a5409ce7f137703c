"""`Load.count_ranges`, against plain counting."""

from datetime import date, timedelta
from itertools import pairwise

import pyarrow as pa
import pytest

from evidc_airflow.core.judge import RuleSet
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines import Request, open_scan

DAYS = [date(2024, 1, 1) + timedelta(n) for n in range(2000)]
BOUNDS = {"day": DAYS, "id": [3, 4, 50, 290], "price": [-1.0, 0.5, 2.0, 1e9]}


@pytest.mark.parametrize("engine", ["local", "sql"])
def test_rows_are_counted_from_each_bound_to_below_the_next(site, engine):
    site.create({"id": "INTEGER", "day": "DATE", "price": "DOUBLE PRECISION"})
    rows = [
        {"id": n, "day": DAYS[n * n % 2000] if n % 7 else None, "price": n % 9 / 2}
        for n in range(300)
    ]
    folder, checked = site.store.cache_folder("sales", 1), None
    for part in (rows[:250], rows[250:]):
        site.insert([row | {"day": row["day"] and str(row["day"])} for row in part])
        request = Request(site.warehouse, Settings(table="sales", cursor="id"), checked, (), folder)
        with open_scan(engine, request) as scan:
            scan.load.search(None)
            if checked is None:
                checked = scan.remember(RuleSet())
                continue
            for name, bounds in BOUNDS.items():
                typed = pa.array(bounds, scan.load.schema.field(name).type)
                values = [row[name] for row in rows if row[name] is not None]
                wanted = [sum(low <= v < high for v in values) for low, high in pairwise(bounds)]
                assert scan.load.count_ranges(name, typed).tolist() == wanted
