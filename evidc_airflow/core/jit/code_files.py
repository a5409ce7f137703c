"""Where the machine code of kernels is kept: in the package, or else in a cache."""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

IN_PACKAGE = Path(__file__).with_name("compiled")
_CHECKSUM_BYTES = 32


def find(name: str) -> bytes | None:
    return next(filter(None, (read(folder, name) for folder in _folders())), None)


def read(folder: Path, name: str) -> bytes | None:
    """None if it is missing or damaged. Loading damaged code would crash the process."""
    try:
        stored = (folder / f"{name}.bin").read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(folder: Path, name: str, code: bytes) -> None:
    draft = folder / f"{name}.{os.urandom(8).hex()}"
    draft.write_bytes(hashlib.sha256(code).digest() + code)
    draft.replace(folder / f"{name}.bin")


def writable_folder() -> Path:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    _folders().append(Path(_for_this_process().name))
    return _folders()[-1]


@cache
def _folders() -> list[Path]:
    caches = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return [IN_PACKAGE, Path(caches or os.path.expanduser("~/.cache")) / "evidc-kernels"]


@cache
def _for_this_process() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="evidc-kernels-")
