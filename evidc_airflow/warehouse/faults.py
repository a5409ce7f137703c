"""Drivers' errors, sorted into those that may pass and those that will not."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote, quote_plus

import sqlalchemy as sa

from evidc_airflow.errors import EviDCError, TransientError, UsageError, one_line

# SQLSTATE classes: unsupported, bad data, read-only transaction, login, names, syntax and rights.
_LASTING_STATES = ("0A", "21", "22", "25006", "28", "3D", "3F", "42", "54")
_STATE_IN_TEXT = re.compile(r"SQLSTATE: (\w{5})")
_LASTING_HTTP_STATUSES = (400, 401, 403, 404)
# Of the DB-API's classes. They decide where the driver gives no code.
_LASTING_CLASSES = {"ProgrammingError", "NotSupportedError", "DataError"}
# Some come with the status or the class of a lasting error.
_PASSING_WORDS = re.compile(
    r"rateLimitExceeded|quotaExceeded|Exceeded rate limits|Quota exceeded|backendError"
    r"|tableUnavailable"
    r"|token has expired|conflict|closed",
    re.IGNORECASE,
)
_LASTING_MYSQL_CODES = {
    1044,
    1045,
    1046,
    1049,
    1054,
    1064,
    1066,
    1142,
    1143,
    1146,
    1242,
    1305,
    1356,
    1366,
}
_LASTING_SQLITE_CODES = ("SQLITE_ERROR", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_NOTADB")
# Refusals at connection time carry no code, nor do DuckDB's errors or those within an
# Arrow stream.
_LASTING_WORDS = re.compile(
    r"authentication failed|no password supplied|(database|role) \S+ does not exist|pg_hba\.conf"
    r"|does not support SSL|certificate|Could not decode|read-only mode|not a valid DuckDB"
    r"|Cannot open file|(Binder|Parser|Conversion|Invalid Input) Error"
    r"|invalid input syntax|division by zero|out of range|Catalog Error(?!.*already exists)"
    r"|SQL compilation error|Incorrect username or password|JWT token is invalid|Role \S+ specified"
    r"|No active warehouse|not have a current|PERMISSION_DENIED|invalid_grant|Invalid access token"
    r"|Unable to acquire impersonated credentials|default credentials were not found"
)
# Another writer was in the way: a failed serialization, a deadlock, a full queue for a lock.
_CONTENTION_STATES = ("40001", "40P01")
_CONTENTION_WORDS = re.compile(
    r"Serializable isolation violation|conflict with concurrent transaction|deadlock"
    r"|number of waiters for this lock|lock has not yet been released"
    r"|Conflict on|write-write conflict",
    re.IGNORECASE,
)
_DROPPED_WORDS = re.compile(
    r"BrokenPipe|server socket closed|connection is closed|Connection reset"
    r"|Session no longer exists"
    r"|token has expired|terminating connection|unpack_from requires a buffer",
    re.IGNORECASE,
)
_TOO_LARGE_WORDS = re.compile("responseTooLarge|Response too large to return")
_REMEDY = "check the settings, the connection and its user's rights"
_CLIENTS = ("adbc_driver", "duckdb", "_duckdb", "google.", "snowflake.", "databricks.")
"""Packages that are also called without SQLAlchemy, or whose errors it does not know."""


class ContentionError(TransientError):
    """Another writer was in the way, so the same statement can succeed once that is done."""


@contextmanager
def translated(engine: sa.Engine, doing: str, remedy: str = _REMEDY) -> Iterator[None]:
    """Raise a database's error as one of ours. `doing` completes "Could not ..."."""
    try:
        yield
    except EviDCError:
        raise
    except Exception as error:
        if not _is_from_database(engine, error):
            raise
        raise translate(engine, doing, error, remedy) from None


def translate(
    engine: sa.Engine, doing: str, error: BaseException, remedy: str = _REMEDY
) -> EviDCError:
    original = getattr(error, "orig", None) or error
    cause = f"Could not {doing} ({one_line(Exception(without_secrets(engine, str(original))))})"
    if _state(original) in _CONTENTION_STATES or _CONTENTION_WORDS.search(str(original)):
        return ContentionError(f"{cause}; nothing is lost, so run it again.")
    if _TOO_LARGE_WORDS.search(_text(original)):
        return UsageError(f'{cause}; set engine to "sql", which leaves the rows in the warehouse.')
    is_dropped = getattr(error, "connection_invalidated", False) or is_dropped_connection(original)
    if not is_dropped and _is_lasting(original):
        return UsageError(f"{cause}; {remedy}.")
    return TransientError(f"{cause}; nothing is lost, so run it again.")


def is_dropped_connection(error: BaseException) -> bool:
    """For the drivers whose SQLAlchemy dialects do not tell."""
    return isinstance(error, ConnectionError) or bool(_DROPPED_WORDS.search(str(error)))


def without_secrets(engine: sa.Engine, text: str) -> str:
    secrets = [engine.url.password or ""]
    for name, values in engine.url.normalized_query.items():
        if re.search("pass|secret|token", name, re.IGNORECASE):
            secrets += values
    for secret in filter(None, secrets):
        for form in {secret, quote(secret, safe=""), quote_plus(secret)}:
            text = re.sub(rf"(?<!\w){re.escape(form)}(?!\w)", "***", text)
    return text


def _is_from_database(engine: sa.Engine, error: Exception) -> bool:
    driver_error = getattr(engine.dialect.dbapi, "Error", ())
    frames = traceback.walk_tb(error.__traceback__)
    if any(f.f_globals.get("__name__", "").startswith("redshift_connector") for f, _ in frames):
        return True  # It lets the socket's errors through as they are.
    return isinstance(error, (sa.exc.DBAPIError, sa.exc.TimeoutError, driver_error)) or type(
        error
    ).__module__.startswith(_CLIENTS)


def _is_lasting(error: BaseException) -> bool:
    first = error.args[0] if error.args else None
    if isinstance(first, Exception):  # BigQuery's DB-API wraps its client's errors
        return _is_lasting(first)
    text, state = _text(error), _state(error)
    if state.startswith(_LASTING_STATES) or _LASTING_WORDS.search(text):
        return True
    if isinstance(first, int):
        return first in _LASTING_MYSQL_CODES
    if code := getattr(error, "sqlite_errorname", ""):
        return code.startswith(_LASTING_SQLITE_CODES)
    if state or _PASSING_WORDS.search(text):
        return False
    classes = {kind.__name__ for kind in type(error).__mro__}
    return _http_status(error) in _LASTING_HTTP_STATUSES or bool(classes & _LASTING_CLASSES)


def _text(error: BaseException) -> str:
    """With BigQuery's reasons, which its messages do not always repeat."""
    listed = getattr(error, "errors", None)
    details = [each for each in listed if isinstance(each, dict)] if type(listed) is list else []
    return " ".join([str(error), *(str(each.get("reason", "")) for each in details)])


def _state(error: BaseException) -> str:
    """The SQLSTATE, wherever the driver keeps it."""
    fields = error.args[0] if error.args and isinstance(error.args[0], dict) else {}
    written = _STATE_IN_TEXT.search(str(error))
    state = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or fields.get("C")
    return str(state or (written[1] if written else ""))


def _http_status(error: BaseException) -> object:
    context = getattr(error, "context", None)
    return context.get("http-code") if isinstance(context, dict) else getattr(error, "code", None)
