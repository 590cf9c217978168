"""How we compile with Numba: options, stages and the machine-code cache.

This file and `primitives` alone touch Numba's internals. Its own cache is not used because it misses
edits to callees, has no checksum, and needs a writable folder beside each source file.
"""

import contextlib
import ctypes
import functools
import gc
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any, TypeAlias, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import config, serialize
from numba.core.ccallback import CFunc
from numba.core.codegen import CPUCodeLibrary
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.types.functions import BaseFunction

from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.native import interrupts, store
from killedsde.runtime.native.primitives import STAGE_ARGUMENTS

Function = TypeVar("Function", bound=Callable[..., Any])
Pointer: TypeAlias = Any  # a double*, indexed without bounds checks

# Callees inherit these from their first caller unless set, so every decorator sets them.
# Wider fast-math would hide NaN or undo the range reductions of vmath.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "boundscheck": False, "no_rewrites": True}
_STAGE_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, ctypes.c_int64)
_LOCK = threading.RLock()
_STAGES: dict[str, Any] = {}  # compiled, by the name of their content
_LIBRARIES = "math", "numba", "numpy"  # their versions are in every key

# Those of Numba's settings that change the machine code. The processor's are in its `magic_tuple`.
_SETTINGS = """OPT LOOP_VECTORIZE SLP_VECTORIZE BOUNDSCHECK DISABLE_INTEL_SVML DEBUGINFO_DEFAULT DEBUG_JIT DEBUG_NRT
    EXTEND_VARIABLE_LIFETIMES LLVM_REFPRUNE_PASS LLVM_REFPRUNE_FLAGS JIT_COVERAGE"""


def _settings() -> list[Any]:
    return [getattr(config, name, None) for name in _SETTINGS.split()]


# Numba reads its settings again for each compilation, but builds its code generator with the first.
_COMPILER = sys.version, np.__version__, numba.__version__, llvmlite.__version__, _settings()
_DISABLED = bool(config.DISABLE_JIT)


def require_compiler() -> None:
    """Nothing of ours can run in the interpreter: it works on raw addresses."""
    if _DISABLED or config.DISABLE_JIT:
        raise KilledSDEError("NUMBA_DISABLE_JIT is set, and killedsde runs only compiled. Unset it and start again.")


class _Cache:
    """Numba's cache interface, on our store."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function.__module__, function.__qualname__

    def _name(self, signature: Any, codegen: Any) -> str:
        compiler = store.RUNTIME, _COMPILER, _settings(), codegen.magic_tuple()
        return store.name_for(self._function, str(getattr(signature, "args", signature)), compiler)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that loaded code needs; Numba's own cache imports the whole compiler here
        data = store.load(self._name(signature, context.codegen()))
        return None if data is None else CompileResult._rebuild(context, *pickle.loads(data))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            store.save(self._name(signature, result.codegen), serialize.dumps(result._reduce()))


def _dispatcher(function: Function, **options: Any) -> Function:
    if _DISABLED:
        return function  # so that the package imports, and can say why it will not run
    dispatcher = numba.njit(**{**_OPTIONS, "no_cfunc_wrapper": True, **options})(function)
    dispatcher._cache = _Cache(function)
    dispatcher.compile = interrupts.held()(dispatcher.compile)  # loading from the cache passes through it too
    # Numba would compile it again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: template(tuple(map(types.unliteral, arguments)), named)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that LLVM inlines, so that a loop which calls it can vectorise. Not callable from Python."""
    return _dispatcher(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def internal(function: Function) -> Function:
    """A function for other compiled code, which allocates nothing. Not callable from Python."""
    return _dispatcher(function, forceinline=False, no_cpython_wrapper=True, _nrt=False)


def _is_plain(value: Any) -> bool:
    """Whether its `repr` tells all about it."""
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _meaning(name: str, namespace: dict[str, Any]) -> Any:
    """What a global stands for, in terms that hold in any process with the same runtime and compiler."""
    value = namespace[name]
    if _is_plain(value):
        return "value", value
    homes = sorted(home for home in list(sys.modules) if home in _LIBRARIES or home.startswith("killedsde.runtime."))
    for home in homes:
        if value is sys.modules[home]:
            return "module", home
        for known, candidate in list(vars(sys.modules[home]).items()):
            if candidate is value:
                return "from", home, known
    return "own", namespace["__name__"]  # a generated module is named after its whole text, so no other shares this


def _content(code: CodeType, namespace: dict[str, Any]) -> Any:
    """All that decides what a function does. Its name, those of its locals and its place in a file do not."""
    constants = [_content(c, namespace) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    meanings = {name: _meaning(name, namespace) for name in code.co_names if name in namespace}
    return code.co_code, code.co_exceptiontable, code.co_argcount, code.co_names, constants, meanings


_RESOLVE = BaseFunction.get_call_type
_SIGNATURES: dict[Any, Any] = {}


def _resolve_once(function: Any, context: Any, arguments: Any, named: Any) -> Any:
    if named or not all(isinstance(kind, types.Number | types.Boolean | types.CPointer) for kind in arguments):
        return _RESOLVE(function, context, arguments, named)
    key = id(function), id(context), *arguments
    if key not in _SIGNATURES:
        _SIGNATURES[key] = _RESOLVE(function, context, arguments, named), function  # which keeps its id taken
    return _SIGNATURES[key][0]


_OPTIMISE_FUNCTIONS = CPUCodeLibrary._optimize_functions


def _only_lay_out(library: Any, module: Any) -> None:
    module.data_layout = library.codegen._data_layout


@contextlib.contextmanager
def _hurried() -> Iterator[None]:
    """Numba spends over half of its time on three things that we do not need.

    It finds the type of a·b again and again, collects cycles, and optimises each function before the whole module.
    """
    with global_compiler_lock:
        collecting = gc.isenabled()
        BaseFunction.get_call_type = _resolve_once
        CPUCodeLibrary._optimize_functions = _only_lay_out
        gc.disable()
        try:
            yield
        finally:
            BaseFunction.get_call_type = _RESOLVE
            CPUCodeLibrary._optimize_functions = _OPTIMISE_FUNCTIONS
            if collecting:
                gc.enable()


def _compiled_stage(function: Callable[..., None]) -> Any:
    """Stages of equal content share their machine code, so a new model compiles only the passes that are new."""
    name = store.name_for(_content(function.__code__, function.__globals__))
    if name not in _STAGES:
        require_compiler()
        # The cache and the linker both know a function by its module and its name.
        renamed = FunctionType(function.__code__.replace(co_name=name, co_qualname=name), function.__globals__)
        renamed.__module__ = __name__
        options = {**_OPTIONS, "fastmath": {"contract", "arcp"}, "_nrt": False}
        compiled = CFunc(renamed, (STAGE_ARGUMENTS[: function.__code__.co_argcount], types.void), {}, options)
        compiled._cache = _Cache(renamed)
        with _hurried():
            compiled.compile()
        _STAGES[name] = compiled
    return _STAGES[name]


class Stage:
    """One pass over the lanes, `function(lanes, constants, count)`, compiled on first use.

    A stage is called by address, so the driver is compiled once and serves every model.
    """

    def __init__(self, function: Callable[..., None], reads: frozenset[int], writes: frozenset[int], tangent: bool):
        self._function = function
        self.name = function.__name__
        self.reads = reads
        self.writes = writes
        self.is_tangent = tangent
        self._compiled: Any = None
        self.takes_bank = function.__code__.co_argcount == len(STAGE_ARGUMENTS)
        functools.update_wrapper(self, function)

    @property
    def address(self) -> int:
        with _LOCK:
            if self._compiled is None:
                with interrupts.held():
                    self._compiled = _compiled_stage(self._function)
        return int(self._compiled.address)

    @functools.cached_property
    def _native(self) -> Callable[..., None]:
        return _STAGE_TYPE(self.address)

    def __call__(self, lanes: int, constants: int, count: int) -> None:
        """Run from Python, on the addresses of the two arrays."""
        self._native(lanes, constants, count)


def stage(
    *, reads: Iterable[int], writes: Iterable[int], tangent: bool = False
) -> Callable[[Callable[..., None]], Stage]:
    """Makes a function a `Stage`, and says which rows of the lanes it touches. A row stands for its derivatives too.

    `reads` has the rows whose values it needs from earlier stages, and `writes` all that it changes. A row that it
    changes in some lanes only, or updates, belongs in both. A `tangent` stage writes nothing but derivatives.
    """
    return lambda function: Stage(function, frozenset(reads), frozenset(writes), tangent)
