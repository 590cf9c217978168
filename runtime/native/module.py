"""A generated program as the runtime sees it, and that program with values for its constants and arrays."""

import ctypes
import dataclasses
import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from killedsde.runtime.kolmogorov import problem_of
from killedsde.runtime.native import dataflow, slots
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.native.jit import Pointer, Stage, internal, stage
from killedsde.runtime.native.primitives import call_stage, flush_to_zero, index
from killedsde.runtime.native.rows import fill

#: A generated routine by its name, or a stage of the runtime's.
Call = str | Stage
Calls = tuple[Call, ...]
_THREAD = threading.local()
_DOUBLE = np.dtype(float)
_NO_CONSTANTS = np.zeros(slots.PARAMETERS)
_CACHE_LINE = 64  # bytes


@dataclasses.dataclass(frozen=True, eq=False)
class Module:
    routines: Mapping[str, Sequence[Stage]]
    scratch: int  # how many rows its routines need for values of their own
    facts: Facts

    @property
    def lanes(self) -> int:
        """The address of this thread's rows, which are aligned to a cache line."""
        scratch = self.scratch * at.STRIDE
        size = scratch + at.POSITION + self.facts.banks * at.BANK
        if getattr(_THREAD, "size", 0) < size:
            _THREAD.size = size
            _THREAD.space = np.zeros(size + _CACHE_LINE // _DOUBLE.itemsize)
            _THREAD.address = (address(_THREAD.space) + _CACHE_LINE - 1) // _CACHE_LINE * _CACHE_LINE
        return int(_THREAD.address + scratch * _DOUBLE.itemsize)

    def stages(self, calls: Calls) -> list[Stage]:
        """The calls, with each routine's name replaced by its passes."""
        return [one for call in calls for one in (self.routines[call] if isinstance(call, str) else [call])]

    def in_all_banks(self, row: int) -> range:
        """A row, and its derivatives in the parameters if it has any."""
        banks = self.facts.banks if row >= at.POSITION else 1
        return range(row, row + banks * at.BANK, at.BANK)


def address(array: np.ndarray) -> int:
    """Of a contiguous array of doubles."""
    assert array.dtype == _DOUBLE
    try:
        # This is several times sooner than NumPy's own ways.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type, unused-ignore]
    except (TypeError, ValueError):  # the array is empty or read-only
        assert array.flags.c_contiguous
        return int(array.ctypes.data)


@functools.lru_cache(maxsize=1024)
def stage_list(module: Module, calls: Calls, tangents: bool = True) -> np.ndarray:
    """In the form that `run_list` takes: each stage's address and its bank's offset, and then a zero.

    A routine's passes for the values come first. Those that take a bank then run for each parameter in turn.
    """
    found: list[int] = []
    for call in calls:
        passes = [one for one in module.stages((call,)) if tangents or not one.is_tangent]
        for one in passes:
            if not one.takes_bank:
                found += [one.address, 0]
        for bank in range(1, module.facts.banks):
            for one in passes:
                if one.takes_bank:
                    found += [one.address, bank * at.BANK]
    return np.array([*found, 0], float)


@functools.lru_cache(maxsize=256)
def _list_for(module: Module, caller: Stage, calls: Calls) -> np.ndarray:
    """A list that a stage runs, on the rows that this stage writes."""
    dataflow.check(module.stages(calls), caller.writes)
    return stage_list(module, calls)


@internal
def run_list(stages: Pointer, lanes: Pointer, constants: Pointer, count: int) -> None:
    padded = (count + at.VECTOR - 1) // at.VECTOR * at.VECTOR
    k = 0
    while stages[k] != 0.0:
        call_stage(index(stages, k), lanes, constants, padded, index(stages, k + 1))
        k += 2


class _Probing(NamedTuple):
    stages: np.ndarray
    rows: np.ndarray  # those that go in, those that come out, and those that are filled with NaN
    inputs: int  # how many there are of each
    outputs: int
    unset: int
    values: np.ndarray  # by [row that goes in or comes out, point]


_probing_of = reader(_Probing)


@stage(reads=[], writes=[])  # the rows are its caller's choice, and `_prepared` checks them
def _probe(lanes: Pointer, constants: Pointer, count: int) -> None:
    given = _probing_of(constants)
    was_flushing = flush_to_zero(True)
    moved = given.inputs + given.outputs
    for k in range(moved, moved + given.unset):
        fill(lanes, index(given.rows, k), min(count, at.LANES), np.nan)
    for first in range(0, count, at.LANES):
        batch = min(count - first, at.LANES)
        for k in range(given.inputs):
            row = index(given.rows, k)
            for i in range(batch):
                lanes[row + i] = given.values[k * count + first + i]
        run_list(given.stages, lanes, constants, batch)
        for k in range(given.inputs, moved):
            row = index(given.rows, k)
            for i in range(batch):
                given.values[k * count + first + i] = lanes[row + i]
    flush_to_zero(was_flushing)


class _Prepared(NamedTuple):
    """All of a probe that does not depend on its points. Planning makes many small probes, so it is kept."""

    places: list[int]  # of each input, among the rows that go in
    arguments: _Probing
    numbers: list[float]  # the same as compiled code takes them, but for the values


@functools.lru_cache(maxsize=1024)
def _prepared(
    module: Module, calls: Calls, inputs: tuple[int, ...], outputs: tuple[int, ...], tangents: bool
) -> _Prepared:
    stages = module.stages(calls)
    unset = dataflow.check(stages, inputs)
    provided = dataflow.rows_written(stages).union(inputs)
    unset += [row for row in outputs if row < at.END and row not in provided]

    going_in = [banked for row in inputs for banked in module.in_all_banks(row)]
    coming_out = list(outputs)
    if tangents:
        coming_out = [row + bank * at.BANK for row in outputs for bank in range(module.facts.banks)]
    filled = [banked for row in unset for banked in module.in_all_banks(row)]
    arguments = _Probing(
        stages=stage_list(module, calls, tangents=any(row >= at.END for row in coming_out)),
        rows=np.array(going_in + coming_out + filled, float),
        inputs=len(going_in),
        outputs=len(coming_out),
        unset=len(filled),
        values=np.empty(0),
    )
    return _Prepared([going_in.index(row) for row in inputs], arguments, packed(arguments)[:-1])


def packed(fields: Sequence[Any]) -> list[float]:
    """With each array's address in its place. The arrays must outlive the call."""
    return [address(field) if isinstance(field, np.ndarray) and field.ndim else field for field in fields]


def _run(function: Stage, lanes: int, shared: np.ndarray, count: int, arguments: list[float]) -> None:
    """Each call has its own copy of the constants, since threads share a model. The arguments follow it."""
    constants = np.concatenate((shared, arguments))
    first = address(constants)
    constants[slots.ARGUMENTS] = first + shared.nbytes
    function(lanes, first, count)


def call_alone(function: Stage, count: int, arguments: Sequence[Any]) -> None:
    """Run a stage that needs no model: it has no lanes, and no constants but its `arguments`."""
    assert not function.reads and not function.writes
    _run(function, 0, _NO_CONSTANTS, count, packed(arguments))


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
        constants = self.data.constants.copy()
        arrays = dict(self.data.arrays)
        for slot, value in values.items():
            if isinstance(value, np.ndarray) and value.ndim:
                arrays[slot] = value
            else:
                constants[slot] = value
        return Model(self.module, Data(constants, arrays))

    @functools.cached_property
    def _bound(self) -> np.ndarray:
        """The constants as stages see them in this process: with the program's facts, and the arrays' addresses."""
        facts = self.module.facts
        problem = problem_of(facts)
        constants = self.data.constants.copy()
        constants[slots.BANKS] = facts.banks
        constants[slots.BARRIERS] = len(facts.barriers)
        constants[slots.TIME_SIGN] = problem.time_sign
        constants[slots.CONSERVES_MASS] = problem.conserves_mass
        constants[slots.VANISHES_AT_OPEN_ENDS] = problem.vanishes_at_open_ends
        for slot, array in self.data.arrays.items():
            constants[slot] = address(array)
        return constants

    def _run(self, function: Stage, count: int, arguments: list[float]) -> None:
        _run(function, self.module.lanes, self._bound, count, arguments)

    def call(self, function: Stage, count: int, arguments: Sequence[Any]) -> None:
        """Run one stage from Python, on the named tuple of its `arguments`."""
        fields = [_list_for(self.module, function, own) if isinstance(own, tuple) else own for own in arguments]
        self._run(function, count, packed(fields))

    def probe(
        self, calls: Calls, inputs: Mapping[int, Any], outputs: Sequence[int], tangents: bool = False
    ) -> np.ndarray:
        """Rows after these calls: by [output, point], or with `tangents` by [output, bank, point].

        An input is a number, a flat array, or an array by [bank, point]. Banks that are not given are 0, and rows that
        are neither given nor written are NaN.
        """
        places, arguments, numbers = _prepared(self.module, calls, tuple(inputs), tuple(outputs), tangents)
        given = [np.asarray(value) for value in inputs.values()]
        count = 1
        for value in given:
            if value.ndim and value.shape[-1] != 1:
                count = value.shape[-1]
        values = np.zeros((arguments.inputs + arguments.outputs, count))
        for place, value in zip(places, given, strict=True):
            if value.ndim == 2:
                values[place : place + self.module.facts.banks] = value
            else:
                values[place] = value
        self._run(_probe, count, [*numbers, address(values)])
        found = values[arguments.inputs :]
        return found.reshape(len(outputs), self.module.facts.banks, count) if tangents else found

    def inspect(self, t: Any, x: Any, *outputs: int, tangents: bool = False) -> np.ndarray:
        """The formulas at points (t, x) of the model."""
        return self.probe(("inspect",), {at.AT_TIME: t, at.STATE: x}, outputs, tangents)
