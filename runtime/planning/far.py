"""Barriers that are out of the paths' reach.

The coordinate w is measured from a barrier, so one that is very far would take all the digits. If paths can never
reach it, it is left out. If that holds only at some times, a stand-in just beyond their reach takes its place then.
"""

import math

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.module import Model

#: A barrier within so many standard deviations of the starts costs few digits, and stays where it is.
NEAR_ENOUGH = 300.0
#: The same if there are shifts, which may cover any distance at once.
NEAR_WITH_SHIFTS = 1e6
#: And one that is this far stands for infinity.
NO_BARRIER = 1e149
_UNREACHED = 1000.0  # a place whose least action is this has a chance of about exp(−this), which underflows
_RATIO = 1.1  # between the distances that are tried
_RUNGS = 128  # how many of them are tried at once
_ENERGIES = 2.0 ** np.arange(-4, 60)  # times the horizon
_MOST_TIMES = 2048
_FURTHEST = 1e140


@np.errstate(all="ignore")
def out_of_reach(model: Model, times: np.ndarray, start: float, limit: float, horizon: float) -> float:
    """The nearest x, on the way from the start to the limit, that no path reaches; or else the limit.

    For every energy E, a path that gets to x in the time T has an action of at least ∫ p dx − E·T, where p solves
    b·p + σ²p²/2 = E. Both b and σ are taken at their largest over time.
    """
    times = times[:: math.ceil(len(times) / _MOST_TIMES)]
    outward = math.copysign(1, limit - start)
    first_step = 0.1 * abs(model.inspect(times, start, at.SIGMA)).max() * math.sqrt(horizon)
    ladder = _ladder(start, limit, first_step)
    actions = -_ENERGIES.copy()
    for first in range(0, len(ladder) - 1, _RUNGS):
        x = ladder[first : first + _RUNGS + 1]
        seen = model.inspect(times.repeat(len(x)), np.tile(x, len(times)), at.B_FORMULA, at.SIGMA)
        b, sigma = seen.reshape(2, len(times), len(x))
        steps = abs(np.diff(x))
        variance = np.maximum(sigma[:, 1:] ** 2, sigma[:, :-1] ** 2).max(axis=0)
        ito = np.diff(sigma**2) / steps / 4
        push = (np.maximum(outward * b[:, 1:], outward * b[:, :-1]) - ito).max(axis=0)
        energy = _ENERGIES[:, None] / horizon
        root = np.sqrt(push**2 + 2 * energy * variance)
        momentum = np.where(push > 0, 2 * energy / (root + push), (root - push) / variance)
        running = actions[:, None] + np.cumsum(momentum * steps, axis=1)
        # No path passes a place where the model has a fault: the checks refuse it if any comes near.
        ended = ~(running.max(axis=0) < _UNREACHED)
        if ended.any():
            k = int(ended.argmax())
            return float(x[k + 1] if np.isfinite(running[:, k]).all() else x[k])
        actions = running[:, -1]
    return limit


def _ladder(start: float, limit: float, first_step: float) -> np.ndarray:
    """Places whose distance from the start grows by a fixed ratio, and past half way shrinks so from the limit."""
    half = min(abs(limit - start) / 2, _FURTHEST)
    outward = math.copysign(1, limit - start)
    first_step = min(first_step, half / 2) if first_step > 0 else 1e-9 * half
    leaving = start + outward * first_step * _RATIO ** np.arange(math.log(half / first_step, _RATIO))
    closest = max(1e-12 * abs(limit), 1e-270 * half)
    arriving = limit - outward * half * _RATIO ** -np.arange(math.log(half / closest, _RATIO))
    return np.concatenate([[start], leaving, arriving])
