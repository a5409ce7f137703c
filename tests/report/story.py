"""Real runs of the gate, for the report and the analysts' queries to read."""

import random

import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.core.judge import Orders as Decisions
from evidc_airflow.state import PathStore


class Gate:
    """Checks `Orders` or `Noise` when called, and returns the run's summary."""

    def __init__(self, data, folder):
        self._data, self._store = data, PathStore(folder / "state")

    def __call__(self, *, accept=None, mute=(), run=None, **settings):
        settings = {"table": self._data.table.name, "cursor": "loaded_at"} | settings
        return gate.check(
            gate.Settings(**settings),
            warehouse=self._data.engine,
            store=self._store,
            orders=Decisions(accept=accept, mute=mute),
            run=run or gate.RunInfo(),
        ).summary


class Noise:
    """Random numbers in many columns, which obey thousands of rules by chance."""

    def __init__(self, url):
        self.engine = sa.create_engine(url, poolclass=sa.NullPool)
        self.table = sa.Table(
            "noise",
            sa.MetaData(),
            sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
            sa.Column("loaded_at", sa.Integer),
            *(sa.Column(f"sensor_{letter}", sa.Integer) for letter in "abcdefghijklmn"),
        )
        self.table.create(self.engine)
        self._random, self._rows = random.Random(1), 0
        self.load(60)

    def load(self, rows):
        values = [
            (key, self._rows, *self._random.choices(range(400), k=len(self.table.c) - 2))
            for key in range(self._rows, self._rows + rows)
        ]
        with self.engine.begin() as connection:
            connection.execute(self.table.insert().values(values))
        self._rows += rows
