"""Compiling kernels, and running them on every core."""

import gc
import hashlib
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
int64 = cast(type[int], np.int64)
"""For kernels, where numba would compile a function again for each literal or narrower type."""
_POOL = "evidc-kernels"
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_compiler: Any = partial(
    cast(Any, numba.njit), nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True
)


def kernel(function: _Function) -> _Function:
    """Compile a loop over arrays that its caller allocates.

    It releases the GIL rather than use numba's own threads, which do not survive a fork. With
    no allocation it needs no reference counts, which makes it quicker to compile and to call.
    """
    function.__qualname__ += "_" + _kernel_sources()
    try:
        compiled = _compiler(cache=True)(function)
    except RuntimeError:  # No folder for the cache is writable.
        compiled = _compiler()(function)
    if hasattr(compiled, "compile"):  # NUMBA_DISABLE_JIT leaves a plain function.
        compiled.compile = collector_paused()(compiled.compile)
    return cast(_Function, compiled)


def is_compiled(function: Any) -> bool:
    """Whether a kernel can run without being compiled: it is loaded, or in the cache."""
    if not hasattr(function, "stats") or function.signatures:
        return True
    folder, name = function.stats.cache_path, function.py_func.__qualname__
    return folder is not None and any(Path(folder).glob(f"*.{name}-*.nbi"))


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes a great many objects, where collecting would take a fifth or more."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _kernel_sources() -> str:
    """A digest for cache names. numba would miss a change to a subkernel in another file."""
    sources = map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py")))
    kernels = b"".join(source for source in sources if b"kernel\ndef " in source)
    return hashlib.sha256(Path(__file__).read_bytes() + kernels).hexdigest()[:8]


def subkernel(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is cached as a part of them.

    LLVM must inline it: a call copies every field of every array, which can outweigh the work.
    """
    return cast(_Function, _compiler(no_cpython_wrapper=True, forceinline=True)(function))


def inlined(function: _Function) -> _Function:
    """A subkernel that calls large ones. Each level of calls would optimise those again."""
    return cast(_Function, _compiler(inline="always")(function))


@numba.extending.intrinsic
def _trailing_zeros(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(numba.uint64), emit


lowest_bit = cast(Callable[[Any], int], _trailing_zeros)
"""The place of the lowest set bit of a 64-bit word. For use in kernels."""


@numba.extending.intrinsic
def _load_word(typing: Any, data: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        word = context.get_value_type(numba.uint64)
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), word.as_pointer())
        return builder.load(address, align=1)

    return numba.uint64(data, numba.int64), emit


word_at = cast(Callable[[Array, int], Any], _load_word)
"""Eight bytes of an array of bytes, from any place, as one little-endian word. For kernels."""


def frozen(array: Array) -> Array:
    """Arrow's buffers are read-only. Making all input so saves compiling a second kernel."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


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


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(cores(), thread_name_prefix=_POOL)
