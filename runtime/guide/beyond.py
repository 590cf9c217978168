"""What paths would find where they hardly ever go. No sample shows it, so it goes under the error bar."""

import functools
import math

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.guide.guide import Guide
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning.plan import DEPTHS, Plan
from killedsde.runtime.planning.starts import Starts

_FAR = 1e4  # the payoff's breaks are looked for out to so many times the mesh's extent


@functools.lru_cache(maxsize=1)  # a plan has several guides in turn
@np.errstate(all="ignore")
def _payments_outside(plan: Plan) -> float:
    """The size of payments that start beyond the mesh: the rebate of a barrier, or a payoff past a break."""
    facts, question, low, high = plan.model.facts, plan.question, plan.box.low[-1:], plan.box.high[-1:]
    if facts.adjoint:
        return 1 / math.sqrt(question.end)
    end, room = np.array([question.end]), high - low
    lower, upper = plan.model.inspect(end, question.x0[0], at.LOWER_LEVEL, at.UPPER_LEVEL)
    sizes = [
        plan.model.inspect(np.linspace(0, question.end, 5), level, at.REBATE)
        for level in (lower, upper)
        if abs(level[0]) < np.inf
    ]
    try:
        x = question.formulas.places(
            ["f", "running"], end, np.maximum(lower, low - _FAR * room), np.minimum(upper, high + _FAR * room)
        ).x
    except InputError:  # endlessly many, so the mesh has seen their like
        x = np.empty(0)
    if len(x := x[(x < low) | (x > high)]):
        sizes.append(
            plan.model.inspect(
                end, np.ravel(x + room * np.array([[-0.1], [-1e-9], [1e-9], [0.1]])), at.PAYOFF, at.RUNNING
            )
        )
    return max((float(np.nan_to_num(abs(size), posinf=0).max()) for size in sizes), default=0.0)


@np.errstate(all="ignore")
def unreached(guide: Guide, starts: Starts) -> np.ndarray:
    """By [bank, point]: about the most that lies beyond the mesh's open ends."""
    grid, plan = guide.grid, guide.grid.plan
    is_open = ~grid.closed[:, grid.epoch]
    ends = np.concatenate([grid.firsts[is_open[0]], grid.lasts[is_open[1]]])
    if not len(ends) or plan.depth == DEPTHS[-1]:
        return np.zeros_like(guide.figure)
    at_ends, outside = (guide.seen.size if grid.solved else guide.seen.mass)[ends], _payments_outside(plan)
    size = outside / starts.measure if plan.model.facts.adjoint else max(outside, at_ends.max())
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time) / plan.depth
    return np.asarray(math.erfc(plan.depth / math.sqrt(2)) * size * starts.weight(length) * guide.seen.norms[:, None])


def unmet(guide: Guide, starts: Starts, paths: np.ndarray) -> np.ndarray:
    """By point: the largest part of a payoff that so many plain paths need not have met."""
    grid = guide.grid
    if grid.model.facts.adjoint or grid.model.facts.banks > 1:
        return np.zeros(len(paths))
    final, (counts, which) = slice(grid.firsts[-1], None), np.unique(paths, return_inverse=True)
    missed = (guide.seen.mass[final] * np.minimum(guide.worth.presence[final], 1 / counts[:, None])).max(axis=1)[which]
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time)
    return np.asarray(missed * starts.weight(length))
