"""The operator's snapshot stores: XCom, or a folder or bucket."""

import base64
import os
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from airflow.providers.common.compat.sdk import ObjectStoragePath, XCom

from evidc_airflow.connections import find_connection
from evidc_airflow.errors import UsageError, one_line
from evidc_airflow.state import PathStore, Store

_SCHEME = "xcom://"
_ADDRESS = ("dag_id", "run_id", "task_id", "map_index", "key")


def open_store(state: Any, conn_id: str | None, ti: Any) -> Store:
    if isinstance(state, ObjectStoragePath):
        conn_id = conn_id or getattr(state, "conn_id", None) or state.storage_options.get("conn_id")
    place = str(state)
    if place == "xcom":
        return XComStore(ti)
    if "://" in place:
        return PathStore(_object_path(place, conn_id))
    if not os.path.isabs(os.path.expanduser(place)):
        # A worker's current folder is nobody's choice, and "XCom" must not become a folder.
        raise UsageError(
            f'state is {state!r}; set it to "xcom", an absolute path or a URL such as s3://bucket.'
        )
    return PathStore(place)


def _object_path(url: str, conn_id: str | None) -> ObjectStoragePath:
    parts = urlsplit(url)
    if parts.password:
        raise UsageError("state holds a password; put it in a connection and set state_conn_id.")
    if conn_id := conn_id or parts.username:
        # Cloud hooks would fall back to the machine's own credentials.
        find_connection(conn_id)
    try:
        path = ObjectStoragePath(url, conn_id=conn_id)
        path.fs  # noqa: B018 (loads the file system now, before the table is read)
    except (ValueError, ImportError) as error:
        raise UsageError(
            f"Cannot keep state at {url} ({one_line(error)}); install the provider of that store."
        ) from None
    return path


class XComStore:
    """Keeps a snapshot as an XCom of the task instance that wrote it.

    The location names that instance exactly, since "the latest XCom" is unreliable when dated and
    undated runs mix. A retry or a clear deletes the XCom; the gate then rebuilds the snapshot.
    """

    def __init__(self, ti: Any) -> None:
        self._ti = ti
        self._read: dict[str, Any] | None = None
        self._superseded: dict[str, Any] | None = None

    def write(self, name: str, data: bytes) -> str:
        ti = self._ti
        key = "evidc_snapshot_" + name.rpartition("/")[2]
        ti.xcom_push(key, base64.b64encode(data).decode())
        self._superseded = self._read
        parts = (ti.dag_id, ti.run_id, ti.task_id, ti.map_index, key)
        return _SCHEME + "/".join(quote(str(part), safe=":+") for part in parts)

    def read(self, location: str) -> bytes:
        if not location.startswith(_SCHEME):
            raise FileNotFoundError("it was written to another kind of store")
        parts = map(unquote, location.removeprefix(_SCHEME).split("/"))
        address: dict[str, Any] = dict(zip(_ADDRESS, parts, strict=True))
        address["map_index"] = int(address["map_index"])
        text = XCom.get_one(**address)
        if text is None:
            raise FileNotFoundError("its task instance was cleared, retried or cleaned away")
        self._read = address
        return base64.b64decode(text)

    def prune(self, before: str) -> None:
        """XComs cannot be listed, so each run removes the one snapshot that it has replaced."""
        if self._superseded:
            XCom.delete(**self._superseded)
