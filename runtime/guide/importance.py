"""Where paths go, and what residual they can expect to meet: rough answers, for steering and for refining.

Both come from a small, positive finite-volume scheme on the patches. It follows the process conditioned by the guide,
so its errors are relative, and a rare event is as well served as a likely one. Implicit steps forward through the
slabs give the chance that a path is in each patch. Their transposes, taken backward, give the residual that lies ahead
of a path there. Times the guide's size, that is the path's importance.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.marching import Slab, slab_of
from killedsde.runtime.guide.survey import Survey
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.facts import ABSORBS, KILL, STAYS
from killedsde.runtime.native.jit import Pointer, inlined, internal, stage
from killedsde.runtime.native.primitives import array_at, flush_to_zero, index, keep_scalar
from killedsde.runtime.native.vectors import shifted
from killedsde.runtime.planning.fan import DEEP_CURVES, NEAR, NEAR_CURVES
from killedsde.runtime.planning.plan import Plan

_SUBSTEPS = 3  # implicit steps to a slab
_FLOOR = 0.25  # the share of payments that are spread over the slabs whatever their residuals
_LEAST_FLOOR = 1e-3  # and the least part of that share which is left to the slabs after a late start
_LEAST_AHEAD = 1e-2  # of the mean in a slab, since a path may always meet a residual that the survey missed
_FASTEST = 1e100  # bounds the scheme's rates
_NO_PATCH = -1.0


class Importance(NamedTuple):
    """By patch."""

    presence: np.ndarray  # the chance that a path of the conditioned process is in it, over all starts
    met: np.ndarray  # the relative residual that they meet in it
    ahead: np.ndarray  # the relative residual that a path from the start of it can expect


class _Scheme(NamedTuple):
    steered: bool
    ends_by_rebate: bool  # the conditioned process ends where it is paid; the plain one, where it is killed
    least_start_size: float
    carrier_cells: int  # the first cell that lies under a carrier, if any does
    # By patch, from the survey:
    size: np.ndarray
    mass: np.ndarray
    second: np.ndarray
    left_first: np.ndarray
    right_first: np.ndarray
    loss_rate: np.ndarray
    rebate_low: np.ndarray
    rebate_high: np.ndarray
    born: np.ndarray  # the share of the starts that are in it
    onward: np.ndarray  # by cell: the patch that its date leads to
    absorbing: np.ndarray  # by [side, slab]: 1 if paths stop at that end of the mesh
    tails: np.ndarray  # by slab, a record of `_tails`
    # By patch, for working:
    log_size: np.ndarray
    up: np.ndarray  # the rates of moving to the next cell and to the one before, over a substep
    down: np.ndarray
    inverse_pivot: np.ndarray
    state: np.ndarray
    mean_ahead: np.ndarray  # over the patch's substeps
    # And the fields of `Importance`:
    presence: np.ndarray
    met: np.ndarray
    ahead: np.ndarray


_scheme_of = reader(_Scheme)
_WORKING_ARRAYS = 6


def set_importance(grid: Grid, seen: Survey, starts: np.ndarray) -> Importance:
    """Fill in what steers the paths, and what draws their payments. `starts` are the patches of the points."""
    plan = grid.plan
    local = seen.coefficients
    onward = np.full(len(grid.half), _NO_PATCH)
    if grid.dated:
        goes_on = np.flatnonzero(~np.isnan(seen.after))
        onward[goes_on] = grid.patch_at(grid.slab[grid.atom_patches[goes_on]] + 1, seen.after[goes_on])[0]
    carrier_cells = int(grid.heads[-1]) if plan.problem.has_carrier else len(grid.half)
    arrays = np.zeros((_WORKING_ARRAYS + len(Importance._fields), len(grid.slab)))
    found = Importance(*arrays[_WORKING_ARRAYS:])
    scheme = _Scheme(
        grid.steered,
        grid.solved or plan.problem.conserves_mass,
        seen.size[starts].min(where=grid.cell[starts] < carrier_cells, initial=np.inf),
        carrier_cells,
        seen.size,
        seen.mass,
        local.second,
        local.left_first,
        local.right_first,
        abs(local.source) / seen.size if grid.steered else np.maximum(local.decay, 0),
        local.rebate_low,
        local.rebate_high,
        np.bincount(starts, minlength=len(grid.slab)) / len(starts),
        onward,
        grid.ends_in(KILL, ABSORBS, STAYS).astype(float),
        _tails(plan).take(plan.fan.t.searchsorted(grid.slabs[:, of.END]), axis=0, mode="clip"),
        *arrays,
    )
    grid.model.call(_relax, len(grid.length), scheme)
    _set_slab_masses(grid, found.met, starts)
    return found


# The fields of a record of `_tails`. Each has the low side and then the high one.
_NEAR_CURVE, _DEVIATION, _TAIL_FIELDS = 0, 2, 4


@functools.lru_cache(maxsize=1)  # a plan has several guides in turn
def _tails(plan: Plan) -> np.ndarray:
    """At each time of the fan: where its near curves are, and a standard deviation there, or 0 if it cannot tell."""
    fan = plan.fan
    found = np.zeros((len(fan.t), _TAIL_FIELDS))
    if plan.problem.follows_fan and plan.depth != NEAR and len(plan.model.facts.barriers) < 2:
        near = found[:, _NEAR_CURVE:_DEVIATION] = fan.at[:, NEAR_CURVES]
        # Counting inward from the near curve, the least measure of a deviation is the safe one.
        by_curves = np.minimum(abs(fan.at[:, DEEP_CURVES] - near) / (plan.depth - NEAR), abs(near - near[0]) / NEAR)
        found[:, _DEVIATION:] = np.minimum(by_curves, np.sqrt(fan.t)[:, None])
    return found


def presence_at_horizon(grid: Grid, importance: Importance) -> np.ndarray:
    """By the last epoch's cell. Far out it is bounded by the fan, since the scheme's own tails are far too fat."""
    tails = _tails(grid.plan)[-1]
    cells = grid.mesh.cells
    last = slice(grid.heads[-1], None)
    inside = cells.right[last] - tails[_NEAR_CURVE], tails[_NEAR_CURVE + 1] - cells.left[last]
    deviations = np.zeros(len(inside[0]))
    for distance, deviation in zip(inside, tails[_DEVIATION:], strict=True):
        if deviation > 0:
            deviations = np.maximum(deviations, NEAR - np.maximum(distance, 0) / deviation)
    chances = [math.erfc(z / math.sqrt(2)) for z in deviations]  # of having been so far out by then
    return np.asarray(np.minimum(importance.presence[grid.firsts[-1] :], chances))


def _set_slab_masses(grid: Grid, met: np.ndarray, starts: np.ndarray) -> None:
    """How often payments are read in each slab: by its residual, above a floor."""
    count = len(grid.length)
    mass = np.add.reduceat(met, grid.firsts)
    total = mass.sum()
    floor = _FLOOR / 2 * (1 / count + grid.length / grid.length.sum())
    if total > 0:
        mass /= total
        # A path that starts late has little residual ahead, and a floor that suits earlier ones would drown it.
        latest_start = np.zeros(count, int)
        latest_start[grid.slab[starts]] = grid.slab[starts]
        ahead = mass[::-1].cumsum()[::-1]
        floor *= np.maximum(ahead[np.maximum.accumulate(latest_start)], _LEAST_FLOOR)
    mass += floor
    if not (grid.solved or grid.model.facts.pays_between):
        mass[:-1] = 0
    if grid.plan.problem.starts_from_point_mass:
        mass[-1] = 0
    grid.slabs[:, of.MASS] = mass
    grid.slabs[:, of.BEFORE] = mass.cumsum() - mass


@inlined
def _half(constants: Pointer, cell: int) -> float:
    return float(array_at(constants, slots.CELLS)[cell * of.CELL_FIELDS + of.HALF])


@inlined
def _bounded(rate: float) -> float:
    """A rate that is not a number counts as 0."""
    return min(rate, _FASTEST) if rate > 0.0 else 0.0


@internal
def _factorise(constants: Pointer, slab: Slab) -> None:
    """The rates of Scharfetter and Gummel's scheme on a slab, and the pivots of its tridiagonal system."""
    keep_scalar()
    scheme = _scheme_of(constants)
    slab_count = index(constants, slots.SLAB_COUNT)
    step = slab.length / _SUBSTEPS
    for p in range(slab.patch, slab.patch + slab.cell_count):
        scheme.log_size[p] = math.log(scheme.size[p])
    down = 0.0
    leak = 0.0
    for j in range(slab.cell_count):
        p = slab.patch + j
        half = _half(constants, slab.cell + j)
        diffusion = step * scheme.second[p] / (2.0 * half)
        scheme.down[p] = _bounded(down * diffusion)
        if j < slab.cell_count - 1:
            # Conditioning adds the gradient of the guide's log to the drift.
            gap = half + _half(constants, slab.cell + j + 1)
            peclet = (scheme.right_first[p] + scheme.left_first[p + 1]) / 2.0 * gap / scheme.second[p]
            peclet += 2.0 * (scheme.log_size[p + 1] - scheme.log_size[p])
            strength = _bounded(abs(peclet))
            against = strength / math.expm1(min(strength, 700.0)) if strength > 1e-6 else 1.0
            scheme.up[p] = _bounded((against + strength if peclet > 0.0 else against) / gap * diffusion)
            down = (against if peclet > 0.0 else against + strength) / gap

        loss = step * scheme.loss_rate[p]
        for side in range(2):
            if j == side * (slab.cell_count - 1) and scheme.absorbing[side * slab_count + slab.number] > 0.0:
                rebate = scheme.rebate_high[p] if side else scheme.rebate_low[p]
                loss += (min(abs(rebate) / scheme.size[p], 1.0) if scheme.ends_by_rebate else 1.0) * diffusion / half
        # This form of the pivots has no subtraction, so the smallest chances keep their digits.
        leak = 1.0 + _bounded(loss) + scheme.down[p] * leak
        scheme.inverse_pivot[p] = 1.0 / (leak + scheme.up[p])
        leak *= scheme.inverse_pivot[p]


@internal
def _advance(constants: Pointer, slab: Slab, is_forward: bool, mean: Pointer) -> None:
    """Take `state` through a slab, and write its mean over the substeps. Going backward, it collects the residual."""
    keep_scalar()
    scheme = _scheme_of(constants)
    # What couples a patch to the one before it, and to the one after.
    before = shifted(scheme.up, -1) if is_forward else scheme.down
    after = shifted(scheme.down, 1) if is_forward else scheme.up
    first = slab.patch
    last = first + slab.cell_count - 1
    for p in range(first, last + 1):
        mean[p] = 0.0
    for _ in range(_SUBSTEPS):
        carried = 0.0
        for p in range(first, last + 1):
            total = scheme.state[p] if is_forward else scheme.state[p] + scheme.met[p] / _SUBSTEPS
            carried = (total + before[p] * carried if p > first else total) * scheme.inverse_pivot[p]
            scheme.state[p] = carried
        for p in range(last, first - 1, -1):
            if p < last:
                carried = scheme.state[p] + after[p] * scheme.inverse_pivot[p] * carried
            scheme.state[p] = carried
            mean[p] += carried / _SUBSTEPS


@inlined
def _later_patch(constants: Pointer, slab: Slab, j: int) -> int:
    return slab.patch + slab.cell_count + j if slab.length > 0.0 else index(_scheme_of(constants).onward, slab.cell + j)


@internal
def _keep_credible(constants: Pointer, slab: Slab) -> None:
    """Put into `met` the share of each patch's residual that paths really meet.

    The scheme lags, and strands paths where the guide has faded into noise, whose relative residual is 1. But the
    conditioned density is the plain one times the guide's growth since the start, and that bounds it. The plain one
    is bounded by its peak, and far out by the fan, since the scheme's own tails are far fatter than Gaussian.
    """
    keep_scalar()
    scheme = _scheme_of(constants)
    tails = shifted(scheme.tails, slab.number * _TAIL_FIELDS)
    total = weighted = peak = 0.0
    for j in range(slab.cell_count):
        presence = scheme.presence[slab.patch + j]
        total += presence
        weighted += presence * scheme.size[slab.patch + j]
        peak = max(peak, presence / _half(constants, slab.cell + j))
    usual_size = weighted / total if weighted / total < scheme.least_start_size else scheme.least_start_size
    for j in range(slab.cell_count):
        p = slab.patch + j
        scheme.met[p] = scheme.mass[p]
        if not scheme.steered or slab.cell >= scheme.carrier_cells:
            continue
        half = _half(constants, slab.cell + j)
        left = array_at(constants, slots.CELLS)[(slab.cell + j) * of.CELL_FIELDS + of.LEFT]
        deviations = 0.0
        for side in range(2):
            # Where the curves have met an end, what lies between them and it is no further out.
            inside = tails[_NEAR_CURVE + 1] - left if side else left + 2.0 * half - tails[_NEAR_CURVE]
            if tails[_DEVIATION + side] > 0.0:
                deviations = max(deviations, NEAR - max(inside, 0.0) / tails[_DEVIATION + side])
        plain = min(peak * half, math.exp(-0.5 * deviations * deviations))
        share = plain * scheme.size[p] / usual_size / scheme.presence[p]
        if share < 1.0:
            scheme.met[p] *= share


@internal
def _set_steering(constants: Pointer, slab: Slab) -> None:
    """The log of each patch's importance, and that log's slope in ξ."""
    keep_scalar()
    scheme = _scheme_of(constants)
    records = shifted(array_at(constants, slots.PATCHES), slab.patch * of.PATCH_FIELDS)
    total = weighted = 0.0
    for p in range(slab.patch, slab.patch + slab.cell_count):
        total += scheme.presence[p]
        weighted += scheme.presence[p] * scheme.mean_ahead[p]
    least = _LEAST_AHEAD * weighted / (total + 1e-300) + 1e-30
    for j in range(slab.cell_count):
        p = slab.patch + j
        record = shifted(records, j * of.PATCH_FIELDS)
        record[of.LOG_IMPORTANCE] = scheme.log_size[p] + math.log(scheme.mean_ahead[p] + least)
        if j > 0:  # a cell takes the mean of the slopes to its two neighbours, and an end cell its only one
            before = shifted(record, -of.PATCH_FIELDS)
            gap = _half(constants, slab.cell + j - 1) + _half(constants, slab.cell + j)
            slope = (record[of.LOG_IMPORTANCE] - before[of.LOG_IMPORTANCE]) / gap
            record[of.STEER] = slope
            before[of.STEER] = (before[of.STEER] + slope) / 2.0 if j > 1 else slope


@internal
def _set_chances(constants: Pointer, slab: Slab) -> None:
    """Weigh `met` by the presence, and let payments draw the slab's cells in proportion to it."""
    keep_scalar()
    scheme = _scheme_of(constants)
    total = 0.0
    for p in range(slab.patch, slab.patch + slab.cell_count):
        scheme.met[p] *= scheme.presence[p]
        total += scheme.met[p]
    before = 0.0
    for j in range(slab.cell_count):
        record = shifted(array_at(constants, slots.PATCHES), (slab.patch + j) * of.PATCH_FIELDS)
        chance = scheme.met[slab.patch + j] / total if total > 1e-290 else 1.0 / slab.cell_count
        # The chance is taken from the sums that the draw uses, so that the two agree whatever was rounded away.
        following = min(before + chance, 1.0) if j < slab.cell_count - 1 else 1.0
        record[of.CHANCE_BEFORE] = before
        record[of.CHANCE] = following - before
        before = following


@stage(reads=[], writes=[])
def _relax(lanes: Pointer, constants: Pointer, slab_count: int) -> None:
    keep_scalar()
    scheme = _scheme_of(constants)
    was_flushing = flush_to_zero(True)
    for number in range(slab_count):
        slab = slab_of(constants, number)
        _factorise(constants, slab)
        for p in range(slab.patch, slab.patch + slab.cell_count):
            scheme.state[p] += scheme.born[p]
        _advance(constants, slab, True, scheme.presence)
        for j in range(slab.cell_count):
            later = _later_patch(constants, slab, j)
            if later != _NO_PATCH:
                scheme.state[later] += scheme.state[slab.patch + j]
    for number in range(slab_count - 1, -1, -1):
        slab = slab_of(constants, number)
        _keep_credible(constants, slab)
        for j in range(slab.cell_count):
            later = _later_patch(constants, slab, j)
            scheme.state[slab.patch + j] = 0.0 if later == _NO_PATCH else scheme.ahead[later]
        _advance(constants, slab, False, scheme.mean_ahead)
        for p in range(slab.patch, slab.patch + slab.cell_count):
            scheme.ahead[p] = scheme.state[p]
        if scheme.steered:
            _set_steering(constants, slab)
        _set_chances(constants, slab)
    flush_to_zero(was_flushing)
