"""The types that a kernel may take, and how its arguments reach the machine code.

A kernel takes `int`, `bool`, `float`, the arrays named here, and tuples or named tuples of those.
They are passed as one row of 64-bit words, in which an array is its address and then its shape.
"""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
_DATA, _address_at = object.__basicsize__, ctypes.c_int64.from_address
"""Where numpy's C interface puts an array's address. `array.ctypes.data` is far slower."""


class ArrayLayout(NamedTuple):
    dtype: np.dtype
    dimensions: int


class TupleLayout(NamedTuple):
    kind: type
    names: tuple[str, ...]
    fields: tuple[Layout, ...]


Layout = ArrayLayout | TupleLayout | type

Bools = Annotated[Array, np.bool_, 1]
Floats = Annotated[Array, np.float64, 1]
Int32s = Annotated[Array, np.int32, 1]
Int64s = Annotated[Array, np.int64, 1]
UInt8s = Annotated[Array, np.uint8, 1]
UInt32s = Annotated[Array, np.uint32, 1]
UInt64s = Annotated[Array, np.uint64, 1]
Int32Matrix = Annotated[Array, np.int32, 2]
Int64Matrix = Annotated[Array, np.int64, 2]
UInt8Matrix = Annotated[Array, np.uint8, 2]
UInt16Matrix = Annotated[Array, np.uint16, 2]
UInt32Matrix = Annotated[Array, np.uint32, 2]
UInt64Matrix = Annotated[Array, np.uint64, 2]


def parameters_of(owner: Callable[..., Any], kind: type = tuple) -> TupleLayout:
    """Of a function, or the fields of a named tuple."""
    hints = get_type_hints(owner, include_extras=True)
    hints.pop("return", None)
    return TupleLayout(kind, tuple(hints), tuple(map(_layout_of, hints.values())))


def _layout_of(hint: Any) -> Layout:
    if get_origin(hint) is Annotated:
        _, dtype, dimensions = get_args(hint)
        return ArrayLayout(np.dtype(dtype), dimensions)
    if get_origin(hint) is tuple:
        fields = tuple(map(_layout_of, get_args(hint)))
        return TupleLayout(tuple, tuple(map(str, range(len(fields)))), fields)
    if hasattr(hint, "_fields"):
        return parameters_of(hint, hint)
    if hint in (int, bool, float):
        return hint
    raise TypeError(f"A kernel cannot take {hint}. Use one of the types in {__name__}.")


def described(layout: Layout) -> str:
    """The same in every version of Python and numpy."""
    if isinstance(layout, TupleLayout):
        fields = zip(layout.names, layout.fields, strict=True)
        return "(" + ", ".join(f"{name}: {described(field)}" for name, field in fields) + ")"
    if isinstance(layout, ArrayLayout):
        return f"{layout.dimensions}-dimensional {layout.dtype}"
    return layout.__name__


class Words(list[int]):
    """The arguments of one call. Machine code checks nothing, so their types are checked here."""

    def __init__(self, parameters: TupleLayout, arguments: Sequence[Any]) -> None:
        self._copies: list[tuple[Array, Array]] = []
        self._add(parameters, arguments)

    def packed(self) -> bytes:
        return struct.pack(f"{len(self)}q", *self)

    def write_back(self) -> None:
        """An array with gaps was passed as a copy, to which the kernel may have written."""
        for array, copy in self._copies:
            if array.flags.writeable:
                array[...] = copy

    def _add(self, layout: TupleLayout, values: Sequence[Any]) -> None:
        for name, field, value in zip(layout.names, layout.fields, values, strict=True):
            if type(field) is ArrayLayout:
                if (found := (value.dtype, value.ndim)) != field:
                    wrong = described(ArrayLayout(*found))
                    raise TypeError(f"{name} must be {described(field)}, and is {wrong}.")
                if not value.flags.c_contiguous:
                    self._copies.append((value, value := value.copy()))
                self += _address_at(id(value) + _DATA).value, *value.shape
            elif type(field) is TupleLayout:
                self._add(field, value)
            elif field is float:
                self += struct.unpack("q", struct.pack("d", value))
            else:
                self.append(int(value))
