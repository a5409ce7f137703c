"""SQLAlchemy engines for Airflow connections.

The hooks' own engines lose settings: PostgreSQL's drops `sslmode`, MySQL's garbles passwords and
TLS options, and DuckDB's ignores its configuration. Here the settings go into the engine's URL,
where readers that open their own connections (ADBC, Spark executors) find them too.
"""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from typing import Any

from airflow.providers.common.compat.sdk import AirflowException, AirflowNotFoundException, BaseHook
from sqlalchemy import URL, Engine, create_engine, event
from sqlalchemy.exc import NoSuchModuleError

from evidc_airflow.errors import UsageError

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


def _create_engine(connection: Any) -> Engine:
    builders = {"postgres": _postgres, "mysql": _mysql, "duckdb": _duckdb}
    name = f'Connection "{connection.conn_id}" (type "{connection.conn_type}")'
    try:
        hook = connection.get_hook()
    except (AirflowException, ImportError):
        raise UsageError(f"{name} has no hook. Install the provider for that type.") from None
    if not hasattr(hook, "get_sqlalchemy_engine"):
        raise UsageError(f"{name} is not a SQL database. Name the connection of a database.")
    try:
        if builder := builders.get(connection.conn_type):
            return builder(hook, connection)
        return hook.get_sqlalchemy_engine()
    except (ImportError, NoSuchModuleError) as error:
        raise UsageError(f"{name} lacks its SQLAlchemy driver ({error}). Install it.") from None


def _postgres(hook: Any, connection: Any) -> Engine:
    libpq_options = {
        name: str(value)
        for name, value in connection.extra_dejson.items()
        if name not in hook.ignored_extra_options and value is not None
    }
    return create_engine(hook.sqlalchemy_url.update_query_dict(libpq_options))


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
        )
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
