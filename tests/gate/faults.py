"""Ways to stop a run at its n-th step."""

import copy
import itertools
import os
import signal
import threading
from contextlib import contextmanager, suppress
from functools import partial

import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.errors import TransientError


def with_writes(store, write):
    """A copy of the store that calls `write` with its own method. It keeps the store's cache."""
    changed = copy.copy(store)
    changed.write, changed.read, changed.prune = (
        partial(write, store.write),
        store.read,
        store.prune,
    )
    return changed


def stepped(store, step):
    def write(really, name, data):
        really(name, data[: len(data) // 2])
        step()
        return really(name, data)

    def prune(before):
        step()
        store.prune(before)

    changed = with_writes(store, write)
    changed.prune = prune
    return changed


def meeting(store):
    """Holds each run just before its commit until the other has come as far."""
    barrier, arrivals = threading.Barrier(2, timeout=120), itertools.count()

    def write(really, name, data):
        if name.endswith(".evidc") and next(arrivals) < 2:
            barrier.wait()
        return really(name, data)

    return with_writes(store, write)


@contextmanager
def fault_at(site, number, fault):
    """Calls `fault` before that statement, commit, batch of rows or use of the store."""
    steps, struck, store = itertools.count(1), [], site.store

    def step(*_):
        if next(steps) == number:
            struck.append(number)
            fault()

    site.store = stepped(store, step)
    for name in ("before_cursor_execute", "commit"):
        sa.event.listen(site.warehouse, name, step)
    try:
        with progress.listen(lambda stage, *_: stage == "Reading rows" and step()):
            yield struck
    finally:
        site.store = store
        for name in ("before_cursor_execute", "commit"):
            sa.event.remove(site.warehouse, name, step)


def killed_at(site, number, run):
    site.warehouse.dispose()
    if not (child := os.fork()):
        code = 1
        try:
            with fault_at(site, number, lambda: os.kill(os.getpid(), signal.SIGKILL)):
                run()
            code = 0
        finally:
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


def disconnected_at(site, number, run):
    admin = sa.create_engine(site.url, poolclass=sa.NullPool)
    others = {
        "postgresql": "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
        "WHERE datname = current_database() AND pid <> pg_backend_pid()",
        "mariadb": "SELECT id FROM information_schema.processlist "
        "WHERE db = database() AND id <> connection_id()",
    }

    def disconnect():
        with admin.connect() as connection:
            for session in connection.scalars(sa.text(others[site.dialect])).all():
                if site.dialect == "mariadb":
                    with suppress(sa.exc.OperationalError):  # it may have ended by now
                        connection.execute(sa.text(f"KILL {session}"))

    with fault_at(site, number, disconnect) as struck, suppress(TransientError):
        run()
    site.warehouse.dispose()
    return bool(struck)
