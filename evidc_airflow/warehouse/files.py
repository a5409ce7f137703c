"""Databases that are a file on this machine."""

import os

import sqlalchemy as sa

from evidc_airflow.warehouse.dialects import dialect_named


def database_file(engine: sa.Engine) -> str | None:
    """The same path however the URL spells it. None for a server, or a database in memory."""
    name = (engine.url.database or ":memory:").removeprefix("file:").partition("?")[0]
    if dialect_named(engine.dialect.name).is_file and not name.startswith(":memory:"):
        return os.path.realpath(os.path.expanduser(name))
    return None
