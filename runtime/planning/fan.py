"""A rough, deterministic picture of how far paths go: curves that spread out by so many standard deviations.

It says where to check the model, and how large a table and a mesh to build. No estimate's mean depends on it.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.module import Model, run_list
from killedsde.runtime.native.primitives import array_at, keep_scalar, select
from killedsde.runtime.planning.epochs import Epochs, following_sigma

#: Out to here a model must be sound. Beyond it, a fault only ends the mesh.
NEAR = 6.0
_CURVES = 4  # the near ones, low and high, and then the deep ones
_GRID, _TIMED_GRID = (np.arange(1, 17) / 16) ** 2, (np.arange(1, 129) / 128) ** 1.5  # shares of the horizon
_MOST_STEPS, _MOST_GROWTH = 2000, 0.5  # a step has so many e-folds of a drift that repels, if that takes no more steps
_MOST_LEAD, _SPARE_NOISE = 2.0, 3.0  # a deep curve's lead over a Gaussian's, past which it moves by its noise alone
_HALVINGS = 12  # of a move that meets a fault, before the curve counts as stopped by it
_OVERTAKING = 1.3  # a deep curve outruns the drift, so that what enters a mesh at its end stays clear of the paths
_MARGIN = 0.03  # of the near curves' distance: a deep one gets this far past them, however steep the hill
_SPARE_WORK = 3.0  # a long horizon gives a path many tries at a hill
_POLE_SPEED = 4.5  # over √t: how fast the strongest pole that a kernel takes drives a path that starts on it
_INSIDE = 1e-9  # a formula may switch or fail exactly on a barrier, so a curve stays this far off
_MOST_SWING = 1.0  # e-folds that σ may rise and fall by in all, before the curves have to be followed in x
# Rows that the curves' own state is kept in.
_W, _SPREAD, _CLIMBED, _STOPPED, _MOVE, _WANTED, _PUSH, _X = (at.GAP_UNIFORM + k * at.STRIDE for k in range(8))
_SHOWN = at.AT, at.STATE, at.DRIFT, at.WIDTH, _STOPPED
_LOWEST, _HIGHEST, _DEPTH, _ARROW, _HORIZON, _IN_X = range(6)  # of INDICES


class Fan(NamedTuple):
    t: np.ndarray
    # By [time, curve]:
    at: np.ndarray
    x: np.ndarray
    drift: np.ndarray  # the chain's
    width: np.ndarray
    stopped: np.ndarray  # 1 once it has met a value that is not finite


@inlined
def _outward(i: int) -> int:
    return 2 * (i % 2) - 1


@inlined
def _push(lanes: Pointer, i: int, given: Pointer) -> float:
    """The model's drift outward. A pole counts only where it leads outward, and no more than it could have so far."""
    most = _POLE_SPEED / math.sqrt(abs(lanes[at.AT_TIME + i]) + 1e-300)
    pole = min(max(_outward(i) * lanes[at.POLE + i], 0.0), most * (lanes[at.AT_TIME + i] != 0.0))
    drift = given[_ARROW] * lanes[at.DRIFT + i] - select(given[_IN_X] > 0.0, lanes[at.FRAME_DRIFT + i], 0.0)
    return float(_outward(i) * drift + pole)


@internal
def _cross(lanes: Pointer, constants: Pointer, before: float, after: float) -> None:
    """x is continuous through a date, and the curves' spread is measured anew in the next σ."""
    keep_scalar()
    for time in (before, after):
        for i in range(_CURVES):
            lanes[at.AT_TIME + i], lanes[at.STATE + i], lanes[_MOVE + i] = time, lanes[_X + i], lanes[at.SIGMA + i]
        run_list(array_at(constants, slots.OTHER_STAGES), lanes, constants, _CURVES)
    for i in range(_CURVES):
        ratio = lanes[_MOVE + i] / lanes[at.SIGMA + i]
        lanes[_SPREAD + i] *= ratio * ratio
        lanes[_CLIMBED + i] *= min(ratio * ratio, 1.0)


@internal
def _propose(lanes: Pointer, dt: float, depth: float) -> None:
    """Each curve moves by its noise, and by the drift if that leads outward."""
    keep_scalar()
    for i in range(_CURVES):
        spread, wanted = lanes[_SPREAD + i], 0.0
        if dt == 0.0:
            lanes[_W + i], lanes[_PUSH + i] = lanes[at.AT + i] * lanes[at.WIDTH], 0.0
        else:
            noise = (math.sqrt(spread + dt) - math.sqrt(spread)) * math.sqrt(abs(lanes[at.DIFFUSIVITY + i]))
            wanted = select(i < 2, NEAR, depth) * noise
            wanted += max(lanes[_PUSH + i], 0.0) * dt * select(i < 2, 1.0, _OVERTAKING)
            room = _MOST_LEAD * depth / NEAR * abs(lanes[_W + 1] - lanes[_W]) - abs(lanes[_W + i] - lanes[_W + i % 2])
            wanted = select(i < 2 or spread == 0.0, wanted, min(wanted, max(room, 0.0) + _SPARE_NOISE * depth * noise))
        lanes[_WANTED + i] = wanted
        lanes[_MOVE + i] = select(lanes[_STOPPED + i] > 0.0 or not wanted >= 0.0, 0.0, wanted)


@internal
def _try(lanes: Pointer, constants: Pointer, attempt: int) -> bool:
    """Halve each move that meets a fault or climbs too far, and say whether none did.

    Climbing the drift's potential by V has a chance of about exp(−2V).
    """
    keep_scalar()
    given, barriers, width = array_at(constants, slots.INDICES), constants[slots.BARRIERS], lanes[at.WIDTH]
    hair, settled = _INSIDE * min(math.sqrt(given[_HORIZON]), select(barriers > 1, width, math.inf)), True
    bottom, top = max(hair, constants[slots.CLAMP_LOW]), width - max(hair, constants[slots.CLAMP_HIGH])
    for i in range(_CURVES):
        w = lanes[_W + i] + _outward(i) * lanes[_MOVE + i]
        lanes[at.AT + i] = select(barriers > 0 and w < bottom, bottom, select(barriers > 1 and w > top, top, w)) / width
    run_list(array_at(constants, slots.STAGES), lanes, constants, _CURVES)
    for i in range(_CURVES):
        push, deviations = _push(lanes, i, given), select(i < 2, NEAR, given[_DEPTH])
        move, diffusivity = lanes[_MOVE + i], lanes[at.DIFFUSIVITY + i]
        sound = abs(push + lanes[at.DRIFT_W + i] + lanes[at.STATE + i]) < math.inf and diffusivity > 0.0
        climbed = lanes[_CLIMBED + i] - (push + lanes[_PUSH + i]) * move / diffusivity
        close = i >= 2 and abs(lanes[_W + i] - lanes[_W + i % 2]) + move < _MARGIN * abs(lanes[_W + 1] - lanes[_W])
        if not (sound and (climbed <= 0.5 * deviations * deviations + _SPARE_WORK or close)):
            settled = settled and move == 0.0
            lanes[_STOPPED + i] = select(not sound and (attempt >= _HALVINGS or move == 0.0), 1.0, lanes[_STOPPED + i])
            lanes[_MOVE + i] *= select(attempt < _HALVINGS, 0.5, 0.0)
    return settled


@internal
def _accept(lanes: Pointer, dt: float, given: Pointer) -> float:
    """Make the moves. Returns the fastest rate at which a drift that carries a curve grows."""
    keep_scalar()
    growth = 0.0
    for i in range(_CURVES):
        push, w = _push(lanes, i, given), lanes[at.AT + i] * lanes[at.WIDTH]
        work = -(push + lanes[_PUSH + i]) * abs(w - lanes[_W + i]) / lanes[at.DIFFUSIVITY + i]
        barred = abs(w - lanes[_W + i] - _outward(i) * lanes[_MOVE + i]) > 1e-12 * abs(w)
        spread = lanes[_SPREAD + i] + dt * lanes[_MOVE + i] / (lanes[_WANTED + i] + 1e-300)
        lanes[_SPREAD + i] = select(barred, 0.0, spread)
        lanes[_CLIMBED + i] = select(barred, 0.0, max(lanes[_CLIMBED + i] + work, 0.0))
        lanes[_W + i], lanes[_PUSH + i], lanes[_X + i] = w, push, lanes[at.STATE + i]
        if push > 0.0 and not barred and lanes[_STOPPED + i] == 0.0:
            growth = max(growth, given[_ARROW] * lanes[at.DRIFT_W + i])
    return growth


@stage
def _trace(lanes: Pointer, constants: Pointer, count: int) -> None:
    """INPUTS has the times, and for each whether an epoch starts. A curve never moves inward."""
    keep_scalar()
    times, given = array_at(constants, slots.INPUTS), array_at(constants, slots.INDICES)
    k, t, growth, arrow, out = 0, times[0], 0.0, given[_ARROW], array_at(constants, slots.OUTPUTS)
    for i in range(_CURVES):
        lanes[_X + i] = given[_HIGHEST if i % 2 else _LOWEST]
        lanes[_SPREAD + i] = lanes[_CLIMBED + i] = lanes[_STOPPED + i] = 0.0
    while k < count:
        dt = min(times[k] - t, max(_MOST_GROWTH / (growth + 1e-300), given[_HORIZON] / _MOST_STEPS))
        if times[count + k] > 0.0:
            _cross(lanes, constants, arrow * t, arrow * times[k])
            t, dt = times[k], 0.0
        before = t
        t = select(dt < times[k] - t, t + dt, times[k])
        if given[_IN_X] > 0.0:
            _cross(lanes, constants, arrow * before, arrow * t)
        for i in range(_CURVES):
            lanes[at.AT_TIME + i] = arrow * t
        run_list(array_at(constants, slots.STAGES), lanes, constants, _CURVES)
        if given[_IN_X] > 0.0:
            for i in range(_CURVES):
                lanes[_W + i] = lanes[at.AT + i] * lanes[at.WIDTH]
        _propose(lanes, dt, given[_DEPTH])
        for attempt in range(_HALVINGS + 2):
            if _try(lanes, constants, attempt):
                break
        growth = _accept(lanes, dt, given)
        for field, row in enumerate(_SHOWN):
            for i in range(_CURVES):
                out[(field * count + k) * _CURVES + i] = lanes[row + i]
        k += t == times[k]


def trace(model: Model, epochs: Epochs, marks: np.ndarray, lowest: float, highest: float, depth: float) -> Fan:
    """From the values of x that are lowest and highest in w, through every epoch and every mark."""
    first, end = epochs.first[0], epochs.last[-1]
    inner = np.concatenate([marks, first + (end - first) * (_TIMED_GRID if model.facts.timed else _GRID)])
    inner = inner[inner < epochs.last[epochs.first.searchsorted(inner, "right") - 1]]
    times = np.unique(np.concatenate([epochs.first, epochs.last, inner]))
    # A σ that falls stretches w, and one that rises shrinks it. Curves that never move inward in w would take every
    # stretch and no shrinking, and so run away. Under such a σ it is in x that they never move inward.
    resolved, swing = following_sigma(model, epochs, times, lowest)
    in_x = model.facts.guided and swing > _MOST_SWING
    if in_x:
        times = resolved
    epoch = epochs.first.searchsorted(times, "right") - 1
    out = np.empty((len(_SHOWN), len(times), _CURVES))
    arrays = {
        slots.INPUTS: np.array([times, times == epochs.first[epoch]], float),
        slots.INDICES: np.array([lowest, highest, depth, model.facts.arrow, end, in_x]),
        slots.OUTPUTS: out,
    }
    model.call(_trace, len(times), {slots.STAGES: ("frame", "coefficients"), slots.OTHER_STAGES: ("start",), **arrays})
    return Fan(times, *out)
