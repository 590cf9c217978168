"""A rough, deterministic picture of where paths go: curves that follow quantiles of the process.

It says where to check the model, how large a table to build, and how stiff the drift is. No estimate
depends on it for its mean, only for its cost.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.jit import entry, run_stages
from killedsde.runtime.native.module import Model
from killedsde.runtime.native.primitives import pointer

DEVIATIONS = np.array([-6, -5, -4, -3, -2.2, -1.5, -0.9, -0.3, 0.3, 0.9, 1.5, 2.2, 3, 4, 5, 6])
CHANCES = np.diff(
    [
        0,
        *(math.erfc(-(a + b) / math.sqrt(8)) / 2 for a, b in zip(DEVIATIONS, DEVIATIONS[1:], strict=False)),
        1,
    ]
)
_CURVES = len(DEVIATIONS)
_GRID, _TIMED_GRID = (np.arange(1, 25) / 24) ** 2, (np.arange(1, 201) / 200) ** 1.5
_MOST_STEPS = 2000
_DRIFT, _SLOPE, _DIFFUSIVITY, _WIDTH, _X = (at.PROBED + k * at.STRIDE for k in range(5))


class Fan(NamedTuple):
    """Arrays by [time, curve]."""

    t: np.ndarray
    w: np.ndarray
    x: np.ndarray
    drift: np.ndarray
    slope: np.ndarray
    hit: np.ndarray  # 1 once the curve has met a barrier; it then goes on along it
    failed: int  # the curve that met a value that is not finite at the last time, or −1


@entry
def _trace(
    binding: tuple[int, int, int, int], start: float, floor: float, times: np.ndarray, out: np.ndarray
) -> tuple[int, int]:
    """Fill `out` by [step, field of Fan, curve], passing through each of the times."""
    lanes, t, passed = pointer(binding[1]), 0.0, 0
    spread, climbed = (
        out[-1, 0],
        out[-1, 1],
    )  # the variance that mean reversion has left; the work against the drift
    for i in range(_CURVES):
        lanes[at.AT + i], spread[i], climbed[i], out[0, 5, i] = start, 0.0, 0.0, 0.0
    for k in range(len(out) - 2):
        for i in range(_CURVES):
            lanes[at.AT_TIME + i] = t
        run_stages(binding, _CURVES)
        for i in range(_CURVES):
            if not floor <= lanes[at.AT + i] <= lanes[_WIDTH + i]:
                lanes[at.AT + i], out[k, 5, i] = max(floor, min(lanes[at.AT + i], lanes[_WIDTH + i])), 1.0
        run_stages(binding, _CURVES)
        stiffness, failed = 1e-300, -1
        for i in range(_CURVES):
            out[k, 0, i], out[k, 1, i], out[k, 2, i] = t, lanes[at.AT + i], lanes[_X + i]
            out[k, 3, i], out[k, 4, i], out[k + 1, 5, i] = lanes[_DRIFT + i], lanes[_SLOPE + i], out[k, 5, i]
            stiffness = max(stiffness, abs(lanes[_SLOPE + i]))
            total = lanes[_DRIFT + i] + lanes[_SLOPE + i] + lanes[_X + i] + lanes[_DIFFUSIVITY + i]
            failed = failed if math.isfinite(total) and lanes[_DIFFUSIVITY + i] > 0.0 else i
        passed += t >= times[passed]
        if failed >= 0 or passed == len(times):
            return k + 1, failed
        after = min(times[passed], t + max(0.5 / stiffness, times[-1] / _MOST_STEPS))
        dt, t = after - t, after
        for i in range(_CURVES):
            drift, diffusivity = lanes[_DRIFT + i], lanes[_DIFFUSIVITY + i]
            damping = 1.0 + max(-lanes[_SLOPE + i], 0.0) * dt
            push = DEVIATIONS[i] * (math.sqrt(spread[i] + dt) - math.sqrt(spread[i])) * math.sqrt(diffusivity)
            move = (drift * dt + push) / damping
            # Climbing the drift's potential by V has a chance of about exp(−2V), which bounds how far a curve goes.
            work, left = -2.0 * drift * move / diffusivity, DEVIATIONS[i] ** 2 / 2 - climbed[i]
            if work > left:
                move, work = move * left / work, left
            if out[k, 5, i] == 0.0:
                climbed[i] = max(climbed[i] + work, 0.0)
            lanes[at.AT + i] += move
            spread[i] = (spread[i] + dt) / (2.0 * damping - 1.0)
    return len(out) - 2, -1


def trace(model: Model, start: float, stops: np.ndarray) -> Fan:
    """Up to the last of the stops, and through each."""
    facts = model.module.facts
    times = np.union1d(stops, stops[-1] * (_TIMED_GRID if facts.timed else _GRID))
    out = np.empty((len(times) + _MOST_STEPS + 4, 6, _CURVES))
    count, failed = _trace(model.binding("survey"), start, 0.0 if facts.barriers else -math.inf, times, out)
    t, w, x, drift, slope, hit = out[:count].swapaxes(0, 1)
    return Fan(t[:, 0], w, x, drift, slope, hit, failed)
