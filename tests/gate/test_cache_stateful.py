"""Two monitors watch one table through a random history. Only one has a cache, and bad luck."""

import os
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from evidc_airflow.core.judge.exact import harmless, restoring, trust
from evidc_airflow.core.judge.measured import past, proposing
from evidc_airflow.core.tables import chunks
from evidc_airflow.engines.local.cached_scan import CachedScan
from evidc_airflow.history import sketch
from tests.engines.sequences import COLUMNS, DECLARED, SUMMARY, Shops
from tests.gate.faults import fault_at, meeting
from tests.gate.site import Site
from tests.gate.test_stateful import Crash, crash

STEPS = int(os.environ.get("EVIDC_TEST_STEPS", 14))
CASES = {
    "plain": ("sqlite", {}),
    "no key": ("sqlite", {"key": None}),
    "no cursor": ("sqlite", {"cursor": None}),
    "no sketch": ("sqlite", {}),
    "lookback": ("sqlite", {"lookback": 1}),
    "postgresql": ("postgresql", {}),
    "duckdb": ("duckdb", {"repair": "single"}),
    "mariadb": ("mariadb", {}),
}


class Table(Shops):
    extra = None

    def append(self):
        self.day += 1
        self.add(self.random.randint(20, 60), self.day, noise=self.random.choice([0, 0, 0.05]))

    def some(self, most):
        chosen = self.random.sample(self.ids, self.random.randint(1, most))
        return f"id IN ({', '.join(map(str, chosen))})"

    def merge(self):
        self.day += 1
        self.site.sql(f"UPDATE sales SET day = {self.day} WHERE {self.some(30)}")

    def purge(self):
        self.site.sql(f"DELETE FROM sales WHERE {self.some(40)}")

    def repeat(self):
        day = self.random.choice(["day", self.day + 1])
        names, some = ", ".join(name for name in COLUMNS if name != "day"), self.some(2)
        self.site.sql(
            f"INSERT INTO sales ({names}, day) SELECT {names}, {day} FROM sales WHERE {some}"
        )

    def alter(self):
        name = f"extra_{self.random.randrange(1000)}"
        if self.extra is None:
            self.site.sql(
                f"ALTER TABLE sales ADD {name} INTEGER", f"UPDATE sales SET {name} = shop % 3"
            )
        elif self.random.random() < 0.5:
            self.site.sql(f"ALTER TABLE sales RENAME COLUMN {self.extra} TO {name}")
        else:
            self.site.sql(f"ALTER TABLE sales DROP COLUMN {self.extra}")
            name = None
        self.extra = name

    def change(self):
        weights = {self.append: 8, self.merge: 4, self.arrive_late: 2, self.update: 2}
        weights |= {self.purge: 2, self.repeat: 1, self.alter: 1}
        for change in self.random.choices(list(weights), list(weights.values()), k=2):
            change()


class RecentTable(Table):
    """It changes only in ways that `lookback` still finds."""

    def touch_the_last_load(self):
        self.add(2, self.random.choice([None, self.day]))
        self.site.sql(f"DELETE FROM sales WHERE id = {self.last_id - 2} AND day = {self.day}")

    def change(self):
        self.random.choice([self.append, self.append, self.merge, self.touch_the_last_load])()


def judged(site, monitor, run):
    of_run = f"WHERE run_key = '{run.run_key}'"
    blamed = site.query(f"SELECT rule_id, row_key FROM evidc_violations {of_run}")
    return {
        **{name: getattr(run, name) for name in SUMMARY},
        "rules": {str(rule): tier for rule, tier in site.rules(monitor).items()},
        "events": set(site.query(f"SELECT event, rule_id FROM evidc_audit {of_run}")),
        "blamed": set(blamed),
    }


def revision(site):
    return site.column("SELECT revision FROM evidc_monitors WHERE monitor = 'cached'")


def damage(site, chance):
    if files := sorted(site.store._root.glob("cached-*/cache/*")):
        path = chance.choice(files)
        data = bytearray(path.read_bytes() or b"0")
        data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        path.write_bytes(chance.choice([data, data, data[:-1]]))
        if chance.random() < 0.3:
            path.unlink()


def raced(site, accept):
    """The run that commits first, or either if the gate fails."""
    store, site.store = site.store, meeting(site.store)
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(site.check, monitor="cached", accept=accept) for _ in range(2)]
    site.store = store
    return min((run.result() for run in runs), key=lambda run: run.revision)


@pytest.fixture
def cramped(monkeypatch, like_a_large_table):
    """Samples that are not the whole table."""
    for module in (harmless, past, proposing, restoring, trust):
        monkeypatch.setattr(module, "SAMPLE_ROWS", 200)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 100)


@pytest.mark.usefixtures("cramped")
@pytest.mark.parametrize("store_kind", ["files"])
@pytest.mark.parametrize(("case", "database"), [(case, on) for case, (on, _) in CASES.items()])
def test_the_cache_changes_nothing_but_the_rows_read(
    new_database, store, case, database, monkeypatch
):
    site, seed = Site(new_database(database), store), os.environ.get("EVIDC_TEST_SEED", "")
    table = (RecentTable if case == "lookback" else Table)(site, case + seed)
    if case == "no sketch":  # as when too many rows have changed
        decode = sketch.decode
        only_on_the_worker = lambda cells, by: decode(cells, by) if by is sketch.by_mixing else None  # noqa: E731
        monkeypatch.setattr(sketch, "decode", only_on_the_worker)
    served, counts = set(), CachedScan.counts
    monkeypatch.setattr(CachedScan, "counts", lambda scan: served.add(step) or counts(scan))
    chance, seen = random.Random(table.random.random()), Counter()
    site.create(COLUMNS)
    site.settings |= {"max_predicates": 3, "max_samples": 100_000, **CASES[case][1]}
    site.settings |= {
        "rules": chance.sample(DECLARED, 2),
        "fail_on": chance.choice(["any", "trusted"]),
    }
    for table.day in (1, 2, 3):
        table.add(100, table.day, noise=0.005)
    for step in range(STEPS):
        accept = chance.choice([None, "repair", "repair", "keep"]) if step else None
        expected = judged(
            site, "plain", site.check(monitor="plain", history_cache=False, accept=accept)
        )
        luck, before = chance.choice(["good"] * 4 + ["damage", "kill", "race"]), revision(site)
        if luck == "damage" and case != "no sketch":  # With neither, more rows are checked again.
            damage(site, chance)
        if luck == "kill" and step:
            with fault_at(site, chance.randint(1, 30), crash), suppress(Crash):
                site.run(monitor="cached", accept=accept)
        if revision(site) == before:
            run = (
                raced(site, accept)
                if luck == "race" and step
                else site.check(monitor="cached", accept=accept)
            )
            assert judged(site, "cached", run) == expected, f"step {step}"
            seen[run.status] += 1
        table.change()
    site.warehouse.dispose()
    assert len(served) >= STEPS // 4 and seen["failed"] + seen["accepted"]
