"""Two walks for one curve of densities, so that no time on it comes just after a forced step.

A short last step makes a density noisy, and a cap on steps gives every path one at some time. So the caps
become stops on a grid of half their length. One walk stops at its even points and one at its odd points, and
each time is observed by the walk that stopped longer ago.
"""

import dataclasses

import numpy as np

from killedsde.runtime.native.facts import Facts
from killedsde.runtime.planning.plan import Plan

_MOST_FORCED = 32
_MARGIN = 1 + 1e-9  # a time that rounding could put just past a stop belongs to the other walk


def walks(facts: Facts, plan: Plan, jumps: float) -> list[tuple[np.ndarray, Plan]]:
    """Each walk's targets and its plan, for paths with about so many jumps.

    Empty if the plan is best as it is: a second walk pays only where forced steps are few beside the times,
    but not beside the jumps.
    """
    times, forced = plan.targets[:, 0], plan.forced_steps - 1
    suits = len(plan.caps) and not facts.last_drawn and jumps < 2 * forced < 2 * _MOST_FORCED
    if not suits or len(np.unique(times)) < 4 * forced + 4:
        return []
    grid = [0.0, _reach(plan.caps, 0.0) / 2]
    while grid[-1] < plan.end * _MARGIN:
        grid.append(min(_reach(plan.caps, grid[-2]), (grid[-1] + _reach(plan.caps, grid[-1])) / 2))
    parity, found = np.maximum(np.searchsorted(grid, times * _MARGIN) - 2, 0) % 2, []
    for odd in np.unique(parity):
        own, stops = np.flatnonzero(parity == odd), np.union1d(plan.stops, grid[2 - odd :: 2])[::-1].copy()
        found.append((own, dataclasses.replace(plan, targets=plan.targets[own], caps=np.empty((0, 2)), stops=stops)))
    return found


def _reach(caps: np.ndarray, time: float) -> float:
    """The latest end that the caps allow to every step which starts at this time or later."""
    since, longest = caps[np.searchsorted(caps[:, 0], time, "right") - 1 :].T
    return float((np.maximum(since, time) + longest).min())
