"""Which savings suit a plan's targets. None of them changes what an estimate's mean is."""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import Facts
from killedsde.runtime.planning.plan import Plan

_KNOTS = 24  # about so many to a curve, and a few more where it starts
_SMALLEST = 128  # a replicate of fewer paths would gain less time than it lost accuracy


class Viewing(NamedTuple):
    ahead: bool  # whether lanes step ahead and leave a trail
    knots: np.ndarray  # for each target, were it a knot: the next, and the time since which a step is recent
    jitter: bool  # whether capped steps vary in length, so that no time always comes just after one
    pool_size: int  # 0 if each path takes its own last step even before it has moved


def choose(facts: Facts, plan: Plan, steps: float, size: int, points: int) -> Viewing:
    """For paths of about so many steps, in replicates of this size, on a curve of so many points in all."""
    times = plan.targets[:, 0]
    distinct = 1 + np.count_nonzero(times[1:] > times[:-1])
    ahead = bool(distinct > 2 * steps + 5)  # else enough lanes step from one time to the next
    sampled = ahead and facts.refined and size >= _SMALLEST
    one_curve = sampled and distinct == len(times) and not np.ptp(plan.targets[:, 2])
    knots = _knots(facts, plan, points // _KNOTS if one_curve else 1) if ahead else np.empty((0, 2))
    jitter = bool(times[0] < plan.end) and (facts.backward or not facts.last_drawn)  # a value minds no short step
    if not facts.last_drawn:
        return Viewing(ahead, knots, jitter, 1)
    # The pool's grid reaches further than paths do, where a payoff that varies may not be defined.
    lanes = at.VECTOR * math.ceil((32 + 3 * math.sqrt(size)) / at.VECTOR)
    return Viewing(ahead, knots, jitter, min(lanes, at.LANES) if sampled and facts.flat else 0)


def _knots(facts: Facts, plan: Plan, spacing: int) -> np.ndarray:
    times, numbers = plan.targets[:, 0], np.arange(len(plan.targets))
    doubled = np.searchsorted(times, 2.000001 * times) - 1  # a curve bends most where it starts
    stops = np.r_[plan.stops[::-1], np.inf]  # no path is smooth across one
    unbroken = np.searchsorted(times, stops[np.searchsorted(stops, times)], "right") - 1
    following = np.minimum(np.maximum(np.min([doubled, unbroken, numbers + spacing], axis=0), numbers + 1), numbers[-1])
    # A last step is smooth over this width once its noise has spread further than the drift moves it. One to a
    # given point starts as a spike, so it needs the width itself too. So does any near the start of a curve,
    # where paths that have moved are too few to sample.
    width = times[following] - times
    recent = (plan.speed * width) ** 2 + width * (2 * width / times if facts.last_drawn else 1)
    return np.column_stack([following, times - recent])
