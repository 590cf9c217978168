"""A rough, deterministic picture of where paths go: curves that follow quantiles of the process.

It says where to check the model, how large a table to build, and how stiff the drift is. No estimate
depends on it for its mean, only for its cost.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime import layout as at
from killedsde.runtime.jit import entry, pointer, run_stages
from killedsde.runtime.module import Model

DEVIATIONS = np.array([-6, -5, -4, -3, -2.2, -1.5, -0.9, -0.3, 0.3, 0.9, 1.5, 2.2, 3, 4, 5, 6])
CHANCES = np.diff([0, *(math.erfc(-(a + b) / math.sqrt(8)) / 2 for a, b in zip(DEVIATIONS, DEVIATIONS[1:], strict=False)), 1])
_CURVES = len(DEVIATIONS)
_FEWEST_STEPS, _MOST_STEPS = 24, 2000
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
def _trace(binding: tuple[int, int, int, int], start: float, end: float, floor: float, out: np.ndarray) -> tuple[int, int]:
    lanes, t = pointer(binding[1]), 0.0
    spread = out[-1, 0]  # the variance that mean reversion has left
    for i in range(_CURVES):
        lanes[at.AT + i], spread[i], out[0, 5, i] = start, 0.0, 0.0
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
        if failed >= 0 or t >= end:
            return k + 1, failed
        even = (math.sqrt(t) + math.sqrt(end) / _FEWEST_STEPS) ** 2 - t
        dt = min(even, max(0.5 / stiffness, end / _MOST_STEPS))
        for i in range(_CURVES):
            damping = 1.0 + max(-lanes[_SLOPE + i], 0.0) * dt
            push = DEVIATIONS[i] * (math.sqrt(spread[i] + dt) - math.sqrt(spread[i]))
            lanes[at.AT + i] += (lanes[_DRIFT + i] * dt + push * math.sqrt(lanes[_DIFFUSIVITY + i])) / damping
            spread[i] = (spread[i] + dt) / (2.0 * damping - 1.0)
        t = min(t + dt * (1.0 + 1e-9), end)
    return len(out) - 2, -1


def trace(model: Model, start: float, end: float) -> Fan:
    out = np.empty((_FEWEST_STEPS + _MOST_STEPS + 4, 6, _CURVES))
    floor = 0.0 if model.module.facts.barriers else -math.inf
    count, failed = _trace(model.binding("survey"), start, end, floor, out)
    t, w, x, drift, slope, hit = out[:count].swapaxes(0, 1)
    return Fan(t[:, 0], w, x, drift, slope, hit, failed)
