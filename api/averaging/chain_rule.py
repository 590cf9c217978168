"""A density's derivative in a parameter that x0's formula holds.

Each x0 of a density needs a guide of its own, so a slope read off a polynomial in x0 would cost five or more. But the
forward guide can carry the derivative in x0 as it does that in a parameter, and the chain rule does the rest.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from killedsde.averaging.axes import Axis
from killedsde.averaging.inputs import Inputs
from killedsde.averaging.rows import START
from killedsde.averaging.solves import Solver
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.run import Estimates

Estimate = Callable[[Solver, Inputs, Goal], Estimates]
_TIGHTEST = 1e-3  # of the tolerance: what the two parts are asked for, at most, where they cancel


def moving_start(solver: Solver, given: Inputs) -> Axis | None:
    """x0's axis, if the chain rule can take its place."""
    axes = {axis.name: axis for axis in given.axes}
    start = axes.get(START)
    if start is None or start.is_random or not start.moves or start.needs & axes.keys():
        return None
    return start if solver.request.kind.adjoint else None


def through_start(estimate: Estimate, solver: Solver, given: Inputs, start: Axis, goal: Goal) -> Estimates:
    """`estimate` gives the derivatives with x0 held, and that in x0."""
    wanted = solver.request.wanted
    others = {name for axis in given.axes if axis is not start for name in axis.needs}
    held = [name for name in wanted if name in others or name in solver.request.names]
    varied = (*held, START)
    axes = [dataclasses.replace(axis, varied=() if axis is start else varied) for axis in given.axes]
    wider = dataclasses.replace(solver, modules=solver.modules.kin(wrt=varied))
    rates = np.zeros((given.rows.size, len(wanted)))
    for channel, (rate,) in start.rates(given.rows).items():
        rates[:, channel - 1] = rate

    def summed(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        found = factors * values[:, -1:]
        for output, name in enumerate(wanted):
            if name in held:
                found[:, output] += values[:, held.index(name)]
        return np.asarray(found)

    def attempt(share: float) -> Estimates:
        """The parts have the same paths, so their errors add outright."""
        tighter = goal._replace(rtol=goal.rtol and share * goal.rtol, tol=goal.tol and share * goal.tol)
        parts = estimate(wider, given._replace(axes=axes), tighter)
        return Estimates(summed(parts.mean, rates), summed(parts.stderr, abs(rates)), summed(parts.guide, rates))

    found = attempt(1.0)
    if goal.paths is not None or goal.is_default or solver.run.interrupted:
        return found
    with np.errstate(all="ignore"):
        excess = np.nanmax(found.stderr / goal.errors(found.mean, np.array(goal.tol or 0.0)), initial=0)
    return attempt(max(0.3 / excess, _TIGHTEST)) if excess > 1 else found
