"""Compiling kernels with numba. `kernels.compile_into` runs this as a program."""

import gc
import sys
from collections.abc import Iterator
from functools import cache, partial
from itertools import count
from pathlib import Path
from pkgutil import resolve_name
from types import FunctionType
from typing import Any, cast

import llvmlite.binding as llvm
import numba
import numba.extending
from numba.core import types

from evidc_airflow.core.jit import code_files, kernels, machine_code
from evidc_airflow.core.jit.arguments import ArrayLayout, Layout, TupleLayout

# With no reference counts (`_nrt`) and no wrappers, the code needs nothing of numba's to run.
_compiled: Any = partial(
    cast(Any, numba.njit),
    error_model="numpy",
    _nrt=False,
    no_cfunc_wrapper=True,
    no_cpython_wrapper=True,
)
_WORD: Any = types.int64
intrinsic: Any = numba.extending.intrinsic


def compile_missing(folder: Path, names: list[str]) -> None:
    for kernel in map(resolve_name, names):
        if not code_files.read(folder, kernel.name):  # Another process may be at it too.
            code_files.write(folder, kernel.name, _object_code(kernel))


def _object_code(kernel: kernels.Kernel) -> bytes:
    function = _translated(kernel)

    @intrinsic
    def unpacked(typing: Any, words: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            places = (builder.gep(arguments[0], [context.get_constant(_WORD, n)]) for n in count())
            return _read(kernel.parameters, map(builder.load, places), context, builder)

        return _type_of(kernel.parameters)(words), emit

    def entry(words: Any) -> Any:
        return function(*unpacked(words))

    result = _WORD if kernel.result in (int, bool) else types.none
    compiled = _compiled(result(types.CPointer(_WORD)))(entry)
    ((signature, overload),) = compiled.overloads.items()
    module = llvm.parse_assembly(compiled.inspect_llvm(signature))
    module.get_function(overload.fndesc.llvm_func_name).name = kernel.name
    outside = [f.name for f in module.functions if f.is_declaration and f.name[:5] != "llvm."]
    if outside:
        raise TypeError(f"{kernel.function.__name__} needs {outside}, which no run will have.")
    return bytes(machine_code.target_machine().emit_object(module))


@cache
def _translated(source: kernels.Subkernel) -> Any:
    """The same function, among globals that numba knows.

    LLVM must inline it: a call copies every field of every array, which can outweigh the work.
    """
    known = {"__name__": source.function.__module__}
    for name, value in source.globals().items():
        if isinstance(value, kernels.Subkernel):
            value = _translated(value)
        known[name] = _INSTRUCTIONS.get(value, value) if callable(value) else value
    return _compiled(forceinline=True)(FunctionType(source.function.__code__, known))


def _type_of(layout: Layout) -> Any:
    if isinstance(layout, TupleLayout):
        kind = None if layout.kind is tuple else layout.kind
        return types.BaseTuple.from_types(list(map(_type_of, layout.fields)), kind)
    if isinstance(layout, ArrayLayout):
        return types.Array(numba.from_dtype(layout.dtype), layout.dimensions, "C")
    return {int: _WORD, bool: types.boolean, float: types.float64}[layout]


def _read(layout: Layout, words: Iterator[Any], context: Any, builder: Any) -> Any:
    """Emit the code that undoes `arguments.Words`."""
    type_ = _type_of(layout)
    if isinstance(layout, TupleLayout):
        fields = [_read(field, words, context, builder) for field in layout.fields]
        return context.make_tuple(builder, type_, fields)
    if isinstance(layout, ArrayLayout):
        array = context.make_array(type_)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape = [next(words) for _ in range(layout.dimensions)]
        strides = [context.get_constant(_WORD, layout.dtype.itemsize)]
        for size in shape[:0:-1]:
            strides.insert(0, builder.mul(size, strides[0]))
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()
    if layout is float:
        return builder.bitcast(next(words), context.get_value_type(type_))
    return context.cast(builder, next(words), _WORD, type_)


@intrinsic
def _lowest_bit(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return _WORD(types.uint64), emit


@intrinsic
def _word_at(typing: Any, data: Any, start: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        word = context.get_value_type(types.uint64)
        address = builder.bitcast(builder.gep(array.data, [arguments[1]]), word.as_pointer())
        return builder.load(address, align=1)

    return types.uint64(data, _WORD), emit


_INSTRUCTIONS: dict[Any, Any] = {kernels.lowest_bit: _lowest_bit, kernels.word_at: _word_at}

if __name__ == "__main__":
    gc.disable()  # numba makes a great many objects, and collecting would take a fifth of the time.
    compile_missing(Path(sys.argv[1]), sys.argv[2:])
