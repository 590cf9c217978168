"""Generated text to a live module. Its functions compile, or come from the cache, when first called."""

import functools
import sys
import threading
import types

from killedsde.runtime.native import jit, store
from killedsde.runtime.native.module import Module

_LOCK = threading.Lock()


def load(source: str) -> dict[str, Module]:
    """By the name of the term."""
    jit.require_compiler()
    with _LOCK:
        return _load(source)


@functools.cache
def _load(source: str) -> dict[str, Module]:
    # The text is executed from memory, so the file beside it can be damaged or deleted with no effect.
    path = store.publish(source)
    module = sys.modules[path.stem] = types.ModuleType(path.stem)  # Numba finds cached code's module by name
    module.__file__ = str(path)
    exec(compile(source, path, "exec"), vars(module))
    return dict(module.MODULES)
