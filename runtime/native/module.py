"""A generated module as the runtime sees it, and that module with values for its constants."""

import dataclasses
import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.native.jit import Stage

_NO_TABLE = np.zeros(1)
_THREAD = threading.local()


@dataclasses.dataclass(frozen=True, eq=False)
class Module:
    routines: Mapping[str, Sequence[Stage]]
    probes: Mapping[str, tuple[str, ...]]  # the names of each probe's outputs
    rows: int
    facts: Facts


def workspace(rows: int) -> tuple[np.ndarray, int]:
    """This thread's rows of lanes, aligned to a cache line, and their address."""
    if getattr(_THREAD, "rows", 0) < rows:
        raw = np.zeros(rows * at.STRIDE + 8)
        lanes = raw[-raw.ctypes.data % 64 // 8 :][: rows * at.STRIDE]
        _THREAD.rows, _THREAD.space = rows, (lanes.reshape(rows, at.STRIDE), lanes.ctypes.data)
    space: tuple[np.ndarray, int] = _THREAD.space
    return space


@functools.lru_cache(maxsize=256)
def addresses(*rows: tuple[Stage, ...]) -> np.ndarray:
    """Lists of stages in the form that compiled code takes them: rows of addresses, each ended by a zero."""
    table = np.zeros((len(rows), max(map(len, rows)) + 1))
    for line, stages in zip(table, rows, strict=True):
        line[: len(stages)] = [stage.address for stage in stages]
    return table


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    module: Module
    constants: np.ndarray
    table: np.ndarray = dataclasses.field(default_factory=lambda: _NO_TABLE)

    def with_table(self, table: np.ndarray) -> "Model":
        return Model(self.module, self.constants, table)

    def binding(self, probe: str) -> tuple[int, int, int, int]:
        """The addresses that compiled code needs to run a probe: stages, lanes, constants, table."""
        stages = addresses(tuple(self.module.routines[probe]))
        return stages.ctypes.data, workspace(self.module.rows)[1], *self._addresses

    @functools.cached_property
    def _addresses(self) -> tuple[int, int]:
        return self.constants.ctypes.data, self.table.ctypes.data

    def probe(self, name: str, t: Any, where: Any) -> dict[str, np.ndarray]:
        """A probe's outputs at these times and places, which broadcast."""
        names, (lanes, address) = self.module.probes[name], workspace(self.module.rows)
        shape = np.broadcast(t, where).shape
        points = np.empty((2, *shape))
        points[0], points[1] = t, where
        points = points.reshape(2, -1)
        found, first = np.empty((len(names), points.shape[1])), at.PROBED // at.STRIDE
        for start in range(0, points.shape[1], at.LANES):
            batch = points[:, start : start + at.LANES]
            count = batch.shape[1]
            lanes[first - 2 : first, :count] = batch  # AT_TIME and AT
            for stage in self.module.routines[name]:
                stage(address, *self._addresses, -(-count // at.VECTOR) * at.VECTOR)
            found[:, start : start + count] = lanes[first : first + len(names), :count]
        return dict(zip(names, found.reshape(len(names), *shape), strict=True))
