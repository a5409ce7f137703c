"""Typed records as JSON. What is read is checked against the annotations of its class."""

import base64
import zlib
from typing import Any, TypeVar

import msgspec
import numpy as np
import pyarrow as pa

from evidc_airflow.core.rules import Rule
from evidc_airflow.core.tables.values import type_named

_Record = TypeVar("_Record")


def to_json(record: object) -> Any:
    return msgspec.to_builtins(record, enc_hook=_encoded)


def from_json(type_: type[_Record], stored: object) -> _Record:
    """Raises `msgspec.ValidationError`, which names the field that is wrong."""
    return msgspec.convert(stored, type_, dec_hook=_decoded)


def _encoded(value: object) -> Any:
    if isinstance(value, Rule):
        return value.to_json()
    if isinstance(value, str):  # SQLAlchemy gives some names as a subclass.
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, pa.Array):
        batch = pa.record_batch([value], ["values"]).serialize()
        return [str(value.type), base64.b64encode(batch).decode()]
    assert isinstance(value, np.ndarray)
    # Bytes of like weight side by side pack far better.
    planes = np.ascontiguousarray(value).reshape(-1, 1).view(np.uint8).T
    packed = base64.b64encode(zlib.compress(planes.tobytes(), 1)).decode()
    return [value.dtype.str, value.shape, packed]


def _decoded(type_: type, stored: Any) -> Any:
    if type_ is Rule:
        return Rule.from_json(stored)
    if type_ is pa.Array:
        schema = pa.schema({"values": type_named(stored[0])})
        values = pa.ipc.read_record_batch(pa.py_buffer(base64.b64decode(stored[1])), schema)[0]
        values.validate(full=True)
        return values
    name, shape, packed = stored
    planes = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8)
    return planes.reshape(np.dtype(name).itemsize, -1).T.copy().view(name).reshape(shape)
