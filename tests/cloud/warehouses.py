"""For each warehouse: its stand-in, an Airflow connection to that, and how its users write."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from tests import servers
from tests.airflow_runs.conftest import Pipeline, connection
from tests.cloud import parsers
from tests.servers import HOST


def execute(conn_id, statements):
    """Runs in Airflow's process, and returns the last statement's rows."""
    from evidc_airflow.connections import open_engine

    with open_engine(conn_id) as engine, closing(engine.raw_connection()) as opened:
        for statement in statements:
            cursor = opened.cursor()
            cursor.execute(statement)
        is_query = statement.startswith(("SELECT", "WITH"))
        rows = [tuple(row) for row in cursor.fetchall()] if is_query else None
        if engine.dialect.name in ("snowflake", "redshift"):
            opened.commit()
        return rows


class Warehouse:
    types = {  # noqa: RUF012
        "integer": "BIGINT",
        "text": "VARCHAR(40)",
        "real": "DOUBLE PRECISION",
        "decimal": "DECIMAL(30, 9)",
        "boolean": "BOOLEAN",
        "date": "DATE",
        "timestamp": "TIMESTAMP",
        "instant": "TIMESTAMPTZ",
        "json": "JSON",
    }
    nested = "CAST({} AS JSON)"
    holds_the_audit = False
    quote = '"'

    def __init__(self, airflow, folder, postgresql):
        self.airflow, self.folder, self.port = airflow, folder, servers.free_port()
        self.postgresql, self.opened = postgresql, ExitStack()
        self.env, self.sent = {}, []
        self.journal = folder / "journal"
        self.journal.touch()
        self.audit_url = sa.URL.create("sqlite", database=str(folder / "audit.db"))
        try:
            self.start()
        except BaseException:
            self.stop()
            raise

    def serve(self, *more):
        module = f"tests.cloud.stand_ins.{self.name}"
        command = [sys.executable, "-m", module, *map(str, (self.port, self.folder, *more))]
        log = self.folder / "log"
        with log.open("w") as output:
            process = subprocess.Popen(
                command, cwd=self.folder, stdout=output, stderr=output, start_new_session=True
            )
        self.opened.callback(process.wait)
        self.opened.callback(os.killpg, process.pid, signal.SIGKILL)
        deadline = time.monotonic() + servers.SECONDS_TO_START
        while True:
            with socket.socket() as probe:
                if probe.connect_ex((HOST, self.port)) == 0:
                    return
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)

    def stop(self):
        self.opened.close()

    def connect(self, **fields):
        self.connection = fields
        self.env |= {
            "AIRFLOW_CONN_WAREHOUSE": json.dumps(fields),
            "AIRFLOW_CONN_AUDIT": connection(self.audit_url),
        }

    def sql(self, *statements):
        return self.airflow.call(execute, "warehouse", statements, env=self.env)

    def audit(self, query):
        conn_id = "warehouse" if self.holds_the_audit else "audit"
        return self.airflow.call(execute, conn_id, [query], env=self.env)

    def create(self, **columns):
        """A new table, by the name that a user would give it."""
        table = self.written(f"{self.schema}.orders_{uuid.uuid4().hex[:8]}")
        listed = ", ".join(f"{name} {self.types[kind]}" for name, kind in columns.items())
        self.sql(f"CREATE TABLE {table} ({listed})")
        return Table(self, table, columns)

    def written(self, name):
        return name

    def text(self, value):
        return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"

    def note_statements(self, start):
        sent = list(map(json.loads, self.journal.read_bytes()[start:].splitlines()))
        self.sent += sent
        return sent

    def check_statements(self):
        statements, self.sent = dict.fromkeys(entry["sql"] for entry in self.sent), []
        for sql in filter(None, statements):
            self.parse(sql)

    def parse(self, sql):
        """Spark needs none: the stand-in is its own parser."""


class Table:
    def __init__(self, warehouse, name, columns):
        self.warehouse, self.name, self.columns = warehouse, name, columns
        self.pipeline = Pipeline(warehouse.airflow, warehouse.audit_url)
        self.pipeline.env = dict(warehouse.env)

    def insert(self, rows):
        def literal(value, kind):
            if kind == "integer" and value is not None:  # Stand-ins take long to parse a cast.
                return str(value)
            if kind == "text" and value is not None:
                return self.warehouse.text(value)
            if kind == "json":
                return self.warehouse.nested.format(self.warehouse.text(json.dumps(value)), **value)
            type_ = self.warehouse.types[kind]
            text = value.isoformat(" ") if isinstance(value, datetime) else str(value)
            return f"CAST({'NULL' if value is None else self.warehouse.text(text)} AS {type_})"

        values = (", ".join(map(literal, row, self.columns.values())) for row in rows)
        self.warehouse.sql(f"INSERT INTO {self.name} VALUES ({'), ('.join(values)})")

    def run(self, conf=None, **arguments):
        """A real task run. It gains the statements that it `sent`."""
        warehouse = self.warehouse
        audit = {} if warehouse.holds_the_audit else {"audit_conn_id": "audit"}
        self.pipeline.write(**{"table": self.name, "cursor": None} | audit | arguments)
        start = warehouse.journal.stat().st_size
        run = self.pipeline.run(conf=conf)
        run.sent = warehouse.note_statements(start)
        return run

    def check(self, conf=None, **arguments):
        """A run's summary, with the names of the `blamed` rows."""
        run = self.run(conf, **arguments)
        assert "return_value" in run.xcoms["check"], run.log[-6000:]
        summary = run.returned()
        query = f"SELECT row_key FROM evidc_violations WHERE run_key = '{summary['run_key']}'"
        blamed = {key for (key,) in self.warehouse.audit(query)} if summary["findings"] else set()
        return summary | {"blamed": blamed, "log": run.log, "sent": run.sent}


class Snowflake(Warehouse):
    name, catalog, schema, holds_the_audit = "snowflake", "shop", "public", True
    types = Warehouse.types | {
        "timestamp": "TIMESTAMP_NTZ",
        "instant": "TIMESTAMP_TZ",
        "json": "VARIANT",
    }
    nested = "PARSE_JSON({})"
    parse = staticmethod(parsers.snowflake)

    def start(self):
        certificate, _ = servers.new_certificate(self.folder, user=None)
        self.serve()
        self.env["REQUESTS_CA_BUNDLE"] = str(certificate)
        extra = {"account": "made-up", "host": HOST, "port": self.port, "database": "SHOP"}
        # No certificate authority is asked, and nothing is reported.
        extra |= {"insecure_mode": True, "session_parameters": {"CLIENT_TELEMETRY_ENABLED": False}}
        self.connect(
            conn_type="snowflake", login="gate", password="made-up", schema="PUBLIC", extra=extra
        )

    def written(self, name):
        return name.upper()


class BigQuery(Warehouse):
    name, catalog, schema, quote = "bigquery", "made-up-project", "shop", "`"
    types = Warehouse.types | {
        "integer": "INT64",
        "text": "STRING",
        "real": "FLOAT64",
        "boolean": "BOOL",
        "timestamp": "DATETIME",
        "instant": "TIMESTAMP",
        "json": "STRUCT<rate FLOAT64>",  # The emulator describes a JSON column as text.
    }
    nested = "STRUCT({rate}e0 AS rate)"

    def start(self):
        _, key = servers.new_certificate(self.folder, user=None)
        self.serve()
        endpoint = self.env["BIGQUERY_EMULATOR_HOST"] = f"http://{HOST}:{self.port}"
        account = {
            "type": "service_account",
            "project_id": self.catalog,
            "client_email": "gate@example.invalid",
            "private_key": key.read_text(),
            "token_uri": f"{endpoint}/token",
        }
        extra = {"keyfile_dict": json.dumps(account), "location": "europe-west2"}
        self.connect(conn_type="google_cloud_platform", extra=extra)
        self.analyzer = parsers.ZetaSQL()
        self.sql("CREATE SCHEMA shop")

    def create(self, **columns):
        table = super().create(**columns)
        self.analyzer.tables[table.name] = {name: self.types[k] for name, k in columns.items()}
        return table

    def parse(self, sql):
        self.analyzer.analyze(sql)


class Databricks(Warehouse):
    name, catalog, schema, quote = "databricks", "spark_catalog", "default", "`"
    types = Warehouse.types | {
        "text": "STRING",
        "real": "DOUBLE",
        "timestamp": "TIMESTAMP_NTZ",
        "instant": "TIMESTAMP",
        "json": "STRUCT<rate: DOUBLE>",
    }
    nested = "named_struct('rate', {rate}e0)"

    def start(self):
        self.serve()
        extra = {"http_path": "/sql/1.0/warehouses/made-up", "enable_telemetry": False}
        extra["_connection_uri"] = f"http://{HOST}:{self.port}/"
        self.connect(conn_type="databricks", host=HOST, password="made-up", extra=extra)

    def text(self, value):
        return super().text(value).replace("${", "$' '{")


class Redshift(Warehouse):
    name, schema, holds_the_audit = "redshift", "public", True
    types, nested = Warehouse.types | {"json": "SUPER"}, "CAST({} AS SUPER)"
    parse = staticmethod(parsers.redshift)

    def start(self):
        url = self.opened.enter_context(self.postgresql.database())
        additions = Path(__file__).with_name("stand_ins") / "redshift.sql"
        servers.Server(url).execute(additions.read_text().replace(":", "\\:"))
        self.serve(url.port)
        self.catalog = url.database
        self.connect(
            **json.loads(connection(url.set(port=self.port), ssl=False)) | {"conn_type": "redshift"}
        )


WAREHOUSES = {kind.name: kind for kind in (Snowflake, BigQuery, Databricks, Redshift)}
