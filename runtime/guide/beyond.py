"""What paths would find where they hardly ever go. No sample shows it, so it goes under the error bar."""

import functools
import math

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.guide.guide import Guide
from killedsde.runtime.guide.mesh import interest
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning.fan import NEAR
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
    if not len(ends):
        return np.zeros_like(guide.figure)
    horizon = plan.epochs.last[-1]
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time) / plan.depth
    weight = starts.weight(length) * guide.seen.norms[:, None]
    # Paths that are held in a well get a new try at its side each time that the drift could sweep across it.
    inward = plan.arrow * np.repeat([1, -1], is_open.sum(axis=1))
    pull = np.fmax.reduce(inward * guide.seen.drift[1, 2, ends], initial=0)
    deviation = np.ptp(plan.fan.at[-1, :2] * plan.fan.width[-1, :2]) / (2 * NEAR)
    chance = math.erfc(plan.depth / math.sqrt(2)) * (1 + np.nan_to_num(pull * horizon / deviation))
    if plan.model.facts.adjoint:
        return np.asarray(chance * _payments_outside(plan) / starts.measure * weight)

    # Two cautious figures for what the solution is worth out there. A payoff that grows fast, or a negative discount,
    # draws the paths that matter outward. The first allows for the worst of that, and the second follows them.
    at_ends = (guide.seen.size if grid.solved else guide.seen.mass)[ends].max()
    by_fan = np.exp(np.log(chance * at_ends) + interest(plan).rate * horizon) * weight
    if plan.depth == DEPTHS[-1] and interest(plan).rate * horizon > 1:
        by_fan = np.inf * weight  # the chance has underflowed, and the growth may outdo it
    by_presence: np.ndarray | float = np.inf
    if grid.solved:
        by_presence = _presence_at(guide, ends) * plan.depth**plan.model.facts.order * guide.scale
    return np.asarray(chance * _payments_outside(plan) * weight + np.nan_to_num(np.fmin(by_fan, by_presence)))


def _presence_at(guide: Guide, ends: np.ndarray) -> float:
    """About the chance that a path of the conditioned process comes to one of these end patches, for any one start."""
    grid, seen = guide.grid, guide.seen
    half, length = grid.half[grid.cell[ends]], grid.length[grid.slab[ends]]
    renewals = 1 + length * (abs(seen.second[1, 2, ends]) / half + abs(seen.first[1, 2, ends])) / half
    return float(min(guide.worth.presence[ends] @ renewals * guide.figure.shape[1], 1))


def unmet(guide: Guide, starts: Starts, paths: np.ndarray) -> np.ndarray:
    """By point: the largest part of a payoff that so many plain paths need not have met."""
    grid = guide.grid
    if grid.model.facts.adjoint or grid.model.facts.banks > 1:
        return np.zeros(len(paths))
    final, (counts, which) = slice(grid.firsts[-1], None), np.unique(paths, return_inverse=True)
    missed = (guide.seen.mass[final] * np.minimum(guide.worth.presence[final], 1 / counts[:, None])).max(axis=1)[which]
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time)
    return np.asarray(missed * starts.weight(length))
