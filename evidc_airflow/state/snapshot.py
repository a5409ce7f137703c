"""The snapshot format: a ZIP of `state.json` and the trie's arrays. No pickle."""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from evidc_airflow.errors import UsageError
from evidc_airflow.state.migrations import OLD_FORMATS, upgraded

FORMAT_VERSION = 3


class DamagedSnapshot(Exception):
    """The bytes are not those that were written."""


@dataclass(frozen=True)
class Snapshot:
    state: dict[str, Any]
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The trie and the witnesses, which only save time."""

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            state = {"format_version": FORMAT_VERSION, **self.state}
            archive.writestr("state.json", json.dumps(state, separators=(",", ":")))
            for name, array in self.arrays.items():
                with archive.open(f"arrays/{name}.npy", "w") as member:
                    np.save(member, array, allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes, sha256: str) -> Snapshot:
        """Nothing is parsed before the checksum, which the monitor's row holds, has matched."""
        if checksum(data) != sha256:
            raise DamagedSnapshot("its checksum is wrong")
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {path: archive.read(path) for path in archive.namelist()}
        state = json.loads(members["state.json"])
        if (version := state.pop("format_version")) > FORMAT_VERSION:
            raise UsageError(
                f"The snapshot has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade evidc-airflow."
            )
        arrays = {
            PurePosixPath(path).stem: np.load(io.BytesIO(member), allow_pickle=False)
            for path, member in members.items()
            if path.startswith("arrays/")
        }
        return cls(upgraded(state, members) if version in OLD_FORMATS else state, arrays)


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
