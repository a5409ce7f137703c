"""SQLAlchemy engines for Airflow connections.

The hooks' own engines lose settings: PostgreSQL's drops `sslmode`, MySQL's garbles passwords and
TLS options, and DuckDB's ignores its configuration. Here the settings go into the engine's URL,
where readers that open their own connections (ADBC, Spark executors) find them too. The cloud
warehouses have more ways to log in than a URL can hold, so there the hook opens each connection.
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from airflow.configuration import conf
from airflow.providers.common.compat.sdk import AirflowException, AirflowNotFoundException, BaseHook
from sqlalchemy import URL, Engine, create_engine, event
from sqlalchemy.exc import NoSuchModuleError

from evidc_airflow.errors import TransientError, UsageError, one_line
from evidc_airflow.warehouse.faults import is_dropped_connection

_SESSION_SECONDS = 120
_BIGQUERY = ("bigquery", "google.cloud.hooks.bigquery", "BigQueryHook")
# By connection type: our extra, and the provider's module and class.
_SQL_HOOKS = {
    "databricks": ("databricks", "databricks.hooks.databricks_sql", "DatabricksSqlHook"),
    "gcpbigquery": _BIGQUERY,
    "google_cloud_platform": _BIGQUERY,
    "redshift": ("redshift", "amazon.aws.hooks.redshift_sql", "RedshiftSQLHook"),
    "snowflake": ("snowflake", "snowflake.hooks.snowflake", "SnowflakeHook"),
}
_MYSQL_DRIVERS = {
    "mysqlclient": "mysqldb",
    "pymysql": "pymysql",
    "mysql-connector-python": "mysqlconnector",
}
_MYSQL_TLS_MODES = ("DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY")
_MYSQL_TLS_FLAGS = {
    "ssl_verify_identity": "VERIFY_IDENTITY",
    "ssl_verify_cert": "VERIFY_CA",
    "ssl_disabled": "DISABLED",
}


def find_connection(conn_id: str) -> Any:
    try:
        return BaseHook.get_connection(conn_id)
    except AirflowNotFoundException:
        # Airflow logs a backend's failure, and then says only that it has found nothing.
        options = (("secrets", "backend"), ("workers", "secrets_backend"))
        if any(conf.get(*option, fallback=None) for option in options):
            raise TransientError(
                f'Airflow has no connection "{conn_id}", or its secrets backend did not answer. '
                "Run it again, and if that does not help, add the connection or correct the id."
            ) from None
        raise UsageError(
            f'Airflow has no connection "{conn_id}". Add it under Admin > Connections, '
            "or correct the id."
        ) from None


@contextmanager
def open_engine(conn_id: str) -> Iterator[Engine]:
    engine = _create_engine(find_connection(conn_id))
    try:
        yield engine
    finally:
        engine.dispose()


def sql_hook(connection: Any) -> Any:
    """The hook that speaks SQL, which is not always the one of the connection's type."""
    extra, module, name = _SQL_HOOKS.get(connection.conn_type, (None, None, ""))
    try:
        if module is None:
            return connection.get_hook()
        hook_class = getattr(import_module(f"airflow.providers.{module}"), name)
        return hook_class(**{hook_class.conn_name_attr: connection.conn_id})
    except (AirflowException, ImportError) as error:
        remedy = f"evidc-airflow[{extra}]" if extra else "the provider for that type"
        raise UsageError(
            f"{_name(connection)} has no hook ({one_line(error)}). Install {remedy}."
        ) from None


def _name(connection: Any) -> str:
    return f'Connection "{connection.conn_id}" (type "{connection.conn_type}")'


def _create_engine(connection: Any) -> Engine:
    builders = {
        "databricks": _databricks,
        "duckdb": _duckdb,
        "gcpbigquery": _bigquery,
        "google_cloud_platform": _bigquery,
        "mysql": _mysql,
        "postgres": _postgres,
        "redshift": _redshift,
        "snowflake": _snowflake,
    }
    name, hook = _name(connection), sql_hook(connection)
    if not hasattr(hook, "get_sqlalchemy_engine"):
        raise UsageError(f"{name} is not a SQL database. Name the connection of a database.")
    try:
        if builder := builders.get(connection.conn_type):
            return builder(hook, connection)
        return hook.get_sqlalchemy_engine()
    except (ImportError, NoSuchModuleError) as error:
        extra = _SQL_HOOKS.get(connection.conn_type, [None])[0]
        remedy = f"evidc-airflow[{extra}]" if extra else "it"
        raise UsageError(
            f"{name} lacks its SQLAlchemy driver ({error}). Install {remedy}."
        ) from None


def _through(connect: Callable[[], Any], url: URL, connection: Any) -> Engine:
    """An engine that logs in as the hook does, by key, token or role. Its URL has no secret."""

    def opened() -> Any:
        with _hook_errors(connection):
            return connect()

    def discard_if_dropped(context: Any) -> None:
        context.is_disconnect |= is_dropped_connection(context.original_exception)

    # A ping would add a statement to each, so a session that may have expired is replaced.
    engine = create_engine(url, creator=opened, pool_recycle=_SESSION_SECONDS)
    event.listen(engine, "handle_error", discard_if_dropped)
    return engine


@contextmanager
def _hook_errors(connection: Any) -> Iterator[None]:
    try:
        yield
    except (AirflowException, ValueError, TypeError, FileNotFoundError) as error:
        if re.search(r"API requests to Databricks failed|\b(429|5\d\d)\b", str(error)):
            raise TransientError(f"Could not log in ({one_line(error)}); run it again.") from None
        raise UsageError(f"{_name(connection)} is wrong ({one_line(error)}). Correct it.") from None


def _snowflake(hook: Any, connection: Any) -> Engine:
    def connect() -> Any:
        opened = hook.get_conn()
        opened.autocommit(False)
        return opened

    extra = {k.removeprefix("extra__snowflake__"): v for k, v in connection.extra_dejson.items()}
    host = ".".join(filter(None, map(extra.get, ("account", "region"))))
    database = "/".join(filter(None, (extra.get("database"), connection.schema)))
    url = URL.create("snowflake", host=host or extra.get("host"), database=database)
    return _through(connect, url, connection)


def _redshift(hook: Any, connection: Any) -> Engine:
    host = connection.host or connection.extra_dejson.get("cluster_identifier")
    url = URL.create(
        "redshift+redshift_connector", None, None, host, connection.port, connection.schema
    )
    return _through(hook.get_conn, url, connection)


def _databricks(hook: Any, connection: Any) -> Engine:
    def connect() -> Any:
        fresh = sql_hook(connection)  # A hook hands out one connection, even after it is closed.
        fresh.schema = connection.schema or None
        # Some releases of the provider pass the extra's catalog beside their own argument.
        fresh.catalog = connection.extra_dejson.get("catalog") or fresh.catalog
        fresh.extra_parameters = [*fresh.extra_parameters, "catalog"]
        return fresh.get_conn()

    return _through(connect, URL.create("databricks", host=hook.host), connection)


def _bigquery(hook: Any, connection: Any) -> Engine:
    from google.auth.exceptions import DefaultCredentialsError
    from google.cloud.bigquery import QueryJobConfig

    try:
        with _hook_errors(connection):
            client = hook.get_client(hook.project_id, hook.location)
    except DefaultCredentialsError as error:
        raise UsageError(f"{_name(connection)} has no key ({one_line(error)}). Add one.") from None
    dataset = connection.schema or None
    client.default_query_job_config = QueryJobConfig(
        labels=hook.labels or {}, default_dataset=dataset and f"{client.project}.{dataset}"
    )
    query = {"user_supplied_client": "true"}
    url = URL.create("bigquery", host=client.project, database=dataset, query=query)
    return create_engine(url, connect_args={"client": client})


def _postgres(hook: Any, connection: Any) -> Engine:
    libpq_options = {
        name: str(value)
        for name, value in connection.extra_dejson.items()
        if name not in hook.ignored_extra_options and value is not None
    }
    return create_engine(hook.sqlalchemy_url.update_query_dict(libpq_options), pool_pre_ping=True)


def _duckdb(hook: Any, connection: Any) -> Engine:
    # A MotherDuck token must stay out of the URL, which is shown and stored.
    database, _, token = hook.get_database().partition("?motherduck_token=")
    config = hook.get_connect_config() | ({"motherduck_token": token} if token else {})
    engine = create_engine(
        URL.create("duckdb", database=database),
        connect_args={"config": config, "read_only": hook.read_only},
    )
    event.listen(engine, "connect", lambda opened, _: hook.load_extensions(opened))
    return engine


def _mysql(hook: Any, connection: Any) -> Engine:
    extra = connection.extra_dejson
    client = extra.get("client", "mysqlclient" if find_spec("MySQLdb") else "pymysql")
    if client not in _MYSQL_DRIVERS:
        raise UsageError(f'MySQL client "{client}" is unknown. Use {", ".join(_MYSQL_DRIVERS)}.')
    password, port = (
        hook.get_iam_token(connection)
        if extra.get("iam")
        else (connection.password, connection.port)
    )
    tls, needs_tls = _mysql_tls(extra, client)
    query = {name: extra[name] for name in ("charset", "unix_socket") if extra.get(name)} | tls
    engine = create_engine(
        URL.create(
            f"mysql+{_MYSQL_DRIVERS[client]}",
            username=connection.login,
            password=password,
            host=connection.host,
            port=port,
            database=connection.schema,
            query={name: str(value) for name, value in query.items()},
        ),
        pool_pre_ping=True,
    )
    if needs_tls:
        event.listen(engine, "connect", _refuse_plain_text)
    return engine


def _mysql_tls(extra: dict[str, Any], client: str) -> tuple[dict[str, Any], bool]:
    """The TLS options in the client's own words, and whether they demand TLS."""
    nested = extra.get("ssl") or {}
    if isinstance(nested, str):
        nested = json.loads(nested)
    if not isinstance(nested, dict):
        raise UsageError('The MySQL extra "ssl" must be an object, such as {"ca": "/path/ca.pem"}.')
    options = {f"ssl_{name}": value for name, value in nested.items()}
    options |= {name: value for name, value in extra.items() if name.startswith("ssl_")}

    # A URL turns a flag into text, in which "False" is true. So the flags become a mode.
    flagged = [mode for flag, mode in _MYSQL_TLS_FLAGS.items() if _is_on(options.pop(flag, False))]
    mode = str(options.pop("ssl_mode", None) or next(iter(flagged), "")).upper()
    if mode and mode not in _MYSQL_TLS_MODES:
        raise UsageError(f'ssl_mode "{mode}" is unknown. Use {", ".join(_MYSQL_TLS_MODES)}.')
    if mode == "DISABLED":
        return {"ssl_mode": "DISABLED"} if client == "mysqlclient" else {
            "ssl_disabled": True
        }, False
    if not mode:
        return options, bool(options)

    verify = mode.startswith("VERIFY")
    if verify and not options.keys() & {"ssl_ca", "ssl_capath"}:
        raise UsageError(f'ssl_mode {mode} needs a CA. Add "ssl": {{"ca": PATH}} to the extras.')
    if client == "mysqlclient":
        options["ssl_mode"] = mode
    elif client == "pymysql":
        options["ssl_check_hostname"] = mode == "VERIFY_IDENTITY"
    elif verify:
        options["ssl_verify_cert"] = True
        if mode == "VERIFY_IDENTITY":
            options["ssl_verify_identity"] = True
    return options, mode != "PREFERRED"


def _is_on(flag: object) -> bool:
    return str(flag).lower() in ("true", "1", "yes")


def _refuse_plain_text(opened: Any, _record: Any) -> None:
    # Some clients fall back to plain text, without a word, when the server offers no TLS.
    with closing(opened.cursor()) as cursor:
        cursor.execute("SHOW SESSION STATUS LIKE 'Ssl_cipher'")
        encrypted = any(cipher for _, cipher in cursor.fetchall())
    if not encrypted:
        opened.close()
        raise UsageError(
            "The connection asks for TLS, but the MySQL server offers none. "
            "Turn TLS on at the server, or remove the connection's ssl extras."
        )
