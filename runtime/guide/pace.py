"""How often jumps should come, patch by patch, so that a hard spot taxes only the paths that are near it.

A step of length Δ misses the drift by δ, and its weight is then off by about δ·√Δ. Each rate below keeps that small
for one way in which δ grows, and the largest of them is taken. None of this changes a mean.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.coefficients import TIMES, Coefficients
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.marching import slab_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.primitives import array_at, keep_scalar
from killedsde.runtime.native.vectors import shifted
from killedsde.runtime.planning.schedule import NODES
from killedsde.runtime.planning.sites import Sites
from killedsde.runtime.planning.starts import Starts

#: Jumps to a horizon, where nothing asks for more.
FEWEST_JUMPS = 0.5
#: A chain that integrates by parts is off by δ·Δ, and not δ·√Δ. It does best with this many times fewer jumps.
BY_PARTS_LENIENCY = 4.0
_NOISE = 0.2  # the standard deviation that one step's weight may have
_THRIFT = 2.0  # a rate rises by at most this factor to keep a whole path's variance near 1 as well
_CORRIDOR = 4.0  # steps to the square of its width, which keeps the second barrier's images small

_PER_LEAP = 0.5  # jumps to a unit of time, over the square of a jump of the drift
_PER_DECAY = 2.0  # and over a jump of the discount
_PER_GAMMA = 5.0  # and over the rate at which an end's γ changes, next to that end
_BETWEEN_SECANTS = 320.0  # steps to the square of a width: a line goes through one end, so the other must be far
_SWEEPS = 2.0  # a step lasts no longer than the drift takes to cross the mesh so often
_DEVIATIONS = 4.0  # a step's noise is taken to reach this far
_USUAL = 3.0  # deviations over the horizon: the rates allow for a path that goes so far
_LEVEL = math.log(2) / 2  # mean gaps are rounded down to multiples of this in the log, so few steps end on a deadline
_TREND_MARGIN = 3.0  # on the largest |∂ₜβ| that was seen


def set_pace(grid: Grid, seen: Coefficients, starts: Starts, by_parts: bool = False) -> None:
    """Fill in each patch's mean time between jumps, its deadline, and the trend that a step from it may freeze."""
    plan = grid.plan
    facts = grid.model.facts
    horizon = plan.epochs.last[-1]
    leniency = BY_PARTS_LENIENCY if by_parts else 1.0
    half = grid.half[grid.cell] * seen.least_width
    speed = seen.largest_drift + _steered_speed(grid, seen, starts)[grid.slab]

    # A payment's time is drawn from the whole step, so a step must not long outlast the paths that a drift sweeps out.
    extent = plan.problem.in_chain_order(plan.high - plan.low)[grid.epoch[grid.slab]] * seen.least_width
    rates = [
        _for_smooth_changes(grid, seen, speed, half, leniency),
        seen.largest_slope,
        seen.largest_drift / (_SWEEPS * extent),
        _for_edges(grid, seen),
    ]
    if len(facts.barriers) == 2:
        rates.append(_CORRIDOR / seen.least_width**2)
    if WALL in facts.ends:
        rates.append(_for_walls(grid, seen))
    if plan.question.singular:
        rates.append(_for_singular_ends(grid, seen))
    if plan.sites:
        rates.append(_for_sites(grid, plan.sites))
    rate = np.fmax.reduce(rates)
    if plan.question.singular:  # no step starts within a clamp
        cells = grid.mesh.cells
        rate[((cells.right <= plan.inside.low) | (cells.left >= plan.inside.high))[grid.cell]] = 0

    grid.patches[:, of.MEAN_GAP] = 1 / np.minimum(np.fmax(rate, FEWEST_JUMPS / leniency / horizon), 1e300)
    grid.patches[grid.atom_patches, of.MEAN_GAP] = np.inf
    if facts.timed:
        grid.patches[:, of.TREND] = _TREND_MARGIN * np.nan_to_num(seen.largest_trend)
    grid.model.call(_spread, len(grid.length), _Spreading(2 * half, seen.drift))


def _rate(size: np.ndarray, power: np.ndarray | float, horizon: float) -> np.ndarray:
    """For a weight that is off by size·Δ^power."""
    for_a_step = (size / _NOISE) ** (1 / power)
    for_a_path = (horizon * size * size) ** (1 / (2 * power - 1))
    return np.asarray(np.minimum(np.maximum(for_a_path, for_a_step), _THRIFT * for_a_step))


def _for_smooth_changes(
    grid: Grid, seen: Coefficients, speed: np.ndarray, half: np.ndarray, leniency: float
) -> np.ndarray:
    """For what a frozen line and a frozen discount miss. The factors are about those of the Gaussian moments."""
    horizon = grid.plan.epochs.last[-1]
    curvature = seen.slope_across / half
    discount_slope = seen.decay_across / half
    # A path that moves at this speed meets those as changes in time.
    drift_bend = curvature * speed * speed
    discount_trend = discount_slope * speed
    if grid.model.facts.timed:
        drift_bend += (seen.trend_change + seen.slope_change * speed) / grid.duration
        discount_trend += seen.decay_change / grid.duration
        curvature += seen.missed_trend
    # To the frozen process a barrier is curved.
    for end_patches, is_barrier in zip((grid.firsts, grid.lasts), grid.ends_in(KILL, WALL), strict=True):
        own = end_patches[is_barrier]
        curvature[own] += (seen.largest_trend[own] + seen.largest_slope[own] * speed[own]) / 4
    sizes = np.array([1.5 * curvature + discount_slope, 2 * drift_bend, 2 * discount_trend])
    rate = np.fmax.reduce(_rate(sizes, np.array([[1.5], [2.5], [2.0]]), horizon))
    if leniency > 1:  # what is missed of the discount is not integrated by parts
        for_discount = np.fmax(_rate(discount_slope, 1.5, horizon), _rate(2 * discount_trend, 2.0, horizon))
        rate = np.fmax(rate / leniency, for_discount)
    return np.asarray(rate)


def _steered_speed(grid: Grid, seen: Coefficients, starts: Starts) -> np.ndarray:
    """By slab: how much faster than the drift paths go that are steered to something rare, as seen at their starts."""
    slabs = grid.slab_at(starts.time)
    width = seen.width[grid.firsts[slabs]]
    deviation = np.sqrt(grid.slabs[-1, of.END] - starts.time)
    # Next to a barrier the steering is steep for another reason.
    margin = 0.5 * deviation / width
    places = starts.xi
    if len(grid.model.facts.barriers) == 1:
        places = np.maximum(places, margin)
    elif len(grid.model.facts.barriers) == 2:
        margin = np.minimum(margin, 0.25)
        places = places.clip(margin, 1 - margin)
    own = grid.patch_at(slabs, places)[0]
    extra = abs(seen.first[own] * width + grid.patches[own, of.STEER] / width) - abs(seen.drift[own])
    speeds = np.zeros(len(grid.length))
    np.fmax.at(speeds, slabs, np.minimum(extra * deviation - _USUAL, grid.plan.depth) / deviation)
    return np.maximum.accumulate(speeds)


def _for_edges(grid: Grid, seen: Coefficients) -> np.ndarray:
    """For a jump of the discount, or of β', which falls on an edge."""
    jumps = np.zeros(len(grid.slab) + 1)
    jumps[1:-1] = abs(seen.left_decay[1:] - seen.right_decay[:-1]) + abs(seen.left_slope[1:] - seen.right_slope[:-1])
    jumps[grid.firsts] = 0
    return np.asarray(_PER_DECAY * np.fmax(jumps[:-1], jumps[1:]))


def _for_walls(grid: Grid, seen: Coefficients) -> np.ndarray:
    """A wall's point mass is that of a jump of twice the drift there."""
    rate = np.zeros(len(grid.slab))
    for end_patches, on_wall in zip((grid.firsts, grid.lasts), grid.ends_in(WALL), strict=True):
        own = end_patches[on_wall]
        rate[own] = _PER_LEAP * (2 * seen.largest_drift[own]) ** 2
    return rate


def _for_singular_ends(grid: Grid, seen: Coefficients) -> np.ndarray:
    """A line that is frozen through an end must not be too steep, and the end's γ must not change much in a step."""
    rate: np.ndarray = 2 * seen.secant
    if (grid.model.data.constants[[slots.SECANT_LOW, slots.SECANT_HIGH]] > 0).all():
        rate = np.fmax(rate, _BETWEEN_SECANTS / seen.width**2)
    if not grid.model.facts.timed:
        return rate
    times = {at.AT_TIME: np.ravel(grid.slabs[:, of.START] + (1 - TIMES[:, None]) * grid.length)}
    for side, _ in grid.plan.question.singular:
        gammas = grid.model.probe(("frame",), times, [at.GAMMA_HIGH if side else at.GAMMA_LOW]).reshape(len(TIMES), -1)
        depth = 1 / np.minimum(1 + 2 * gammas.min(axis=0), 1)  # how far into the end paths go, in the log
        steepest = np.fmax.reduce(abs(np.diff(gammas, axis=0)) / np.diff(TIMES)[:, None])
        change = (steepest * depth / grid.length)[grid.slab]
        # A step takes the γ of its end throughout, and so misses the drift by γ'·Δ/distance.
        near_edge = grid.mesh.cells.right if side else grid.mesh.cells.left
        distance = abs(near_edge[grid.cell] - side) * seen.width
        for_miss = _rate(change / distance, 1.5, grid.plan.epochs.last[-1])
        rate = np.fmax(rate, np.fmin(for_miss, _PER_GAMMA * change))
    return rate


def _for_sites(grid: Grid, sites: Sites) -> np.ndarray:
    """For the patches on either side of each jump of the drift, wherever it is at the surveyed times."""
    rate = np.zeros(len(grid.slab))
    slabs = np.tile(np.arange(len(grid.length)), len(TIMES))
    times = grid.plan.problem.model_time(np.ravel(grid.slabs[:, of.START] + TIMES[:, None] * grid.length))
    slices = (sites.edges.searchsorted(times, "right") - 1).clip(0, len(sites.edges) - 2)
    node_times = sites.edges[slices] + np.diff(sites.edges)[slices] * (1 + NODES[:, None]) / 2
    next_node = np.count_nonzero(node_times < times, axis=0).clip(max=len(NODES) - 1)
    for places, leaps in zip(sites.places, sites.leaps, strict=True):
        for offset in (-sites.hair, sites.hair):
            patches = grid.patch_at(slabs, places[slices, next_node] + offset)[0]
            np.maximum.at(rate, patches, _PER_LEAP * leaps[slices] ** 2)
    return rate


class _Spreading(NamedTuple):
    """By patch."""

    extent: np.ndarray  # in w
    drift: np.ndarray


_spreading_of = reader(_Spreading)


@stage(reads=[], writes=[])
def _spread(lanes: Pointer, constants: Pointer, slab_count: int) -> None:
    """Shorten the steps that could reach a harder patch: sideways by their mean gap, and ahead by a deadline."""
    keep_scalar()
    given = _spreading_of(constants)
    patches = array_at(constants, slots.PATCHES)
    for number in range(slab_count - 1, -1, -1):
        slab = slab_of(constants, number)
        for way in (1, -1):
            allowed = math.inf  # the longest mean gap at this cell's near edge, for the cells that lie behind it
            for j in range(slab.cell_count):
                p = slab.patch + (j if way > 0 else slab.cell_count - 1 - j)
                own = patches[p * of.PATCH_FIELDS + of.MEAN_GAP]
                by_noise = given.extent[p] / _DEVIATIONS  # the root of the time that the noise takes to cross the cell
                backward = -way * given.drift[p]
                by_drift = 0.5 * given.extent[p] / backward if backward > 0.0 else math.inf
                at_middle = min((math.sqrt(allowed) + by_noise / 2.0) ** 2, allowed + by_drift / 2.0)
                patches[p * of.PATCH_FIELDS + of.MEAN_GAP] = min(own, at_middle)
                allowed = min(own, min((math.sqrt(allowed) + by_noise) ** 2, allowed + by_drift))
        for p in range(slab.patch, slab.patch + slab.cell_count):
            record = shifted(patches, p * of.PATCH_FIELDS)
            later = shifted(record, slab.cell_count * of.PATCH_FIELDS)
            record[of.MEAN_GAP] = math.exp(math.floor(math.log(min(record[of.MEAN_GAP], 1e300)) / _LEVEL) * _LEVEL)
            record[of.DEADLINE] = array_at(constants, slots.SLABS)[number * of.SLAB_FIELDS + of.END]
            if slab.length > 0.0 and later[of.MEAN_GAP] >= record[of.MEAN_GAP]:
                record[of.DEADLINE] = later[of.DEADLINE]
