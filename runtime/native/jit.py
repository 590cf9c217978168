"""How we compile with Numba: options, stages and the machine-code cache.

This file and `primitives` alone touch Numba's internals. Its own cache is not used because it misses
edits to callees, has no checksum, and needs a writable folder beside each source file.
"""

import ctypes
import functools
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import serialize
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from killedsde import runtime
from killedsde.runtime.native import store
from killedsde.runtime.native.primitives import STAGE_ARGUMENTS, call_stage, pointer

Function = TypeVar("Function", bound=Callable[..., Any])
Pointer: TypeAlias = Any  # a double*, indexed without bounds checks

# Callees inherit these from their first caller unless set, so every decorator sets them.
# Wider fast-math would hide NaN or undo the range reductions of vmath.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "boundscheck": False}
_STAGE_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_LOCK = threading.RLock()


class _Cache:
    """Numba's cache interface, on our store."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function.__module__, function.__qualname__

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = sys.version, np.__version__, numba.__version__, store.fingerprint(runtime.__file__)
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
    # Numba would compile it again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: template(tuple(map(types.unliteral, arguments)), named)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that LLVM inlines, so that a loop which calls it can vectorise. Not callable from Python."""
    return _dispatcher(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def internal(function: Function) -> Function:
    """A function for other compiled code, which allocates nothing. Not callable from Python."""
    return _dispatcher(function, no_cpython_wrapper=True, _nrt=False)


def listing(function: Function) -> Function:
    """Like `internal`, but it may take a list and add to it."""
    return _dispatcher(function, no_cpython_wrapper=True)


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
                compiled = CFunc(self._function, (STAGE_ARGUMENTS, types.void), {}, options)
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


@internal
def run_stages(binding: tuple[int, int, int, int], count: int) -> None:
    """Call each stage of a list that ends in a zero, given the addresses of it and of the three arrays."""
    stages, k = pointer(binding[0]), 0
    while stages[k] != 0.0:
        call_stage(int(stages[k]), pointer(binding[1]), pointer(binding[2]), pointer(binding[3]), count)
        k += 1
