"""How we compile with Numba: options, the machine-code cache and a few LLVM primitives.

This is the only file that touches Numba's internals. Its own cache is not used because it misses
edits to callees, has no checksum, and needs a writable folder beside each source file.
"""

import ctypes
import functools
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, serialize
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.extending import intrinsic

from killedsde.runtime import store

Function = TypeVar("Function", bound=Callable[..., Any])
Pointer: TypeAlias = Any  # a double*, indexed without bounds checks

# Callees inherit these from their first caller unless set, so every decorator sets them.
# Wider fast-math would hide NaN or undo the range reductions of vmath.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "boundscheck": False}
_STAGE_ARGUMENTS = (*[types.CPointer(types.float64)] * 3, types.int64)
_STAGE_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_LOCK = threading.RLock()


class _Cache:
    """Numba's cache interface, on our store."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function.__module__, function.__qualname__

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, np.__version__, numba.__version__, store.fingerprint(__file__)
        compiler = versions, codegen.magic_tuple()
        return store.name_for(self._function, str(getattr(signature, "args", signature)), compiler)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        data = store.load(self._name(signature, context.codegen()))
        return None if data is None else CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            store.save(self._name(signature, result.codegen), serialize.dumps(result._reduce()))


def _dispatcher(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**{**_OPTIONS, "no_cfunc_wrapper": True, **options})(function)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that LLVM inlines, so that a loop which calls it can vectorise. Not callable from Python."""
    return _dispatcher(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def internal(function: Function) -> Function:
    """A function for other compiled code, which allocates nothing. Not callable from Python."""
    return _dispatcher(function, no_cpython_wrapper=True, _nrt=False)


def summing(function: Function) -> Function:
    """Like `internal`, but free to reorder its sums, so that they vectorise."""
    return _dispatcher(function, no_cpython_wrapper=True, _nrt=False, fastmath={"contract", "reassoc"})


def entry(function: Function) -> Function:
    """A function for Python to call. It releases the GIL."""
    return _dispatcher(function, nogil=True)


class Stage:
    """One pass over the lanes, `function(lanes, constants, table, count)`, compiled on first use.

    A stage is called by address, so the driver is compiled once and serves every model.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: Any = None
        functools.update_wrapper(self, function)

    @property
    def address(self) -> int:
        with _LOCK:
            if self._compiled is None:
                options = {**_OPTIONS, "fastmath": {"contract", "arcp"}, "_nrt": False}
                compiled = CFunc(self._function, (_STAGE_ARGUMENTS, types.void), {}, options)
                compiled._cache = _Cache(self._function)
                compiled.compile()
                self._compiled = compiled
        return int(self._compiled.address)

    @functools.cached_property
    def _native(self) -> Callable[..., None]:
        return _STAGE_TYPE(self.address)

    def __call__(self, lanes: int, constants: int, table: int, count: int) -> None:
        """Run from Python, on the addresses of three arrays."""
        self._native(lanes, constants, table, count)


stage = Stage


def _primitive(name: str, result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """A Numba function whose body is `emit(builder, *values)`, placed in line."""
    signature = result(*arguments)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value = emit(builder, *values)
        return context.get_dummy_value() if result is types.void else value

    # Numba reads the number of arguments from the signature of the Python function.
    typed = signature, generate
    typer: Any = [
        lambda _: typed,
        lambda _, a: typed,
        lambda _, a, b: typed,
        lambda _, a, b, c: typed,
        lambda _, a, b, c, d: typed,
        lambda _, a, b, c, d, e: typed,
    ][len(arguments)]
    typer.__name__ = name
    return intrinsic(typer)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind] * len(values)))
        return builder.call(function, values)

    return emit


def _vectorise(builder: Any) -> None:
    function = builder.function
    for argument in function.args:
        if isinstance(argument.type, ir.PointerType):
            argument.add_attribute("noalias")
    function.attributes.add("noinline")
    # LLVM prefers half-width vectors on Intel, and llvmlite's `add` knows no quoted attributes.
    set.add(function.attributes, '"prefer-vector-width"="512"')


def _flush_to_zero(builder: Any, wanted: Any) -> Any:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return wanted
    slot, flag = cgutils.alloca_once(builder, _HALF), _HALF(1 << 15)
    store_flags, load_flags = (
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [slot.type]), name)
        for name in ("llvm.x86.sse.stmxcsr", "llvm.x86.sse.ldmxcsr")
    )
    builder.call(store_flags, [slot])
    old = builder.load(slot)
    builder.store(builder.select(wanted, builder.or_(old, flag), builder.and_(old, builder.not_(flag))), slot)
    builder.call(load_flags, [slot])
    return builder.icmp_unsigned("!=", builder.and_(old, flag), _HALF(0))


def _call(builder: Any, address: Any, *values: Any, result: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), values)


def polynomial(coefficients: Iterable[float]) -> Any:
    """The function x ↦ Σ cₙxⁿ, written out in full: a loop over n would stop its caller from vectorising.

    Even and odd powers form two chains, which overlap in the pipeline.
    """
    constants = [_DOUBLE(float(c)) for c in coefficients]

    def emit(builder: Any, x: Any) -> Any:
        square, multiply_add = builder.fmul(x, x), functools.partial(_llvm("llvm.fmuladd"), builder)
        even, odd = (
            functools.reduce(lambda total, c: multiply_add(total, square, c), constants[start::2][::-1])
            for start in (0, 1)
        )
        return multiply_add(odd, x, even)

    return _primitive("polynomial", _F, (_F,), emit)


_F, _I, _U, _DOUBLES = types.float64, types.int64, types.uint64, types.CPointer(types.float64)
_DOUBLE, _WORD, _HALF = ir.DoubleType(), ir.IntType(64), ir.IntType(32)

#: Called first in a function: its pointers never overlap, and its loops should use the widest vectors.
vectorise = _primitive("vectorise", types.void, (), _vectorise)
#: Whether results below 1e-308 become 0 on this thread; returns the old setting. On x86 they are very slow.
flush_to_zero = _primitive("flush_to_zero", types.boolean, (types.boolean,), _flush_to_zero)
#: `a if condition else b`, with no branch.
select = _primitive("select", _F, (types.boolean, _F, _F), lambda builder, *values: builder.select(*values))
fma = _primitive("fma", _F, (_F, _F, _F), _llvm("llvm.fma"))
nearest = _primitive("nearest", _F, (_F,), _llvm("llvm.rint"))
ceiling = _primitive("ceiling", _F, (_F,), _llvm("llvm.ceil"))
bits = _primitive("bits", _I, (_F,), lambda builder, value: builder.bitcast(value, _WORD))
from_bits = _primitive("from_bits", _F, (_I,), lambda builder, value: builder.bitcast(value, _DOUBLE))
reverse32 = _primitive(
    "reverse32",
    _U,
    (_U,),
    lambda builder, word: builder.zext(_llvm("llvm.bitreverse")(builder, builder.trunc(word, _HALF)), _WORD),
)
pointer = _primitive(
    "pointer", _DOUBLES, (_I,), lambda builder, address: builder.inttoptr(address, _DOUBLE.as_pointer())
)
_call_stage = _primitive(
    "call_stage", types.void, (_I, *_STAGE_ARGUMENTS), functools.partial(_call, result=ir.VoidType())
)
#: Calls a function of three doubles from `scipy.special.cython_special`, by address.
call_special = _primitive(
    "call_special",
    _F,
    (_I, _F, _F, _F),
    lambda builder, *values: _call(builder, *values, _HALF(0), result=_DOUBLE),
)


@internal
def run_stages(binding: tuple[int, int, int, int], count: int) -> None:
    """Call each stage of a list that ends in a zero, given the addresses of it and of the three arrays."""
    stages, k = pointer(binding[0]), 0
    while stages[k] != 0.0:
        _call_stage(int(stages[k]), pointer(binding[1]), pointer(binding[2]), pointer(binding[3]), count)
        k += 1
