"""A rough, deterministic picture of how far paths go: curves that spread out by so many standard deviations.

It says where to check the model, and how large a table and a mesh to build. No estimate's mean depends on it.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.module import Model, run_list
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select
from killedsde.runtime.planning.epochs import Epochs

#: Out to here a model must be sound. Beyond it, a fault only ends the mesh.
NEAR = 6.0
_CURVES = 4  # the near ones, low and high, and then the deep ones
_GRID, _TIMED_GRID = (np.arange(1, 17) / 16) ** 2, (np.arange(1, 129) / 128) ** 1.5
_MOST_STEPS = 2000
_HALVINGS = 12  # of a move that meets a fault, before the curve counts as stopped by it
_OVERTAKING = 1.3  # a deep curve outruns the drift, so that what enters a mesh at its end stays clear of the paths
_MARGIN = 0.03  # of the near curves' distance: a deep one gets this far past them, however steep the hill
_SPARE_WORK = 3.0  # a long horizon gives a path many tries at a hill
_INSIDE = 1e-9  # a formula may switch or fail exactly on a barrier, so a curve stays this far off
# Rows that the curves' own state is kept in.
_W, _SPREAD, _CLIMBED, _STOPPED, _MOVE, _WANTED, _PUSH, _X = (at.GAP_UNIFORM + k * at.STRIDE for k in range(8))
_SHOWN = at.AT, at.STATE, at.DRIFT, at.CENTRE_T, at.WIDTH, at.DIFFUSIVITY, _STOPPED


class Fan(NamedTuple):
    t: np.ndarray
    epoch: np.ndarray
    # By [time, curve]:
    at: np.ndarray
    x: np.ndarray
    drift: np.ndarray  # the chain's
    centre_rate: np.ndarray
    width: np.ndarray
    diffusivity: np.ndarray
    stopped: np.ndarray  # 1 once it has met a value that is not finite


@stage
def _trace(lanes: Pointer, constants: Pointer, count: int) -> None:
    """INPUTS has the times, and for each whether an epoch starts. INDICES has the two starts and the depth.

    A curve never moves inward. Climbing the drift's potential by V has a chance of about exp(−2V), which
    bounds how far it goes against the drift.
    """
    keep_scalar()
    times = array_at(constants, slots.INPUTS)
    given = array_at(constants, slots.INDICES)
    out = array_at(constants, slots.OUTPUTS)
    look = array_at(constants, slots.STAGES)
    remap = array_at(constants, slots.OTHER_STAGES)
    barriers = index(constants, slots.BARRIERS)
    t, arrow, depth = times[0], given[3], given[2]
    for i in range(_CURVES):
        lanes[_X + i], lanes[_SPREAD + i], lanes[_CLIMBED + i], lanes[_STOPPED + i] = given[i % 2], 0.0, 0.0, 0.0
    k, growth = 0, 0.0
    while k < count:
        dt = min(times[k] - t, max(0.5 / (growth + 1e-300), times[count - 1] / _MOST_STEPS))
        if times[count + k] > 0.0:  # x is continuous through a date
            for time in (t, times[k]):
                for i in range(_CURVES):
                    lanes[at.AT_TIME + i], lanes[at.STATE + i], lanes[_MOVE + i] = (
                        arrow * time,
                        lanes[_X + i],
                        lanes[at.SIGMA + i],
                    )
                run_list(remap, lanes, constants, _CURVES)
            for i in range(_CURVES):
                ratio = lanes[_MOVE + i] / lanes[at.SIGMA + i]
                lanes[_SPREAD + i] *= ratio * ratio
                lanes[_CLIMBED + i] *= min(ratio * ratio, 1.0)
            t, dt = times[k], 0.0
        t = select(dt < times[k] - t, t + dt, times[k])
        for i in range(_CURVES):
            lanes[at.AT_TIME + i] = arrow * t
        run_list(look, lanes, constants, _CURVES)
        width = lanes[at.WIDTH]
        for i in range(_CURVES):
            if dt == 0.0:
                lanes[_W + i], lanes[_PUSH + i], lanes[_WANTED + i] = lanes[at.AT + i] * width, 0.0, 0.0
            else:
                spread = lanes[_SPREAD + i]
                noise = (math.sqrt(spread + dt) - math.sqrt(spread)) * math.sqrt(abs(lanes[at.DIFFUSIVITY + i]))
                wanted = select(i < 2, NEAR, depth) * noise + max(lanes[_PUSH + i], 0.0) * dt * select(
                    i < 2, 1.0, _OVERTAKING
                )
                room = 2.0 * depth / NEAR * abs(lanes[_W + 1] - lanes[_W]) - abs(lanes[_W + i] - lanes[_W + i % 2])
                lanes[_WANTED + i] = select(
                    i < 2 or spread == 0.0, wanted, min(wanted, max(room, 0.0) + 3.0 * depth * noise)
                )
            lanes[_MOVE + i] = select(
                lanes[_STOPPED + i] > 0.0 or not lanes[_WANTED + i] >= 0.0, 0.0, lanes[_WANTED + i]
            )
        for attempt in range(_HALVINGS + 2):
            for i in range(_CURVES):
                w = lanes[_W + i] + (2 * (i % 2) - 1) * lanes[_MOVE + i]
                hair = _INSIDE * min(math.sqrt(times[count - 1]), select(barriers > 1, width, math.inf))
                bottom, top = max(hair, constants[slots.CLAMP_LOW]), width - max(hair, constants[slots.CLAMP_HIGH])
                w = select(barriers > 0 and w < bottom, bottom, select(barriers > 1 and w > top, top, w))
                lanes[at.AT + i] = w / width
            run_list(look, lanes, constants, _CURVES)
            settled = True
            for i in range(_CURVES):
                push, deviations = (2 * (i % 2) - 1) * arrow * lanes[at.DRIFT + i], select(i < 2, NEAR, depth)
                work = -(push + lanes[_PUSH + i]) * lanes[_MOVE + i] / lanes[at.DIFFUSIVITY + i]
                sound = (
                    abs(push + lanes[at.DRIFT_W + i] + lanes[at.STATE + i]) < math.inf
                    and lanes[at.DIFFUSIVITY + i] > 0.0
                )
                within = lanes[_CLIMBED + i] + work <= 0.5 * deviations * deviations + _SPARE_WORK
                lead = abs(lanes[_W + i] - lanes[_W + i % 2]) + lanes[_MOVE + i]
                if not (sound and (within or (i >= 2 and lead < _MARGIN * abs(lanes[_W + 1] - lanes[_W])))):
                    settled = settled and lanes[_MOVE + i] == 0.0
                    lanes[_STOPPED + i] = select(
                        not sound and (attempt >= _HALVINGS or lanes[_MOVE + i] == 0.0), 1.0, lanes[_STOPPED + i]
                    )
                    lanes[_MOVE + i] *= select(attempt < _HALVINGS, 0.5, 0.0)
            if settled:
                break
        growth = 0.0
        for i in range(_CURVES):
            push, w = (2 * (i % 2) - 1) * arrow * lanes[at.DRIFT + i], lanes[at.AT + i] * width
            work = -(push + lanes[_PUSH + i]) * abs(w - lanes[_W + i]) / lanes[at.DIFFUSIVITY + i]
            barred = abs(w - lanes[_W + i] - (2 * (i % 2) - 1) * lanes[_MOVE + i]) > 1e-12 * abs(w)
            lanes[_SPREAD + i] = select(
                barred, 0.0, lanes[_SPREAD + i] + dt * lanes[_MOVE + i] / (lanes[_WANTED + i] + 1e-300)
            )
            lanes[_CLIMBED + i] = select(barred, 0.0, max(lanes[_CLIMBED + i] + work, 0.0))
            lanes[_W + i], lanes[_PUSH + i], lanes[_X + i] = w, push, lanes[at.STATE + i]
            growth = max(
                growth,
                select(push > 0.0 and not barred and lanes[_STOPPED + i] == 0.0, arrow * lanes[at.DRIFT_W + i], 0.0),
            )
            for field, row in enumerate(_SHOWN):
                out[(field * count + k) * _CURVES + i] = lanes[row + i]
        k += t == times[k]


def trace(model: Model, epochs: Epochs, marks: np.ndarray, lowest: float, highest: float, depth: float) -> Fan:
    """From the values of x that are lowest and highest in w, through every epoch and every mark."""
    first, end = epochs.first[0], epochs.last[-1]
    inner = np.concatenate([marks, first + (end - first) * (_TIMED_GRID if model.facts.timed else _GRID)])
    inner = inner[inner < epochs.last[epochs.first.searchsorted(inner, "right") - 1]]
    times = np.unique(np.concatenate([epochs.first, epochs.last, inner]))
    epoch = epochs.first.searchsorted(times, "right") - 1
    out = np.empty((len(_SHOWN), len(times), _CURVES))
    arrays = {
        slots.INPUTS: np.array([times, times == epochs.first[epoch]], float),
        slots.INDICES: np.array([lowest, highest, depth, -1.0 if model.facts.adjoint else 1.0]),
        slots.OUTPUTS: out,
    }
    model.call(_trace, len(times), {slots.STAGES: ("frame", "coefficients"), slots.OTHER_STAGES: ("start",), **arrays})
    return Fan(times, epoch, *out)
