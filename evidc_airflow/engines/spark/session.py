"""The Spark session: the one that is running, or one started for the length of a run."""

from __future__ import annotations

import os
import re
import shutil
import sys
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from evidc_airflow.errors import TransientError, UsageError, one_line
from evidc_airflow.warehouse.cancellation import on_cancel

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_DEFAULTS = {"spark.app.name": "evidc", "spark.ui.showConsoleProgress": "false"}
_ON_ONE_MACHINE = {
    "spark.ui.enabled": "false",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
}
_HAS_NO_SCHEME = re.compile(r"(?!(yarn|local)$)[\w.-]+(:\d+)?(,[\w.-]+:\d+)*")


@contextmanager
def open_session(
    master: str | None = None, conf: Mapping[str, object] | None = None
) -> Iterator[SparkSession]:
    """A session that was already running is used as it is, and left running."""
    if find_spec("pyspark") is None:
        raise UsageError(
            'engine "spark" needs pyspark; install evidc-airflow[spark], or set engine to "local".'
        )
    if master and _HAS_NO_SCHEME.fullmatch(master):
        master = f"spark://{master}"
    with warnings.catch_warnings():
        # No row goes through pandas.
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        if session := _running():
            if master and master != session.sparkContext.master:
                raise UsageError(
                    f"A Spark session on {session.sparkContext.master} is already running, so "
                    f"{master} cannot be used; stop that session, or name no master."
                )
            with _cancellable(session):
                yield session
            return
        session = _start(master, {name: str(value) for name, value in (conf or {}).items()})
        try:
            with _cancellable(session):
                yield session
        finally:
            session.stop()


@contextmanager
def _cancellable(session: SparkSession) -> Iterator[None]:
    """The session may be the user's, so only this run's jobs are cancelled."""
    context, tag = session.sparkContext, f"evidc-{uuid.uuid4().hex}"
    context.addJobTag(tag)
    try:
        with on_cancel(lambda: context.cancelJobsWithTag(tag)):
            yield
    finally:
        with suppress(Exception):  # Java may have ended
            context.removeJobTag(tag)


def has_java() -> bool:
    home = os.environ.get("JAVA_HOME")
    return bool(shutil.which(os.path.join(home, "bin", "java") if home else "java"))


def _running() -> SparkSession | None:
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession
    from pyspark.sql.utils import is_remote

    if is_remote():
        raise _no_connect()
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None


def _start(master: str | None, conf: dict[str, str]) -> SparkSession:
    from pyspark.sql import SparkSession

    master = master or conf.get("spark.master")
    if "spark.remote" in conf or (master or "").startswith("sc://"):
        raise _no_connect()
    if not has_java():
        raise UsageError(
            'engine "spark" needs Java; install a JDK and set JAVA_HOME, or set engine to "local".'
        )
    options = _DEFAULTS | (_ON_ONE_MACHINE if (master or "").startswith("local") else {}) | conf
    if master:
        options["spark.master"] = master
    try:
        session = SparkSession.builder.config(map=dict(options)).getOrCreate()
    except Exception as error:  # py4j's, or pyspark's if Java ended at once
        cause = f"Spark did not start ({cause_of(error)})"
        if re.search("Master URL|HADOOP_CONF_DIR|JAVA_GATEWAY_EXITED|IllegalArgument", cause):
            raise UsageError(f"{cause}; check the master, its options and Java.") from None
        raise TransientError(f"{cause}; check that the master is up, and run again.") from None
    # Only spark-submit passes the option on, and the default is whatever python3 the PATH has.
    context = session.sparkContext
    if python := context.getConf().get("spark.pyspark.python"):
        context.pythonExec = python
    elif str(context.master).startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        context.pythonExec = sys.executable
    return session


def cause_of(error: BaseException) -> str:
    """Spark's error without its stack traces and plans."""
    lines = [line.strip(" :") for line in str(error).splitlines() if re.match(r" ?\S", line)]
    if "Traceback (most recent call last)" in str(error):
        lines = [line for line in lines if re.match(r"[\w.]+(Error|Exception): ", line)][-1:]
    telling = [line for line in lines if not line.startswith("An error occurred while calling")]
    return one_line(Exception(telling[0]) if telling else error)


def _no_connect() -> UsageError:
    return UsageError(
        "Spark Connect has no broadcast variables, which the engine needs; name a master such as "
        "spark://host:7077 or yarn."
    )
