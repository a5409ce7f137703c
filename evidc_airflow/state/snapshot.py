"""The snapshot format: a ZIP of `state.json`, the ledgers and the trie's arrays. No pickle."""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evidc_airflow.errors import UsageError

FORMAT_VERSION = 3
_PRIVATE = "private.json"


class DamagedSnapshot(Exception):
    """The bytes are not those that were written."""


@dataclass(frozen=True)
class Snapshot:
    state: dict[str, Any]
    ledgers: Mapping[str, bytes] = field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The trie and the witnesses, which only save time."""
    private: Mapping[str, str] = field(default_factory=dict)
    """What only the copy in the audit tables may hold."""
    version: int = FORMAT_VERSION

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            state = {"format_version": FORMAT_VERSION, **self.state}
            archive.writestr("state.json", json.dumps(state, separators=(",", ":")))
            if self.private:
                archive.writestr(_PRIVATE, json.dumps(self.private))
            for kind, ledger in self.ledgers.items():
                archive.writestr(f"ledgers/{kind}", ledger)
            for name, array in self.arrays.items():
                with archive.open(f"arrays/{name}.npy", "w") as member:
                    np.save(member, array, allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, sha256: str) -> Snapshot:
        with _opened(data, sha256) as archive:
            state = json.loads(archive.read("state.json"))
            if (version := state.pop("format_version")) > FORMAT_VERSION:
                raise UsageError(
                    f"The snapshot has format {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade evidc-airflow."
                )
            ledgers, arrays = {}, {}
            for path in archive.namelist():
                folder, _, name = path.partition("/")
                if folder == "ledgers":
                    ledgers[name] = archive.read(path)
                elif folder == "arrays":
                    member = io.BytesIO(archive.read(path))
                    arrays[name.removesuffix(".npy")] = np.load(member, allow_pickle=False)
            return cls(state, ledgers, arrays, _private(archive), version)


def private_part(data: bytes, sha256: str) -> dict[str, str]:
    with _opened(data, sha256) as archive:
        return _private(archive)


def _private(archive: zipfile.ZipFile) -> dict[str, str]:
    return dict(json.loads(archive.read(_PRIVATE))) if _PRIVATE in archive.namelist() else {}


def _opened(data: bytes, sha256: str) -> zipfile.ZipFile:
    """Nothing is parsed before the checksum, which the monitor's row holds, has matched."""
    if checksum(data) != sha256:
        raise DamagedSnapshot("its checksum is wrong")
    return zipfile.ZipFile(io.BytesIO(data))


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
