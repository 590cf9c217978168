"""A system's step for the driver: two stages that set out its inputs, and then the generated routine.

The driver moves a path's time and weights from lane to lane. Its factors follow by the row PARENT. POSITION is no place
here: a new path has the number of its start in it, and a step that fails the number of its fault.
"""

import numpy as np

from killedsde.runtime.chain import draws, driver
from killedsde.runtime.chain.wiring import Step
from killedsde.runtime.errors import KilledSDEError
from killedsde.runtime.laws import Exponential
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.lookup import search
from killedsde.runtime.native.module import Model, Module
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select, vectorise
from killedsde.runtime.native.rows import fill
from killedsde.runtime.sampling import blocks
from killedsde.runtime.sampling.blocks import Block, Job, Outcome

# The array in slots.SYSTEM starts with these counts. The rows of the epochs follow, and then those of the starts.
# An epoch's row has its first time, and then what a step finds in FACTOR_EPOCH.
_STARTS, _FACTORS, _EPOCHS, _EPOCH_FIELDS, _UNIFORMS, _HEADER = range(6)


class Stopped(KilledSDEError):
    """A path met the fault of this number at this time. The number is 0 if a value was not finite."""

    def __init__(self, fault: int, time: float, is_endless: bool) -> None:
        super().__init__(fault, time, is_endless)
        self.fault = fault
        self.time = time
        self.is_endless = is_endless


def job(model: Model, x0: np.ndarray, labels: np.ndarray, epochs: np.ndarray, uniforms: int, rate: float) -> Job:
    """`x0` is by [point, factor] and `epochs` by [epoch, field]. A step draws so many uniforms."""
    packed = np.concatenate([[*x0.shape, *epochs.shape, uniforms], epochs.ravel(), x0.ravel()])
    starts = np.zeros((len(x0), driver.STATE + at.STATE_ROWS))
    starts[:, driver.LABEL] = labels
    starts[:, driver.TIME] = epochs[0, 0]
    starts[:, driver.STATE] = np.arange(len(x0))
    starts[:, driver.VALUE_WEIGHT] = 1
    return Job(model.having({slots.SYSTEM: packed}).data, None, starts, float(len(epochs)), Exponential(rate))


@stage(reads=[at.TIME, at.POSITION, at.PARENT, at.FACTOR_NEW_STATE], writes=[at.FACTOR_STATE, at.FACTOR_EPOCH])
def set_out(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Each path's factors, and the row of the epoch that it is in."""
    keep_scalar()
    system = array_at(constants, slots.SYSTEM)
    factors = index(system, _FACTORS)
    epochs = index(system, _EPOCHS)
    fields = index(system, _EPOCH_FIELDS)
    starts = _HEADER + epochs * fields
    for i in range(count):
        # A padding lane may hold anything, so a number that is out of range counts as 0.
        if constants[slots.ROUND] == 0.0:
            start = lanes[at.POSITION + i]
            start = select((start >= 0.0) & (start < system[_STARTS]), start, 0.0)
            for k in range(factors):
                lanes[at.FACTOR_STATE + k * at.STRIDE + i] = system[starts + int(start) * factors + k]
        else:
            parent = lanes[at.PARENT + i]
            source = at.FACTOR_NEW_STATE + int(select((parent >= 0.0) & (parent < at.LANES), parent, 0.0))
            for k in range(factors):
                lanes[at.FACTOR_STATE + k * at.STRIDE + i] = lanes[source + k * at.STRIDE]

    if epochs == 1:
        for k in range(1, fields):
            fill(lanes, at.FACTOR_EPOCH + (k - 1) * at.STRIDE, count, system[_HEADER + k])
        return
    for i in range(count):
        epoch = _HEADER + fields * search(system, _HEADER, fields, epochs, lanes[at.TIME + i])
        for k in range(1, fields):
            lanes[at.FACTOR_EPOCH + (k - 1) * at.STRIDE + i] = system[epoch + k]


@stage(reads=[at.PATH, at.REPLICATE, at.LABEL], writes=[at.FACTOR_UNIFORM, at.FACTOR_NORMAL])
def draw(lanes: Pointer, constants: Pointer, count: int) -> None:
    """The first uniform is the clock's, the next become a normal number for each factor, and the rest are spare."""
    vectorise()
    draws.fill_uniforms(lanes, constants, count, at.FACTOR_UNIFORM, index(constants, slots.PAIRS))
    for k in range(index(array_at(constants, slots.SYSTEM), _FACTORS)):
        draws.invert(lanes, count, at.FACTOR_UNIFORM + (k + 1) * at.STRIDE, at.FACTOR_NORMAL + k * at.STRIDE)


def simulate(module: Module, job: Job, block: Block) -> Outcome:
    pairs = (int(job.data.arrays[slots.SYSTEM][_UNIFORMS]) + 1) // 2
    step = Step((set_out, draw, "step"), pairs, quasi=True, unchecked=(at.FACTOR_NEW_STATE,))
    outcome = blocks.drive(Model(module, job.data), job, block, step)
    if isinstance(outcome, Outcome):
        return outcome
    raise Stopped(int(outcome.to_place), outcome.from_time, outcome.kind == driver.ENDLESS)
