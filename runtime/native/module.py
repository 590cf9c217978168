"""A generated program as the runtime sees it, and that program with values for its constants and arrays."""

import dataclasses
import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.native.jit import Pointer, Stage, internal, stage
from killedsde.runtime.native.primitives import array_at, call_stage, flush_to_zero, index

#: A generated routine by its name, or a stage of the runtime's.
Call = str | Stage
_THREAD = threading.local()


@dataclasses.dataclass(frozen=True, eq=False)
class Module:
    routines: Mapping[str, Sequence[Stage]]
    scratch: int  # rows
    facts: Facts

    @property
    def lanes(self) -> int:
        """The address of this thread's rows, which are aligned to a cache line."""
        scratch = self.scratch * at.STRIDE
        size = scratch + at.POSITION + self.facts.banks * at.BANK
        if getattr(_THREAD, "size", 0) < size:
            _THREAD.size, _THREAD.space = size, np.zeros(size + 8)
            _THREAD.address = (address(_THREAD.space) + 63) // 64 * 64
        return int(_THREAD.address + scratch * _THREAD.space.itemsize)


def address(array: np.ndarray) -> int:
    assert array.flags.c_contiguous and array.dtype == float
    return int(array.__array_interface__["data"][0])


@functools.lru_cache(maxsize=1024)
def stage_list(module: Module, calls: tuple[Call, ...]) -> np.ndarray:
    """In the form that compiled code takes it: each stage's address and its bank's offset, and then a zero."""
    found: list[int] = []
    for call in calls:
        stages = module.routines[call] if isinstance(call, str) else [call]
        for bank in range(module.facts.banks):
            found += [n for one in stages if one.takes_bank == (bank > 0) for n in (one.address, bank * at.BANK)]
    return np.array([*found, 0], float)


@internal
def run_list(stages: Pointer, lanes: Pointer, constants: Pointer, count: int) -> None:
    k, padded = 0, (count + at.VECTOR - 1) // at.VECTOR * at.VECTOR
    while stages[k] != 0.0:
        call_stage(index(stages, k), lanes, constants, padded, index(stages, k + 1))
        k += 2


@stage
def _probe(lanes: Pointer, constants: Pointer, count: int) -> None:
    """INDICES has how many rows go in, how many come out, and then their offsets."""
    rows, flushing = array_at(constants, slots.INDICES), flush_to_zero(True)
    given, found, inputs = array_at(constants, slots.INPUTS), array_at(constants, slots.OUTPUTS), index(rows, 0)
    for first in range(0, count, at.LANES):
        batch = min(count - first, at.LANES)
        for k in range(inputs):
            row, source = index(rows, 2 + k), k * count + first
            for i in range(batch):
                lanes[row + i] = given[source + i]
        run_list(array_at(constants, slots.STAGES), lanes, constants, batch)
        for k in range(index(rows, 1)):
            row, target = index(rows, 2 + inputs + k), k * count + first
            for i in range(batch):
                found[target + i] = lanes[row + i]
    flush_to_zero(flushing)


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """All that a program runs on. It is plain data, so it travels to workers."""

    constants: np.ndarray
    arrays: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)  # by the slot for their address


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    module: Module
    data: Data

    @property
    def facts(self) -> Facts:
        return self.module.facts

    def having(self, values: Mapping[int, Any]) -> "Model":
        """With these numbers and arrays in their slots."""
        constants, arrays = self.data.constants.copy(), dict(self.data.arrays)
        for slot, value in values.items():
            if isinstance(value, np.ndarray) and value.ndim:
                arrays[slot] = value
            else:
                constants[slot] = value
        return Model(self.module, Data(constants, arrays))

    @functools.cached_property
    def _bound(self) -> np.ndarray:
        constants = self.data.constants.copy()
        constants[slots.BANKS], constants[slots.BARRIERS] = self.facts.banks, len(self.facts.barriers)
        for slot, array in self.data.arrays.items():
            constants[slot] = address(array)
        return constants

    def call(self, function: Stage, count: int, values: Any) -> None:
        """Run one stage from Python. `values` is the named tuple of its `arguments`."""
        constants, held = self._bound.copy(), []
        if isinstance(values, tuple):
            fields = [stage_list(self.module, field) if isinstance(field, tuple) else field for field in values]
            packed = [address(field) if isinstance(field, np.ndarray) and field.ndim else field for field in fields]
            values = {slots.ARGUMENTS: np.array(packed, float)}
        for slot, value in values.items():
            held.append(stage_list(self.module, value) if isinstance(value, tuple) else value)
            constants[slot] = address(held[-1]) if isinstance(held[-1], np.ndarray) else value
        function(self.module.lanes, address(constants), count)

    def probe(
        self, calls: tuple[Call, ...], inputs: Mapping[int, Any], outputs: Sequence[int], tangents: bool = False
    ) -> np.ndarray:
        """Rows after these calls: by [output, point], or with `tangents` by [output, bank, point].

        An input is a number, a flat array, or an array by [bank, point]. Banks that are not given are 0.
        """
        banks = range(0, self.facts.banks * at.BANK, at.BANK)
        count = (1, *np.broadcast(*inputs.values()).shape)[-1]
        rows = [row + bank for row in inputs for bank in (banks if row >= at.POSITION else [0])]
        given = np.zeros((len(rows), count))
        for row, value in inputs.items():
            given[rows.index(row) :][: len(banks) if np.ndim(value) == 2 else 1] = value
        wanted = [row + bank for row in outputs for bank in banks] if tangents else outputs
        found, indices = np.empty((len(wanted), count)), np.array([len(rows), len(wanted), *rows, *wanted], float)
        arrays = {slots.INDICES: indices, slots.INPUTS: given, slots.OUTPUTS: found}
        self.call(_probe, count, {slots.STAGES: calls, **arrays})
        return found.reshape(len(outputs), len(banks), count) if tangents else found

    def inspect(self, t: Any, x: Any, *outputs: int, tangents: bool = False) -> np.ndarray:
        """The formulas at points (t, x) of the model."""
        return self.probe(("inspect",), {at.AT_TIME: t, at.STATE: x}, outputs, tangents)
