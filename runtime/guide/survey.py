"""Looking over a grid at a few points of each patch: at the residual, and at the coefficients.

The solver leaves no residual at Gauss points at Radau stages. So what shows at a Radau stage is the cells' fault, and
what shows at a Gauss point is the slabs'.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from killedsde.runtime.chain import finding, steps
from killedsde.runtime.guide import coefficients
from killedsde.runtime.guide.coefficients import MIDDLE, PLACES, TIMES, Coefficients
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.marching import slab_of
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.arguments import reader
from killedsde.runtime.native.jit import Pointer, stage
from killedsde.runtime.native.layout import VECTOR
from killedsde.runtime.native.primitives import array_at, keep_scalar
from killedsde.runtime.native.vectors import load, shifted, store

_TIME_COUNT = len(TIMES)
_PLACE_COUNT = len(PLACES)
#: The edges of the parts of a cell that each place stands for, as shares of the cell.
_AROUND_PLACES = np.concatenate([[0], (2 + PLACES[:-1] + PLACES[1:]) / 4, [1]])
#: The residual next to an end where the density of paths is infinite counts so many times.
UNCANCELLED = 10.0
_CROWD = 0.2  # the paths that crowd such an end lie within so many deviations of it, or this share of a corridor
_COLLOCATED = slice(1, None, 2)  # of the times, and of the places


class Survey(NamedTuple):
    """By patch. The banks are added up, each over its norm."""

    size: np.ndarray  # of the guide over its carrier; 1 if the paths are not steered
    mass: np.ndarray  # the |residual| over that size, times the patch's duration. On an atom it is the guide's jump
    cells_share: np.ndarray  # how much of it finer cells would mend
    coefficients: Coefficients
    after: np.ndarray  # by cell: where the date takes its middle, or NaN if paths end there
    norms: np.ndarray  # by bank: the guide's size over that in bank 0
    is_finite: bool


class Figures(NamedTuple):
    """What is read off the guide, by point."""

    size: np.ndarray  # with a first axis of banks
    patches: np.ndarray
    weight: np.ndarray  # if nothing cancels, the size in bank 0 is about this times the guide's in that patch


class _Means(NamedTuple):
    """By [bank, patch]: of absolute values, with the residual times the patch's duration."""

    value: np.ndarray
    residual: np.ndarray
    at_stages: np.ndarray  # the residual at the Radau stages alone
    at_gauss_points: np.ndarray
    left_value: np.ndarray  # these two keep their signs, and are at one time
    right_value: np.ndarray


def survey(grid: Grid, sizes: np.ndarray | None, figures: Figures) -> Survey:
    """The `sizes` of another guide on the same mesh may stand in for this one's."""
    means, seen = _look(grid)
    after = _look_at_dates(grid, means)
    magnitudes = means[:4]
    is_finite = bool(np.isfinite(magnitudes.sum()))
    if not is_finite:
        magnitudes[~np.isfinite(magnitudes)] = 0

    norms = np.ones(1)
    if grid.model.facts.banks > 1:  # the banks are weighed as equals
        shares = magnitudes[0] + magnitudes[1] + 1e-300
        norms = (shares / shares.sum(axis=0)).mean(axis=1)
        # A derivative may lie wholly in the carrier, or in how the start moves. The table's own is then only rounding.
        uncancelled = np.maximum(figures.size[0], figures.weight * magnitudes[0, 0, figures.patches])
        at_points = figures.size.sum(axis=1) / uncancelled.sum() if uncancelled.any() else 0.0
        norms = np.maximum(np.fmax(norms / norms[0], at_points), 1e-30)
        magnitudes = (magnitudes / norms[:, None]).sum(axis=1, keepdims=True)
    elif grid.solved and grid.plan.problem.has_payments:
        _raise_near_zeros(grid, _Means(*means[:, 0]), seen)
    value, residual, at_stages, at_gauss_points = magnitudes[:, 0]
    if grid.solved and grid.plan.problem.has_payments:
        _raise_near_crowded_ends(grid, value, seen)

    size = np.ones(len(value))
    if grid.steered:
        # The solution is at least as large as the residual that a path meets before the drift has swept it out.
        sweeps = grid.duration * abs(seen.first) / (2 * grid.half[grid.cell])
        size = np.maximum(np.maximum(value if sizes is None else sizes, residual / np.fmax(sweeps, 1)), 1e-300)
    cells_share = at_stages / (at_stages + at_gauss_points + 1e-300)
    cells_share[grid.atom_patches] = 1
    return Survey(size, residual / size, cells_share, seen, after, norms, is_finite)


def _look(grid: Grid) -> tuple[np.ndarray, Coefficients]:
    """The fields of `_Means` as one array, and the coefficients."""
    banks = grid.model.facts.banks
    means = np.empty((len(_Means._fields), banks, len(grid.slab)))
    if grid.is_steady:
        calls = *grid.residual_calls(finding.blank), "operator"
        points = grid.points(TIMES[:1], PLACES, grid.first_patches)
        by_cell = grid.model.probe(calls, points, [*coefficients.ROWS, at.ZEROTH, at.RESIDUAL, at.VALUE])
        by_cell = by_cell.reshape(len(by_cell), 1, _PLACE_COUNT, -1)
        summary = coefficients.summarise(grid, by_cell, grid.first_patches).take(grid.cell, axis=1)
    else:
        summary = np.empty((len(Coefficients._fields), len(grid.slab)))

    banked_rows = [row + bank * at.BANK for row in (at.VALUE, at.RESIDUAL) for bank in range(banks)]
    for slabs in grid.batches:
        patches = grid.patches_of(slabs)
        if grid.is_steady and grid.solved and banks == 1:
            found = _from_table(grid, slabs, by_cell)
        elif grid.is_steady:
            found = grid.model.probe(_residual_calls(grid), grid.points(TIMES, PLACES, patches), banked_rows)
        else:
            calls = *_residual_calls(grid), "operator"
            found = grid.model.probe(calls, grid.points(TIMES, PLACES, patches), [*banked_rows, *coefficients.ROWS])
            unbanked = found[len(banked_rows) :].reshape(len(coefficients.ROWS), _TIME_COUNT, _PLACE_COUNT, -1)
            summary[:, patches] = coefficients.summarise(grid, unbanked, patches)
        value, residual = found[: len(banked_rows)].reshape(2, banks, _TIME_COUNT, _PLACE_COUNT, -1)
        _weigh_crowded_ends(grid, residual, grid.cell[patches])
        _average(_Means(*means[:, :, patches]), value, residual, grid.duration[patches])
    return means, Coefficients(*summary)


def _residual_calls(grid: Grid) -> steps.Calls:
    return grid.residual_calls(finding.read if grid.solved else finding.blank)


def _weigh_crowded_ends(grid: Grid, samples: np.ndarray, cells: np.ndarray) -> None:
    """Weigh samples by [..., place, patch] in the cells at a singular end where the density of paths is infinite.

    All else takes the density in a cell to be even, and what it is in the middle. Here it goes as a negative power of
    the distance, so the cell holds many more paths than that, and most of them are next to the end. Under
    such a weight the residual does not cancel, as it does elsewhere, so it counts for more still.
    """
    for side, power, at_end in grid.crowded_cells:
        shares = UNCANCELLED * np.diff(_AROUND_PLACES ** (1 + power)) / (1 + power) / 0.5**power
        samples[..., at_end[cells]] *= _PLACE_COUNT * (shares if side == 0 else shares[::-1])[:, None]


def _average(means: _Means, value: np.ndarray, residual: np.ndarray, duration: np.ndarray) -> None:
    """Fill in the means of these samples, which are by [bank, time, place, patch]."""
    means.left_value[:] = value[:, 1, 0]
    means.right_value[:] = value[:, 1, -1]
    means.value[:] = abs(value).sum(axis=(1, 2)) / (_TIME_COUNT * _PLACE_COUNT)
    residual = abs(residual)
    for mean, chosen in (
        (means.residual, residual),
        (means.at_stages, residual[:, _COLLOCATED]),
        (means.at_gauss_points, residual[:, :, _COLLOCATED]),
    ):
        mean[:] = chosen.sum(axis=(1, 2)) * (duration / (chosen.shape[1] * chosen.shape[2]))


def _look_at_dates(grid: Grid, table: np.ndarray) -> np.ndarray:
    """Put the guide's jumps in place of the atoms' residuals. Returns `Survey.after`."""
    means = _Means(*table)
    calls = *_residual_calls(grid), *steps.owed(grid.model.facts, grid.solved, grid.dated)
    points = grid.points(TIMES[:1], PLACES, grid.atom_patches)
    found = grid.model.probe(calls, points, [at.AMOUNT, at.AFTER, at.SURVIVES], tangents=True)
    jump, after, survives = found.reshape(3, grid.model.facts.banks, _PLACE_COUNT, -1)
    _weigh_crowded_ends(grid, jump, grid.cell[grid.atom_patches])
    means.residual[:, grid.atom_patches] = abs(jump).sum(axis=1) / _PLACE_COUNT
    means.at_stages[:, grid.atom_patches] = means.at_gauss_points[:, grid.atom_patches] = 0
    if grid.plan.problem.starts_from_point_mass:  # the guide starts exactly as the density does
        means.residual[:, grid.firsts[-1] :] = 0
    return np.where(survives[0, MIDDLE] != 0, after[0, MIDDLE], np.nan)


def _raise_near_zeros(grid: Grid, means: _Means, seen: Coefficients) -> None:
    """Near where the guide changes sign, count it as large as the distance that it moves in the time that is left.

    Its own size falls to 0 there, which would steer paths off as a barrier does.
    """
    crosses = means.left_value * means.right_value < 0
    crosses_edge = means.right_value[:-1] * means.left_value[1:] < 0
    crosses_edge[grid.lasts[:-1]] = False
    crosses[:-1] |= crosses_edge
    zeros = np.flatnonzero(crosses)
    if not len(zeros):
        return
    half = grid.half[grid.cell]
    middle = grid.mesh.cells.left[grid.cell] + half
    time_left = grid.slabs[grid.atoms[grid.epoch], of.END] - grid.slabs[:, of.START]
    reach = np.sqrt(time_left)[grid.slab] / seen.width
    moves = abs(means.right_value - means.left_value) / (2 * half) * reach
    following = np.cumsum(crosses) - crosses  # the number of the next zero
    for nearest in (zeros[np.maximum(following - 1, 0)], zeros[np.minimum(following, len(zeros) - 1)]):
        is_near = (grid.slab[nearest] == grid.slab) & (abs(middle[nearest] - middle) < reach)
        np.maximum(means.value, moves[nearest], out=means.value, where=is_near)


def _raise_near_crowded_ends(grid: Grid, value: np.ndarray, seen: Coefficients) -> None:
    """Beside an end where the density of paths is infinite, count the guide as large as it is a little way off.

    A payoff such as √x is 0 on that end. Steering by it would lead paths away from where most of its residual lies.
    """
    middle = (grid.mesh.cells.left + grid.half)[grid.cell]
    reach = _CROWD * np.sqrt(grid.plan.epochs.last[-1]) / seen.width
    if len(grid.model.facts.barriers) == 2:
        reach = np.minimum(reach, _CROWD)
    for side, _, _ in grid.crowded_cells:
        is_near = abs(middle - side) < reach
        near_count = np.add.reduceat(is_near, grid.firsts, dtype=int)
        first_beyond = grid.firsts + near_count if side == 0 else grid.lasts - near_count
        first_beyond = first_beyond.clip(grid.firsts, grid.lasts)
        np.maximum(value, value[first_beyond][grid.slab], out=value, where=is_near)


def _powers(points: np.ndarray, terms: int, order: int) -> np.ndarray:
    """A derivative of each power at these points, flat by [power, point], with the points padded to a vector."""
    values = polynomial.polyval(points, polynomial.polyder(np.eye(terms), order))
    return np.pad(values, ((0, 0), (0, VECTOR - len(points)))).ravel()


_IN_S, _SLOPE_IN_S, _BEND_IN_S = (_powers(PLACES, of.TERMS, order) for order in range(3))
_IN_TIME, _RATE_IN_TIME = (_powers(1 - 2 * TIMES, of.TIME_TERMS, order) for order in range(2))


class _Evaluating(NamedTuple):
    first_slab: int
    patches: int
    operator: np.ndarray  # by [cell, row, place]: a₂, a₁, a₀, the residual and the value of a blank table
    powers: np.ndarray  # working: V and its rate, by power of s; and then by place
    value: np.ndarray  # by [time, place, patch]
    residual: np.ndarray


_evaluating_of = reader(_Evaluating)
_OPERATOR_ROWS = [coefficients.ROWS.index(at.SECOND), coefficients.ROWS.index(at.FIRST), -3, -2, -1]
_SECOND, _FIRST, _ZEROTH, _BLANK_RESIDUAL, _BLANK_VALUE, _OPERATOR_SIZE = range(0, 6 * VECTOR, VECTOR)


def _from_table(grid: Grid, slabs: range, by_cell: np.ndarray) -> np.ndarray:
    """The value and the residual as a probe would give them, from coefficients that were read once for each cell."""
    operator = np.zeros((len(grid.half), len(_OPERATOR_ROWS), VECTOR))
    operator[:, :, :_PLACE_COUNT] = by_cell[_OPERATOR_ROWS, 0].transpose(2, 0, 1)
    patches = grid.patches_of(slabs)
    count = patches.stop - patches.start
    found = np.empty((2, _TIME_COUNT * _PLACE_COUNT * count))
    grid.model.call(_evaluate, slabs.stop, _Evaluating(slabs.start, count, operator, np.empty(2 * VECTOR), *found))
    return found


@stage(reads=[], writes=[])
def _evaluate(lanes: Pointer, constants: Pointer, slab_count: int) -> None:
    keep_scalar()
    given = _evaluating_of(constants)
    powers = given.powers
    item = 0
    for number in range(given.first_slab, slab_count):
        slab = slab_of(constants, number)
        speed = 2.0 / slab.length if slab.length > 0.0 else 0.0
        for j in range(slab.cell_count):
            table = shifted(array_at(constants, slots.VALUES), (slab.patch + j) * of.TERMS * of.TIME_TERMS)
            operator = shifted(given.operator, (slab.cell + j) * _OPERATOR_SIZE)
            stretch = 1.0 / array_at(constants, slots.CELLS)[(slab.cell + j) * of.CELL_FIELDS + of.HALF]
            for time in range(_TIME_COUNT):
                now = load(table, 0)
                change = 0.0 * now
                for k in range(VECTOR, of.TIME_TERMS * VECTOR, VECTOR):
                    now = now + _IN_TIME[k + time] * load(table, k)
                    change = change + _RATE_IN_TIME[k + time] * load(table, k)
                store(powers, 0, now)
                store(powers, VECTOR, change)
                value = rate = slope = bend = 0.0 * now
                for n in range(of.TERMS):
                    value = value + powers[n] * load(_IN_S, n * VECTOR)
                    slope = slope + powers[n] * load(_SLOPE_IN_S, n * VECTOR)
                    bend = bend + powers[n] * load(_BEND_IN_S, n * VECTOR)
                    rate = rate + powers[VECTOR + n] * load(_IN_S, n * VECTOR)
                diffusion = (load(operator, _SECOND) * bend * stretch + load(operator, _FIRST) * slope) * stretch
                rest = load(operator, _ZEROTH) * value + load(operator, _BLANK_RESIDUAL)
                store(powers, 0, value + load(operator, _BLANK_VALUE))
                store(powers, VECTOR, speed * rate + diffusion + rest)
                for place in range(_PLACE_COUNT):
                    k = (time * _PLACE_COUNT + place) * given.patches + item
                    given.value[k] = powers[place]
                    given.residual[k] = powers[VECTOR + place]
            item += 1
