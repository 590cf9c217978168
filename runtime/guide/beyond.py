"""What paths would find where they hardly ever go. No sample shows it, so it goes under the error bar."""

import functools
import math

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.growth import interest
from killedsde.runtime.guide.guide import Guide
from killedsde.runtime.guide.importance import presence_at_horizon
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning.corners import largest_event
from killedsde.runtime.planning.fan import NEAR
from killedsde.runtime.planning.plan import DEPTHS, Plan
from killedsde.runtime.planning.starts import Starts

_FAR = 1e4  # the payoff's breaks are looked for out to so many times the mesh's extent
_MOST_TRIES = 1e3  # that a path is taken to have at leaving the mesh, if nothing is known of the drift
_REBATE_TIMES = np.linspace(0, 1, 5)  # at which a rebate is read, as shares of the horizon
_AROUND_BREAK = np.array([[-0.1], [-1e-9], [1e-9], [0.1]])  # where the payoff is read there, in such extents


@np.errstate(all="ignore")
def unreached(guide: Guide, starts: Starts) -> np.ndarray:
    """By [bank, point]: about the most that lies beyond the mesh's open ends."""
    grid = guide.grid
    plan = grid.plan
    is_open = ~grid.closed[:, grid.epoch]
    end_patches = np.concatenate([grid.firsts[is_open[0]], grid.lasts[is_open[1]]])
    if not len(end_patches):
        return np.zeros_like(guide.figure)
    inward = np.repeat([1, -1], is_open.sum(axis=1))
    chance = _chance_of_leaving(guide, end_patches, inward)
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time) / plan.depth
    weight = starts.weight(length) * guide.seen.norms[:, None]
    if not plan.problem.has_payments:  # the mass that has left may come back as a density of about this size
        return np.asarray(chance * (1 / math.sqrt(plan.question.end)) / starts.measure * weight)

    # There are two cautious figures for the size of the solution out there. A payoff that grows fast, or a negative
    # discount, draws the paths that matter outward. The first allows for the worst of that, the second follows them.
    sizes = guide.seen.size if grid.solved else guide.seen.mass
    e_folds = interest(plan).rate * plan.epochs.last[-1]
    by_fan = np.exp(np.log(chance * sizes[end_patches].max()) + e_folds) * weight
    if plan.depth == DEPTHS[-1] and e_folds > 1:  # the chance has underflowed, and the growth may outdo it
        by_fan = np.inf * weight
    by_presence: np.ndarray | float = np.inf
    if grid.solved:
        by_presence = _presence_at(guide, end_patches) * plan.depth**plan.model.facts.order * guide.scale
    solution = np.fmax(np.fmin(by_fan, by_presence), 0).clip(max=1e308)
    return np.asarray(chance * _payments_outside(plan) * weight + solution)


def at_most(grid: Grid, starts: Starts) -> np.ndarray:
    """A far more cautious figure than `unreached`, which needs no survey."""
    plan = grid.plan
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time) / plan.depth
    chance = _MOST_TRIES * math.erfc(plan.depth / math.sqrt(2))
    sizes = abs(grid.values[:, :, 0, 0]).max(axis=0)[:, None]
    norms = sizes / (sizes[0] + 1e-300)
    if not plan.problem.has_payments:
        return np.asarray(chance / math.sqrt(plan.question.end) / starts.measure * starts.weight(length) * norms)
    growth = np.exp(interest(plan).rate * plan.epochs.last[-1])
    return np.asarray(chance * (sizes * growth + norms * _payments_outside(plan)) * starts.weight(length))


def _chance_of_leaving(guide: Guide, end_patches: np.ndarray, inward: np.ndarray) -> float:
    """Paths that are held in a well get a new try at its side each time that the drift could sweep across it."""
    plan = guide.grid.plan
    pull = np.fmax.reduce(plan.problem.time_sign * inward * guide.seen.coefficients.drift[end_patches], initial=0)
    deviation = np.ptp(plan.fan.at[-1, :2] * plan.fan.width[-1, :2]) / (2 * NEAR)
    tries = 1 + min(pull * plan.epochs.last[-1] / deviation, 1e300) if pull > 0 and deviation >= 0 else 1
    return float(math.erfc(plan.depth / math.sqrt(2)) * tries)


@functools.lru_cache(maxsize=1)  # a plan has several guides in turn
def _payments_outside(plan: Plan) -> float:
    """The size of payments that start beyond the mesh: the rebate of a barrier, or a payoff past a break."""
    question = plan.question
    end = np.array([question.end])
    low = plan.box.low[-1:]
    high = plan.box.high[-1:]
    extent = high - low
    lower, upper = plan.model.inspect(end, question.x0[0], at.LOWER_LEVEL, at.UPPER_LEVEL)
    payments = []
    for barrier in (lower, upper):
        if plan.model.facts.pays_between and math.isfinite(barrier[0]):
            payments.append(plan.model.inspect(question.end * _REBATE_TIMES, barrier, at.REBATE))

    lowest = np.maximum(lower, low - _FAR * extent)
    highest = np.minimum(upper, high + _FAR * extent)
    try:
        payments.append(np.array([largest_event(plan, _FAR)]))
        breaks = question.formulas.places(["f", "running"], end, lowest, highest).x
    except InputError:  # there are endlessly many, so the mesh has seen their like
        breaks = np.empty(0)
    breaks = breaks[(breaks < low) | (breaks > high)]
    if len(breaks):
        payments.append(plan.model.inspect(end, np.ravel(breaks + extent * _AROUND_BREAK), at.PAYOFF, at.RUNNING))
    return max((float(abs(paid).max(where=np.isfinite(paid), initial=0)) for paid in payments), default=0.0)


def _presence_at(guide: Guide, end_patches: np.ndarray) -> float:
    """About the chance that a path of the conditioned process comes to one of these patches, for any one start."""
    grid = guide.grid
    half = grid.half[grid.cell[end_patches]]
    length = grid.length[grid.slab[end_patches]]
    second = abs(guide.seen.coefficients.second[end_patches])
    first = abs(guide.seen.coefficients.first[end_patches])
    renewals = 1 + length * (second / half + first) / half  # how often the paths in a patch are replaced by others
    return float(min(guide.importance.presence[end_patches] @ renewals * guide.figure.shape[1], 1))


def unmet(guide: Guide, starts: Starts, paths: np.ndarray) -> np.ndarray:
    """By [bank, point]: the largest part of a payoff, or of a residual, that so many plain paths need not have met."""
    grid = guide.grid
    if not grid.plan.problem.has_payments:  # a carrier may be all but exact, with its residual where few paths go
        return np.asarray(np.minimum(guide.relative, min(guide.seen.mass.max(), 1) / paths) * guide.scale)
    if grid.model.facts.banks > 1:
        return np.zeros_like(guide.scale)
    at_horizon = slice(grid.firsts[-1], None)
    counts, count_of_point = np.unique(paths, return_inverse=True)
    chances = np.minimum(presence_at_horizon(grid, guide.importance), 1 / counts[:, None])
    missed = (guide.seen.mass[at_horizon] * chances).max(axis=1)
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time)
    return np.asarray(missed[count_of_point] * starts.weight(length))[None]
