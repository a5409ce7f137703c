"""Where snapshots are kept."""

import errno
import hashlib
import re
import time
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Protocol, TypeVar

from evidc_airflow.errors import EviDCError, TransientError, UsageError, one_line

_SNAPSHOT_FILE = re.compile(r"\d{10}-[0-9a-f]+\.evidc")
_CACHE_FILE = re.compile(r"\d{10}-[0-9a-f]+\.segment")
_Result = TypeVar("_Result")
_PAUSES_SECONDS = (0.2, 1.0)
_LASTING_FAULTS = (
    PermissionError,
    FileNotFoundError,
    FileExistsError,
    NotADirectoryError,
    IsADirectoryError,
    ImportError,
    ValueError,
)


class Store(Protocol):
    """Keeps snapshots. It may lose them: the gate then rebuilds one from the audit tables."""

    def write(self, name: str, data: bytes) -> str:
        """Keep `data` under a name that is never used twice, and return its location."""

    def read(self, location: str) -> bytes:
        """Return what was written, or raise. The location may be another kind of store's."""

    def prune(self, before: str) -> None:
        """Remove the snapshots of the same monitor whose names sort below `before`."""


def snapshot_name(monitor: str, revision: int, run_key: str = "") -> str:
    """`folder/file`, safe on any file system. A monitor's names sort by revision."""
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", monitor).strip("-")[:60] or "monitor"
    digest = hashlib.sha256(monitor.encode()).hexdigest()[:8]
    return f"{readable}-{digest}/{revision:010d}-{run_key}.evidc"


class PathStore:
    """Snapshots as files under a `pathlib.Path`, a `UPath` or an `ObjectStoragePath`."""

    def __init__(self, root: Any) -> None:
        if isinstance(root, str) and "://" in root:
            from upath import UPath

            try:
                root = UPath(root)
            except (ValueError, ImportError) as error:
                raise _refusal(root, error) from None
        self._root = Path(root).expanduser().absolute() if isinstance(root, str) else root

    def write(self, name: str, data: bytes) -> str:
        # A half-written file does no harm: nothing points at it before the run commits.
        path = self._root / name
        try:
            # Object stores have no folders, and s3fs would make a mistyped bucket.
            if getattr(path, "protocol", "") not in ("s3", "s3a", "gs", "gcs", "abfs", "az"):
                path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        except Exception as error:  # each file system has exceptions of its own
            raise _refusal(self._root, error) from None
        return _without_password(path)

    def read(self, location: str) -> bytes:
        # Only the name is taken from the location, so a folder of snapshots can be moved.
        folder, _, file = "/".join(re.split(r"[/\\]", location)[-2:]).partition("/")
        if folder.startswith(".") or not _SNAPSHOT_FILE.fullmatch(file):
            raise FileNotFoundError("it was written to another kind of store")
        self._forget_listings()
        return bytes((self._root / folder / file).read_bytes())

    def prune(self, before: str) -> None:
        folder, _, oldest_kept = before.partition("/")
        self._forget_listings()
        for path in list((self._root / folder).iterdir()):
            if _SNAPSHOT_FILE.fullmatch(path.name) and path.name < oldest_kept:
                path.unlink(missing_ok=True)

    def cache_folder(self, monitor: str, revision: int) -> "CacheFolder":
        """For the run that is to commit `revision`."""
        name = snapshot_name(monitor, revision).partition("/")[0] + "/cache"
        return CacheFolder(self, name, self._root / name, revision)

    def _forget_listings(self) -> None:
        if hasattr(self._root, "fs"):
            self._root.fs.invalidate_cache()


class CacheFolder:
    """The files of a monitor's history cache. Like snapshots, they are named by revision."""

    def __init__(self, store: PathStore, name: str, path: Any, revision: int) -> None:
        self._store, self._name, self._path, self._revision = store, name, path, revision
        self.write_error: EviDCError | None = None

    def __str__(self) -> str:
        return _without_password(self._path)

    def write(self, data: bytes) -> str:
        file = f"{self._revision:010d}-{uuid.uuid4().hex}.segment"
        try:
            self._store.write(f"{self._name}/{file}", data)
        except EviDCError as error:
            self.write_error = error
            raise
        return file

    def read(self, file: str, offset: int, length: int) -> bytes:
        return _with_retries(lambda: self._read(file, offset, length))

    def _read(self, file: str, offset: int, length: int) -> bytes:
        path = self._path / file
        if hasattr(path, "fs"):  # one request, with no reading ahead
            return bytes(path.fs.cat_file(path.path, start=offset, end=offset + length))
        with path.open("rb") as opened:
            opened.seek(offset)
            return bytes(opened.read(length))

    def sizes(self) -> dict[str, int]:
        return _with_retries(self._sizes)

    def _sizes(self) -> dict[str, int]:
        path = self._path
        try:
            if hasattr(path, "fs"):
                path.fs.invalidate_cache()
                listed = path.fs.ls(path.path, detail=True)
                return {entry["name"].rpartition("/")[2]: entry["size"] for entry in listed}
            return {file.name: file.stat().st_size for file in path.iterdir()}
        except FileNotFoundError:
            return {}

    def prune(self, kept: Collection[str]) -> None:
        """After the commit. Files of a later revision may belong to a run that is under way."""
        for file in self.sizes().keys() - set(kept):
            if _CACHE_FILE.fullmatch(file) and int(file[:10]) <= self._revision:
                (self._path / file).unlink(missing_ok=True)


def _with_retries(read: Callable[[], _Result]) -> _Result:
    """It is tried again, as a run that lacks one file of its cache must read the whole table."""
    for pause in _PAUSES_SECONDS:
        try:
            return read()
        except Exception as error:  # each file system has exceptions of its own
            if _is_lasting(error):
                raise
        time.sleep(pause)
    return read()


def _without_password(path: object) -> str:
    return re.sub(r"(://[^/:@]*):[^/]*@", r"\1@", str(path))


def _is_lasting(error: Exception) -> bool:
    # gcsfs gives a 401 a class of its own, and a 403 a plain OSError.
    is_denied = getattr(error, "code", None) in (401, 403) or str(error).startswith("Forbidden")
    is_read_only = getattr(error, "errno", 0) == errno.EROFS
    return is_denied or is_read_only or isinstance(error, _LASTING_FAULTS)


def _refusal(root: object, error: Exception) -> Exception:
    cause = (
        f"Cannot write state to {_without_password(root)} ({_without_password(one_line(error))})"
    )
    if _is_lasting(error):
        return UsageError(f"{cause}; set state to a folder or bucket that this user can write.")
    return TransientError(f"{cause}; check the store and run again.")
