"""The machine that kernels are compiled for, and loading their code with llvmlite."""

import ctypes
import hashlib
import platform
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

Entry = Callable[[Any, Any, bytes], int]
"""As numba calls a function: where to put the result, and an error; the arguments. 0 is success."""
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
_X86_64_V3 = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


def load(name: str, code: bytes) -> Entry:
    """The function of that name in an object file."""
    if not _engine().get_function_address(name):
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
    return _ENTRY(_engine().get_function_address(name))


@cache
def cpu() -> str:
    """A whole family of CPUs, so that an image also runs on machines that did not build it."""
    if not llvm.get_process_triple().startswith("x86_64"):
        return "generic"
    return "x86-64-v3" if all(map(llvm.get_host_cpu_features().get, _X86_64_V3)) else "x86-64"


@cache
def toolchain() -> str:
    """What code depends on beside its source: the machine, and how it is made and called."""
    files = ("arguments.py", "compiler.py", "machine_code.py")
    sources = b"".join(Path(__file__).with_name(file).read_bytes() for file in files)
    return f"{sys.platform} {platform.machine()} {cpu()} {hashlib.sha256(sources).hexdigest()}"


def target_machine() -> Any:
    """With the options of numba's own, under which code may be loaded at any address."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(cpu(), opt=3, reloc=reloc, jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
