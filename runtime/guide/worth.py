"""Where paths go, and what residual they can expect to meet: rough answers, for steering and for refining.

Both come from a small, positive finite-volume scheme on the patches. It follows the process conditioned by the guide,
so its errors are relative, and a rare event is as well served as a likely one.
"""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.survey import Survey
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.facts import ABSORBS, KILL, STAYS
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.primitives import array_at, index, keep_scalar, select
from killedsde.runtime.planning.fan import NEAR

_SUBSTEPS = 3  # implicit steps to a slab
_FLOOR = 0.25  # the share of payments that are spread over the slabs whatever their masses
_LEAST_FLOOR = 1e-3  # and the least part of that share which is left to the slabs after a late start
_LEAST_WORTH = 1e-2  # of the mean worth in a slab; a path may always meet a residual that the survey missed
_UP, _DOWN, _LOSS, _MASS, _BORN, _ONWARD = range(6)
_PRESENT, _AHEAD, _AT_START, _PIVOT, _CARRIED = range(5)


class Worth(NamedTuple):
    """By patch."""

    presence: np.ndarray  # the chance that a path of the conditioned process is in it, over all starts
    masses: np.ndarray  # the relative residual that they meet in it
    ahead: np.ndarray  # the relative residual that a path from it can expect


def _bernoulli(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(abs(x) < 1e-6, 1.0, x / np.expm1(np.minimum(x, 700))))


@np.errstate(all="ignore")
def set_worth(grid: Grid, seen: Survey, starts: np.ndarray) -> Worth:
    """Fill in what steers the paths, and what draws their payments. `starts` are the patches of the points."""
    size, half, length = seen.size, grid.half[grid.cell], grid.length[grid.slab] / _SUBSTEPS
    gap, logs, diffusion = half[:-1] + half[1:], np.log(size), seen.second[1, 2]
    edges = seen.first[1:3, [0, -1]].mean(axis=0)
    peclet = np.nan_to_num((edges[1, :-1] + edges[0, 1:]) / 2 * gap / diffusion[:-1] + 2 * np.diff(logs))
    given = np.zeros((6, len(size)))
    given[_UP, :-1], given[_DOWN, 1:] = _bernoulli(-peclet) / gap, _bernoulli(peclet) / gap
    given[_UP, grid.lasts] = given[_DOWN, grid.firsts] = 0
    # The conditioned process ends where it is paid; the plain one, where it is killed.
    ending, rebates = grid.ends_in(KILL, ABSORBS, STAYS), (seen.rebate_low, seen.rebate_high)
    for ends, closed, rebate in zip((grid.firsts, grid.lasts), ending, rebates, strict=True):
        ends = ends[closed]
        killed = abs(rebate[1, 0, ends]) / size[ends] if grid.solved or grid.plan.problem.conserves_mass else 1.0
        given[_LOSS, ends] += np.minimum(killed, 1) / half[ends]
    given[:_MASS] *= length * diffusion / (2 * half)
    given[_LOSS] += length * (abs(seen.source[1, 2]) / size if grid.steered else np.maximum(seen.decay[1, 2], 0))
    given[:_MASS] = np.where(length > 0, np.nan_to_num(given[:_MASS], posinf=1e100).clip(0, 1e100), 0)
    given[_MASS], given[_BORN] = seen.mass / _SUBSTEPS, np.bincount(starts, minlength=len(size)) / len(starts)
    goes_on = np.flatnonzero(seen.after == seen.after)
    given[_ONWARD] = -1
    given[_ONWARD, goes_on] = grid.patch_at(grid.slab[goes_on] + 1, seen.after[goes_on])[0]
    presence = _relaxed(grid, given)[_PRESENT]
    if grid.steered:
        given[_MASS] *= _credible(grid, presence, size, starts)
    found, masses = _relaxed(grid, given), presence * given[_MASS] * _SUBSTEPS
    ahead = found[_AHEAD]

    _set_chances(grid, masses, starts)
    if grid.steered:
        usual = np.add.reduceat(presence * ahead, grid.firsts) / (np.add.reduceat(presence, grid.firsts) + 1e-300)
        worth = grid.patches[:, of.LOG_WORTH] = logs + np.log(ahead + _LEAST_WORTH * usual[grid.slab] + 1e-30)
        slopes = np.concatenate([[0], np.diff(worth) / gap, [0]])
        left, right = slopes[:-1].copy(), slopes[1:].copy()
        left[grid.firsts], right[grid.lasts] = right[grid.firsts], left[grid.lasts]
        grid.patches[:, of.STEER] = (left + right) / 2
    return Worth(presence, masses, found[_AT_START])


class _Relaxing(NamedTuple):
    given: np.ndarray
    found: np.ndarray


_relaxing_of = reader(_Relaxing)


def _relaxed(grid: Grid, given: np.ndarray) -> np.ndarray:
    found = np.zeros((5, given.shape[1]))
    grid.model.call(_relax, given.shape[1], _Relaxing(given, found))
    return found


def _credible(grid: Grid, presence: np.ndarray, size: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The share of each patch's presence that is real.

    The scheme lags, and strands paths where the guide has faded into noise, whose relative residual is 1. But the
    conditioned density is the plain one times the guide's growth since the start, and that bounds it.
    """
    own = grid.cell < (grid.heads[-1] if grid.plan.problem.has_carrier else len(grid.half))  # not over a carrier
    half, start = grid.half[grid.cell], size[starts].min(where=own[starts], initial=np.inf)
    usual = np.add.reduceat(presence * size, grid.firsts) / np.add.reduceat(presence, grid.firsts)
    peak = np.maximum.reduceat(presence / half, grid.firsts)
    plain = np.minimum(peak[grid.slab] * half, np.exp(-(_deviations(grid) ** 2) / 2))
    return np.asarray(np.where(own, np.fmin(plain * size / np.fmin(usual, start)[grid.slab] / presence, 1), 1))


def _deviations(grid: Grid) -> np.ndarray:
    """How far out each patch is at least, by the fan. The scheme's own tails are far fatter than Gaussian."""
    plan, cells = grid.plan, grid.mesh.cells
    if not plan.problem.follows_fan or plan.depth == NEAR or len(plan.model.facts.barriers) == 2:
        return np.zeros(len(grid.slab))
    later = plan.fan.t.searchsorted(grid.slabs[:, of.END]).clip(max=len(plan.fan.t) - 1)
    curves, found = plan.fan.at[later], np.zeros(len(grid.slab))
    for side, edges in enumerate((cells.right, cells.left)):
        near, outward = curves[:, side], 2 * side - 1
        # Counting inward from the near curve, the least measure of a deviation is the safe one.
        by_curves = abs(curves[:, 2 + side] - near) / (plan.depth - NEAR), abs(near - plan.fan.at[0, side]) / NEAR
        deviation = np.minimum.reduce([*by_curves, np.sqrt(plan.fan.t[later])])
        inside = np.maximum(outward * (near[grid.slab] - edges[grid.cell]), 0)
        # Where the curves have met an end, what lies between them and it is no further out.
        found = np.fmax(found, np.where(deviation[grid.slab] > 0, NEAR - inside / deviation[grid.slab], 0))
    return found


def _set_chances(grid: Grid, masses: np.ndarray, starts: np.ndarray) -> None:
    facts, slabs, patches = grid.model.facts, grid.slabs, grid.patches
    in_slabs = np.add.reduceat(masses, grid.firsts)
    chances = np.where(in_slabs[grid.slab] > 1e-290, masses / in_slabs[grid.slab], 1 / slabs[grid.slab, of.CELL_COUNT])
    before = np.cumsum(chances) - chances
    before -= before[grid.firsts][grid.slab]
    # The chances are taken from their sums, which the draw uses, so that the two agree whatever was rounded away.
    following = np.append(before[1:], 1)
    following[grid.lasts] = 1
    patches[:, of.CHANCE_BEFORE], patches[:, of.CHANCE] = before, np.maximum(following - before, 0)
    floor = _FLOOR * (1 / len(slabs) + grid.length / grid.length.sum()) / 2
    mass = in_slabs / (in_slabs.sum() + 1e-300)
    # A path that starts late has little residual ahead, and a floor that suits earlier ones would drown it.
    latest_start = np.zeros(len(slabs), int)
    latest_start[grid.slab[starts]] = grid.slab[starts]
    ahead = np.cumsum(mass[::-1])[::-1][np.maximum.accumulate(latest_start)]
    mass += floor * np.maximum(ahead, _LEAST_FLOOR) if mass.any() else floor
    if not (grid.solved or facts.pays_between):
        mass[:-1] = 0
    if grid.plan.problem.starts_from_point_mass:
        mass[-1] = 0
    slabs[:, of.MASS], slabs[:, of.BEFORE] = mass, np.cumsum(mass) - mass


@stage(reads=[], writes=[])
def _relax(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Implicit steps back through the slabs for the worth, and then their transposes forward for the presence."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    given = _relaxing_of(constants).given
    found = _relaxing_of(constants).found
    number, pivot, state = index(constants, slots.SLAB_COUNT), _PIVOT * count, _CARRIED * count
    for turn in range(2 * number):
        forward = turn >= number
        slab = (turn - number if forward else number - 1 - turn) * of.SLAB_FIELDS
        first, cells = index(slabs, slab + of.PATCH), index(slabs, slab + of.CELL_COUNT)
        atom = slabs[slab + of.ATOM] > 0.0
        # What couples a patch to the one before it, and to the one after.
        before, after = (_UP * count - 1, _DOWN * count + 1) if forward else (_DOWN * count, _UP * count)
        leak = 0.0
        for p in range(first, first + cells):
            later = index(given, _ONWARD * count + p) if atom else p + cells
            if forward:
                found[state + p] = found[_PRESENT * count + p] + given[_BORN * count + p]
                found[_PRESENT * count + p] = 0.0
            else:
                found[state + p] = select(later >= 0, found[_AT_START * count + max(later, 0)], 0.0)
                # The pivots, in a form with no subtraction.
                leak = 1.0 + given[_LOSS * count + p] + given[_DOWN * count + p] * leak
                found[pivot + p] = leak + given[_UP * count + p]
                leak /= found[pivot + p]
        for _ in range(_SUBSTEPS):
            carried = 0.0
            for p in range(first, first + cells):
                total = found[state + p] + select(forward, 0.0, given[_MASS * count + p])
                found[state + p] = carried = (total + given[max(before + p, 0)] * carried) / found[pivot + p]
            carried = 0.0
            for p in range(first + cells - 1, first - 1, -1):
                found[state + p] = carried = found[state + p] + given[after + p] * carried / found[pivot + p]
                found[(_PRESENT if forward else _AHEAD) * count + p] += carried / _SUBSTEPS
        for p in range(first, first + cells):
            later = index(given, _ONWARD * count + p) if atom else p + cells
            if not forward:
                found[_AT_START * count + p] = found[state + p]
            elif later >= 0:
                found[_PRESENT * count + later] += found[state + p]
