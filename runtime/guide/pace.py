"""How often jumps should come, patch by patch, so that a hard spot taxes only the paths that are near it.

A step of length Δ misses the drift by δ, and its weight is then off by about δ·√Δ. Each rate below keeps that small
for one way in which δ grows. None of this changes a mean.
"""

import math
from typing import NamedTuple

import numpy as np

from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.survey import PLACES, TIMES, Survey
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.facts import KILL, WALL
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.primitives import array_at, index, keep_scalar
from killedsde.runtime.planning.schedule import NODES
from killedsde.runtime.planning.starts import Starts

#: Jumps to a horizon, where nothing asks for more.
FEWEST_JUMPS = 0.5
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
_LEVEL = math.log(2) / 2  # paces are rounded down to multiples of this in the log, so that few steps end on a deadline
_TREND_MARGIN = 3.0  # on the largest |∂ₜβ| that was seen


def _rate(size: np.ndarray, power: float, horizon: float) -> np.ndarray:
    """For a weight that is off by size·Δ^power."""
    for_a_step = (size / _NOISE) ** (1 / power)
    for_a_path = (horizon * size * size) ** (1 / (2 * power - 1))
    return np.asarray(np.minimum(np.maximum(for_a_path, for_a_step), _THRIFT * for_a_step))


def _steepest(values: np.ndarray, spacing: np.ndarray, axis: int) -> np.ndarray:
    slopes = abs(np.diff(values, axis=axis)) / (spacing[:, None] if axis else spacing[:, None, None])
    return np.asarray(np.fmax.reduce(slopes.reshape(-1, values.shape[-1])))


def _largest(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.fmax.reduce(abs(values).reshape(-1, values.shape[-1])))


def _at_ends(grid: Grid, seen: Survey) -> np.ndarray:
    """A wall's point mass is twice the drift there. A line that is frozen through an end must not be too steep."""
    rate, constants, cells = np.zeros(len(grid.slab)), grid.model.data.constants, grid.mesh.cells
    for ends, on_wall in zip((grid.firsts, grid.lasts), grid.ends_in(WALL), strict=True):
        rate[ends[on_wall]] = _PER_LEAP * _largest(2 * seen.drift)[ends[on_wall]] ** 2 if on_wall.any() else 0
    secants = constants[[slots.SECANT_LOW, slots.SECANT_HIGH]] > 0
    for side in np.flatnonzero(secants):
        distance = abs(cells.left[grid.cell] + (1 + PLACES[:, None]) * grid.half[grid.cell] - side) * seen.width
        rate = np.fmax(rate, 2 * _largest(seen.drift / np.maximum(distance, constants[slots.CLAMP_LOW + side])))
    return np.fmax(rate, _BETWEEN_SECANTS / seen.width[0, 0] ** 2) if secants.all() else rate


def _at_poles(grid: Grid, seen: Survey) -> np.ndarray:
    """A step takes the γ of its end throughout. If that changes, it misses the drift by γ'·Δ/distance."""
    rate, horizon, cells = np.zeros(len(grid.slab)), grid.plan.epochs.last[-1], grid.mesh.cells
    for side, _ in grid.plan.question.singular if grid.model.facts.timed else ():
        times = {at.AT_TIME: np.ravel(grid.slabs[:, of.START] + (1 - TIMES[:, None]) * grid.length)}
        gammas = grid.model.probe(("frame",), times, [(at.GAMMA_LOW, at.GAMMA_HIGH)[side]]).reshape(len(TIMES), 1, -1)
        depth = 1 / np.minimum(1 + 2 * gammas.min(axis=(0, 1)), 1)  # how far into the end paths go, in the log
        change = (_steepest(gammas, np.diff(TIMES), 0) * depth / grid.length)[grid.slab]
        distance = abs((cells.left, cells.right)[side][grid.cell] - side) * seen.width[0, 0]
        rate = np.fmax(rate, np.fmin(_rate(change / distance, 1.5, horizon), _PER_GAMMA * change))
    return rate


def _at_breaks(grid: Grid) -> np.ndarray:
    rate, sites = np.zeros(len(grid.slab)), grid.plan.sites
    if sites:
        for time in abs(grid.slabs[:, of.START] + TIMES[:, None] * grid.length):
            slices = (sites.edges.searchsorted(time, "right") - 1).clip(0, len(sites.edges) - 2)
            node = (
                (np.diff(sites.edges)[slices] * (1 + NODES[:, None]) / 2 + sites.edges[slices] < time)
                .sum(axis=0)
                .clip(max=len(NODES) - 1)
            )
            for places, leaps in zip(sites.places, sites.leaps, strict=True):
                for way in (-1, 1):
                    patches = grid.patch_at(np.arange(len(time)), places[slices, node] + way * sites.hair)[0]
                    rate[patches] = np.maximum(rate[patches], _PER_LEAP * leaps[slices] ** 2)
    return rate


def _haste(grid: Grid, seen: Survey, starts: Starts) -> np.ndarray:
    """By slab: how much faster than the drift paths go that are steered to something rare, as seen at their starts."""
    slabs, haste = grid.slab_at(starts.time), np.zeros(len(grid.length))
    width, deviation = seen.width[1, 2, grid.firsts[slabs]], np.sqrt(grid.slabs[-1, of.END] - starts.time)
    clear, barriers = np.minimum(0.5 * deviation / width, 0.25), len(grid.model.facts.barriers)  # of a barrier's layer
    places = starts.state[0, 0].clip(clear if barriers else -np.inf, 1 - clear if barriers > 1 else np.inf)
    own = grid.patch_at(slabs, places)[0]
    velocity = abs(seen.first[1, 2, own] * width + grid.patches[own, of.STEER] / width) - abs(seen.drift[1, 2, own])
    np.fmax.at(haste, slabs, np.minimum(velocity * deviation - _USUAL, grid.plan.depth) / deviation)
    return np.maximum.accumulate(haste)


def _missed(grid: Grid, seen: Survey, speed: np.ndarray, half: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Each way in which a weight strays: as size·Δ^power, where the factors are about those of the Gaussian moments."""
    facts, length = grid.model.facts, grid.length[grid.slab]
    bend, fall = (_steepest(values, np.diff(PLACES), 1) / half for values in (seen.slope, seen.decay))
    jerk, fading = bend * speed * speed, fall * speed
    if facts.timed:
        turn, twist, change = (_steepest(v, np.diff(TIMES), 0) / length for v in (seen.trend, seen.slope, seen.decay))
        jerk, fading = jerk + turn + twist * speed, fading + change
    if facts.tabulated and facts.sigma_moves:  # the frozen trend then leaves out the map's own acceleration
        rates = np.diff(seen.drift, axis=0) / (np.diff(TIMES)[:, None, None] * length)
        bend += _largest(rates + (seen.trend[1:] + seen.trend[:-1]) / 2)
    # To the frozen process a barrier is curved.
    curving = _largest(seen.trend) + _largest(seen.slope) * speed
    for ends, closed in zip((grid.firsts, grid.lasts), grid.ends_in(KILL, WALL), strict=True):
        bend[ends[closed]] += curving[ends[closed]] / 4
    return [(1.5 * bend + fall, 1.5), (2 * jerk, 2.5), (2 * fading, 2)]


def _at_edges(grid: Grid, seen: Survey) -> np.ndarray:
    """For a jump of the discount, or of β', which falls on an edge."""
    leap = np.zeros(len(grid.slab) + 1)
    leap[1:-1] = sum(abs(values[1, 0, 1:] - values[1, -1, :-1]) for values in (seen.decay, seen.slope))
    leap[grid.firsts] = 0
    return np.asarray(_PER_DECAY * np.fmax(leap[:-1], leap[1:]))


@np.errstate(all="ignore")
def set_pace(grid: Grid, seen: Survey, starts: Starts) -> None:
    horizon, width, length = grid.plan.epochs.last[-1], seen.width[:, 0].min(axis=0), grid.length[grid.slab]
    half, speed = grid.half[grid.cell] * width, _largest(seen.drift) + _haste(grid, seen, starts)[grid.slab]
    rates = [_rate(size, power, horizon) for size, power in _missed(grid, seen, speed, half)]
    rates += [
        _largest(seen.slope),
        _at_edges(grid, seen),
        _at_ends(grid, seen),
        _at_poles(grid, seen),
        _at_breaks(grid),
    ]
    rates += [_CORRIDOR / width**2] * (len(grid.model.facts.barriers) == 2)
    # A payment's time is drawn from the whole step, so a step must not long outlast the paths that a drift sweeps out.
    extent = grid.plan.problem.in_chain_order(grid.plan.high - grid.plan.low)[grid.epoch[grid.slab]] * width
    rates.append(_largest(seen.drift) / (_SWEEPS * extent))
    cells, (low, high) = grid.mesh.cells, grid.plan.inside
    no_step_starts = ((cells.right <= low) | (cells.left >= high))[grid.cell]
    rate = np.fmax(np.where(no_step_starts, 0, np.fmax.reduce(rates)), FEWEST_JUMPS / horizon)
    grid.patches[:, of.PACE] = np.where(length > 0, 1 / np.minimum(rate, 1e300), np.inf)
    grid.patches[:, of.TREND] = _TREND_MARGIN * np.nan_to_num(_largest(seen.trend))
    grid.model.call(_spread, len(half), _Spreading(2 * half, np.nan_to_num(seen.drift[1, 2])))


class _Spreading(NamedTuple):
    """By patch."""

    extent: np.ndarray  # in w
    drift: np.ndarray


_spreading_of = reader(_Spreading)


@stage(reads=[], writes=[])
def _spread(lanes: Pointer, constants: Pointer, count: int) -> None:
    """Shorten the steps that could reach a harder patch."""
    keep_scalar()
    slabs = array_at(constants, slots.SLABS)
    patches = array_at(constants, slots.PATCHES)
    given = _spreading_of(constants)
    for number in range(index(constants, slots.SLAB_COUNT) - 1, -1, -1):
        slab = number * of.SLAB_FIELDS
        first, cells = index(slabs, slab + of.PATCH), index(slabs, slab + of.CELL_COUNT)
        for way in (1, -1):
            allowed = math.inf
            for p in range(first, first + cells) if way > 0 else range(first + cells - 1, first - 1, -1):
                own = patches[p * of.PATCH_FIELDS + of.PACE]
                by_noise = math.sqrt(allowed) + 0.5 * given.extent[p] / _DEVIATIONS
                by_drift = allowed + 0.25 * given.extent[p] / max(-way * given.drift[p], 1e-300)
                patches[p * of.PATCH_FIELDS + of.PACE] = min(own, min(by_noise * by_noise, by_drift))
                by_noise = math.sqrt(allowed) + given.extent[p] / _DEVIATIONS
                by_drift = 2.0 * by_drift - allowed if allowed < math.inf else allowed
                allowed = min(own, min(by_noise * by_noise, by_drift))
        for p in range(first * of.PATCH_FIELDS, (first + cells) * of.PATCH_FIELDS, of.PATCH_FIELDS):
            level = math.floor(math.log(min(patches[p + of.PACE], 1e300)) / _LEVEL)
            patches[p + of.PACE] = math.exp(level * _LEVEL)
            patches[p + of.DEADLINE], later = slabs[slab + of.END], p + cells * of.PATCH_FIELDS
            if slabs[slab + of.ATOM] == 0.0 and patches[later + of.PACE] >= patches[p + of.PACE]:
                patches[p + of.DEADLINE] = patches[later + of.DEADLINE]
