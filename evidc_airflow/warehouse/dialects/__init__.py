"""One folder for each database: its capabilities, types and reader, and its SQL `syntax`."""

import os
import re

import sqlalchemy as sa

from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.dialects.bigquery import BigQuery
from evidc_airflow.warehouse.dialects.databricks import Databricks
from evidc_airflow.warehouse.dialects.duckdb import DuckDB
from evidc_airflow.warehouse.dialects.generic import Dialect
from evidc_airflow.warehouse.dialects.mysql import MySQL
from evidc_airflow.warehouse.dialects.postgresql import PostgreSQL
from evidc_airflow.warehouse.dialects.redshift import Redshift
from evidc_airflow.warehouse.dialects.snowflake import Snowflake
from evidc_airflow.warehouse.dialects.sqlite import SQLite

__all__ = ["Dialect", "dialect_named", "dialect_of", "is_missing_file"]

_DIALECTS: dict[str, type[Dialect]] = {
    "bigquery": BigQuery,
    "databricks": Databricks,
    "duckdb": DuckDB,
    "mariadb": MySQL,
    "mysql": MySQL,
    "postgresql": PostgreSQL,
    "redshift": Redshift,
    "snowflake": Snowflake,
    "sqlite": SQLite,
}


def dialect_named(name: str) -> type[Dialect]:
    return _DIALECTS.get(name, Dialect)


def dialect_of(connection: sa.Connection) -> Dialect:
    name, version = connection.dialect.name, connection.dialect.server_version_info
    if name == "postgresql" and version and version < (9,):
        raise UsageError(
            "The server calls itself PostgreSQL 8, as Redshift does; install "
            'evidc-airflow[redshift], and use a connection or a URL of the type "redshift".'
        )
    return dialect_named(name)(connection)


def is_missing_file(engine: sa.Engine) -> bool:
    """Connecting to such a database would create it."""
    path = engine.url.database or ""
    is_file = dialect_named(engine.dialect.name).is_file and not re.match(r"$|\w{2,}:|:", path)
    return is_file and not os.path.exists(os.path.expanduser(path))
