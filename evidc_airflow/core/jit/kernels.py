"""Declaring kernels, and calling them."""

import ctypes
import hashlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import numpy as np

from evidc_airflow.core.jit import code_files, machine_code
from evidc_airflow.core.jit.arguments import Array, Words, described, parameters_of
from evidc_airflow.errors import EviDCError

int64 = cast(type[int], np.int64)
"""For kernels, where numba would compile a function again for each literal or narrower type."""
_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parents[2]

log = logging.getLogger(__name__)
_loading = threading.Lock()


class Subkernel:
    def __init__(self, function: Any) -> None:
        self.function = function

    def globals(self) -> dict[str, Any]:
        """What it names outside itself."""
        known = self.function.__globals__
        return {name: known[name] for name in self.function.__code__.co_names if name in known}

    @cached_property
    def digest(self) -> str:
        """Of its file, and of the constants and subkernels that it takes from any file."""
        digest = hashlib.sha256(Path(self.function.__globals__["__file__"]).read_bytes())
        for name, value in sorted(self.globals().items()):
            if isinstance(value, Subkernel):
                digest.update(f"{name} {value.digest}".encode())
            elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
                constant = np.asarray(value)
                digest.update(f"{name} {constant.dtype} {constant.tolist()}".encode())
        return digest.hexdigest()


class Kernel(Subkernel):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.parameters = parameters_of(function)
        self.result = get_type_hints(function)["return"]

    @cached_property
    def name(self) -> str:
        """Of its machine code. It changes with all that the code depends on, so none is stale."""
        parts = self.digest, described(self.parameters), machine_code.toolchain()
        digest = hashlib.sha256(" ".join(parts).encode()).hexdigest()
        return f"{self.function.__name__.strip('_')}_{digest[:20]}"

    @cached_property
    def entry(self) -> machine_code.Entry:
        with _loading:
            return machine_code.load(self.name, code_files.find(self.name) or self._compile())

    def _compile(self) -> bytes:
        """For a package that was built on another kind of machine, or has been edited since."""
        folder = code_files.writable_folder()
        log.warning(
            "Compiling the kernels into %s, which takes up to half a minute. To spare each new "
            "container that, run `evidc warmup` when you build its image.",
            folder,
        )
        compile_into(folder, {self, *(k for k in all_kernels() if not code_files.find(k.name))})
        if code := code_files.find(self.name):
            return code
        module = self.function.__module__
        raise EviDCError(f"{module} has changed since it was imported. Start the process again.")

    def __call__(self, *arguments: Any) -> Any:
        words, result = Words(self.parameters, arguments), (ctypes.c_int64 * 2)()
        if self.entry(result, ctypes.byref(result, 8), words.packed()):
            raise RuntimeError(f"The kernel {self.function.__name__} raised an error.")
        words.write_back()
        return self.result(result[0]) if self.result in (int, bool) else None


def kernel(function: _Function) -> _Function:
    """A loop over arrays that its caller allocates. It returns an `int`, a `bool` or nothing.

    Its annotations are the types that it is compiled for: see `arguments`. It runs without the GIL.
    """
    return cast(_Function, Kernel(function))


def subkernel(function: _Function) -> _Function:
    """A function that only kernels call. numba infers its types."""
    return cast(_Function, Subkernel(function))


def all_kernels() -> set[Kernel]:
    files = (file for file in _PACKAGE.rglob("*.py") if b"\n@kernel\n" in file.read_bytes())
    names = (".".join(file.relative_to(_PACKAGE.parent).with_suffix("").parts) for file in files)
    values = (value for name in names for value in vars(import_module(name)).values())
    return {value for value in values if isinstance(value, Kernel)}


def compile_into(folder: Path, kernels: Iterable[Kernel]) -> None:
    """In a process of its own, as numba takes one kind of CPU for a whole process."""
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= {
        "NUMBA_CPU_NAME": machine_code.cpu(),
        "NUMBA_CPU_FEATURES": "",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, [str(_PACKAGE.parent), *sys.path])),
    }
    names = sorted(f"{k.function.__module__}:{k.function.__name__}" for k in kernels)
    command = [sys.executable, "-Pm", f"{__package__}.compiler", str(folder), *names]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise EviDCError(f"numba could not compile the kernels:\n{done.stderr}")


def lowest_bit(word: Any) -> int:
    """The place of the lowest set bit of a 64-bit word. In a kernel it is one instruction."""
    return (int(word) & -int(word)).bit_length() - 1


def word_at(data: Array, start: int) -> Any:
    """Eight bytes of an array of bytes, from any place, as one word. Likewise one instruction."""
    return data[start : start + 8].view(np.uint64)[0]
