"""The databases that `--url` and `--audit-url` name."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from evidc_airflow.errors import UsageError, one_line


@contextmanager
def open_databases(
    options: Namespace, needs_warehouse: bool
) -> Iterator[tuple[sa.Engine, sa.Engine]]:
    """The warehouse, and the database of the audit tables."""
    url = options.url or (None if needs_warehouse else options.audit_url)
    with open_database(url, "--url") as warehouse:
        if options.audit_url in (None, url):
            yield warehouse, warehouse
        else:
            with open_database(options.audit_url, "--audit-url") as audit:
                yield warehouse, audit


@contextmanager
def open_database(url: str | None, flag: str) -> Iterator[sa.Engine]:
    if not url:
        raise UsageError(f"{flag} is missing; give it, or set EVIDC_URL.")
    try:
        engine = sa.create_engine(url)
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        raise UsageError(
            f"{flag} needs a driver that is missing ({one_line(error)}); install it, or name "
            "another, as in mysql+pymysql://."
        ) from None
    except (sa.exc.ArgumentError, ValueError):
        # The cause would quote the URL, password and all.
        raise UsageError(
            f"{flag} is not a SQLAlchemy URL; write it like postgresql://user@host/database or "
            "sqlite:///file.db."
        ) from None
    try:
        yield engine
    finally:
        engine.dispose()
