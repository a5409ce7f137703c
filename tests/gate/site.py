"""A database, a store and a table of sales, with shorthands for what the tests do to them."""

import base64
import random
import re
from types import SimpleNamespace

import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.core.judge import Orders
from evidc_airflow.core.rules import Rule

ZIP_DECIDES_CITY = "not(t.zip = s.zip and t.city != s.city)"
SALES = {
    "id": "BIGINT",
    "zip": "INTEGER",
    "city": "VARCHAR(20)",
    "amount": "INTEGER",
    "day": "INTEGER",
}
BASE_ROWS = 400


class Site:
    def __init__(self, url, store, engine="local"):
        self.url, self.store = url, store
        self.dialect = {"mysql": "mariadb"}.get(name := url.get_backend_name(), name)
        self.warehouse = sa.create_engine(url)
        self.audit = self.warehouse
        self.settings = {"table": "sales", "cursor": "day", "key": "id", "engine": engine}
        self._random, self._last_id = random.Random(7), 0

    def quoted(self, name):
        mark = "`" if self.dialect == "mariadb" else '"'
        return mark + name.replace(mark, mark * 2) + mark

    def sql(self, *statements):
        with self.warehouse.begin() as connection:
            for statement in statements:
                connection.execute(sa.text(statement.replace(":", "\\:")))

    def query(self, statement, engine=None):
        with (engine or self.audit).connect() as connection:
            return [tuple(row) for row in connection.execute(sa.text(statement))]

    def column(self, statement):
        return [row[0] for row in self.query(statement)]

    def tables(self):
        return sorted(sa.inspect(self.audit).get_table_names())

    def create(self, columns=SALES, table="sales"):
        listed = ", ".join(f"{self.quoted(name)} {type_}" for name, type_ in columns.items())
        self.sql(f"CREATE TABLE {table} ({listed})")

    def insert(self, rows, table="sales"):
        """Rows are dicts of numbers, text or None; a `Raw` value is SQL."""
        names = ", ".join(map(self.quoted, rows[0]))
        values = ", ".join(f"({', '.join(map(_literal, row.values()))})" for row in rows)
        self.sql(f"INSERT INTO {table} ({names}) VALUES {values}")
        return rows

    def sales(self, count, **fixed):
        """Clean rows with new ids."""
        rows = []
        for _ in range(count):
            self._last_id += 1
            area, amount = self._random.randrange(12), self._random.randrange(40)
            row = {
                "id": self._last_id,
                "zip": area,
                "city": f"City {area * 5 % 4}",
                "amount": amount,
            }
            rows.append({**row, "day": 1, **fixed})
        return rows

    def wrong(self, **fixed):
        """A row whose city is not that of its zip."""
        return self.sales(1, **{"zip": 3, "city": f"Atlantis {self._last_id}", **fixed})[0]

    def with_baseline(self, **settings):
        """Four days of sales, with ids from 1 to `BASE_ROWS`, and their first run."""
        self.settings |= settings
        self.create()
        self.insert([row for day in (1, 2, 3, 4) for row in self.sales(BASE_ROWS // 4, day=day)])
        assert self.check().status == "baseline"
        return self

    def run(self, *, task=None, orders=None, accept=None, **settings):
        return gate.check(
            gate.Settings(**self.settings | settings),
            warehouse=self.warehouse,
            audit=self.audit,
            store=self.store,
            orders=Orders(accept=accept, **orders or {}),
            run=task,
        )

    def check(self, **arguments):
        """A run's summary as attributes, with its `result` and the `blamed` keys."""
        result = self.run(**arguments)
        schema = (self.settings | arguments).get("audit_schema")
        table = f"{schema}.evidc_violations" if schema else "evidc_violations"
        key = result.summary["run_key"]
        blamed = set(self.column(f"SELECT row_key FROM {table} WHERE run_key = '{key}'"))
        return SimpleNamespace(**result.summary, result=result, blamed=blamed)

    def rules(self, monitor="sales"):
        """The rules in force, with their tiers."""
        listed = gate.current_rules(self.audit, monitor)
        return {Rule.parse(rule["rule"]): rule["tier"] for rule in listed}

    def events(self, run):
        rows = self.query(
            f"SELECT event, rule FROM evidc_audit WHERE run_key = '{run.run_key}' ORDER BY seq"
        )
        return [(event, rule and Rule.parse(rule)) for event, rule in rows]

    def history(self):
        """All that runs have put in force, without what differs from one attempt to the next."""
        events = """SELECT revision, seq, event, a.rule_id, tier, parent_rule_id
            FROM evidc_audit a JOIN evidc_runs r ON r.run_key = a.run_key WHERE applied"""
        rules = "SELECT rule_id, tier, kept FROM evidc_rules ORDER BY rule_id"
        watermark = self.column("SELECT watermark FROM evidc_monitors")
        return sorted(self.query(events)), self.query(rules), watermark


class Raw(str):
    """SQL in place of a value."""


class ForgetfulStore:
    """Like XCom: it keeps only the last snapshot written, even if its run never commits."""

    def __init__(self):
        self.kept = {}

    def write(self, name, data):
        self.kept = {name: data}
        return name

    def read(self, location):
        if location not in self.kept:
            raise FileNotFoundError(location)
        return self.kept[location]

    def prune(self, before):
        pass


def readable(archive):
    """Each member of a snapshot, and whatever it holds as Base64."""
    for data in map(archive.read, archive.namelist()):
        yield data
        for text in re.findall(rb'"((?:[A-Za-z0-9+/]{4}){8,}[A-Za-z0-9+/=]{4})"', data):
            yield base64.b64decode(text)


def keys(*rows):
    return {str(row["id"]) for row in rows}


def _literal(value):
    if value is None:
        return "NULL"
    if isinstance(value, Raw) or not isinstance(value, str):
        return str(value)
    return "'" + value.replace("'", "''") + "'"
