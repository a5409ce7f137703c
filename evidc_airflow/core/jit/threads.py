"""Running work on every core, in threads: numba's own would not survive a fork."""

import gc
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import TypeVar

_OBJECTS_PER_COLLECTION = 100_000
_POOL = "evidc-kernels"
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_core_limit = math.inf


def limit_cores(count: int) -> None:
    """For a process that shares its machine, such as a Spark task. Call it before any work."""
    global _core_limit
    _core_limit = count


def cores() -> int:
    return int(min(_available_cores(), _core_limit))


@cache
def _available_cores() -> int:
    """The CPUs this process may use, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(count or 1, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return count or 1


def parallel(
    function: Callable[[_Item], _Result], items: Iterable[_Item], is_brief: bool = False
) -> list[_Result]:
    """The caller takes its share of brief work. Through long work it stays free for signals."""
    work = list(items)
    # A thread of the pool that waited for the pool could wait for ever.
    if len(work) < 2 or cores() == 1 or threading.current_thread().name.startswith(_POOL):
        return [function(item) for item in work]
    pool = _pool(os.getpid())
    if not is_brief:
        return list(pool.map(function, work))
    waiting, results = deque(enumerate(work)), {}

    def take_turns() -> None:
        while True:
            try:
                place, item = waiting.popleft()
            except IndexError:
                return
            results[place] = function(item)

    others = [pool.submit(take_turns) for _ in range(min(cores(), len(work)) - 1)]
    take_turns()
    for other in others:
        if not other.cancel():
            other.result()
    return [results[place] for place in range(len(work))]


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """The same, without holding all the items or all the results at once."""
    waiting = iter(items)
    while some := list(islice(waiting, 2 * cores())):
        yield from parallel(function, some)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(cores(), thread_name_prefix=_POOL)


@contextmanager
def rare_collections() -> Iterator[None]:
    """For imports and other work that makes many objects, where collecting would take a fifth."""
    before = gc.get_threshold()
    gc.set_threshold(max(before[0], _OBJECTS_PER_COLLECTION) if before[0] else 0, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
