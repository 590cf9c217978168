"""Looking over a grid at a few points of each patch: at the residual, and at the coefficients."""

from typing import NamedTuple

import numpy as np

from killedsde.runtime.chain import finding, steps
from killedsde.runtime.guide.basis import GAUSS, RADAU
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of

# The solver leaves no residual at Gauss places at Radau times. So what shows at a Radau time is the cells' fault, and
# what shows at a Gauss place is the slabs'.
TIMES, _IS_RADAU = np.array([0.02, RADAU[1], 0.7, RADAU[-1]]), slice(1, None, 2)
PLACES, _IS_GAUSS = np.array([-0.97, GAUSS[1], 0.0, GAUSS[-2], 0.97]), slice(1, None, 2)
_COEFFICIENTS = at.DRIFT, at.DRIFT_W, at.DRIFT_T, at.DECAY, at.WIDTH
_ROWS = *_COEFFICIENTS, at.SECOND, at.FIRST, at.SOURCE, at.REBATE_LOW, at.REBATE_HIGH


class Survey(NamedTuple):
    # By patch:
    size: np.ndarray  # of the guide over its carrier; 1 if the paths are not steered
    mass: np.ndarray  # the |residual| over that size, times the patch's duration
    cells_share: np.ndarray  # how much of it finer cells would mend
    norms: np.ndarray  # by bank: the guide's size over that in bank 0
    sound: bool  # whether all of it is finite
    after: np.ndarray  # where a date takes the patch's middle, or NaN if paths end there
    # By [time, place, patch]:
    drift: np.ndarray
    slope: np.ndarray
    trend: np.ndarray
    decay: np.ndarray
    width: np.ndarray
    second: np.ndarray
    first: np.ndarray
    source: np.ndarray
    rebate_low: np.ndarray
    rebate_high: np.ndarray


def _across_zeros(grid: Grid, value: np.ndarray, width: np.ndarray) -> np.ndarray | float:
    """By patch, near where the guide changes sign: how far it moves in the time that is left.

    Its own size falls to 0 there, which would steer paths off as a barrier does. `value` is by [place, patch].
    """
    following = np.append(value[0, 1:], 0)
    following[grid.lasts] = 0
    zeros = np.flatnonzero((value[0] * value[-1] < 0) | (value[-1] * following < 0))
    if not len(zeros):
        return 0.0
    half, slabs = grid.half[grid.cell], grid.slabs
    reach = np.sqrt(slabs[grid.atoms[grid.epoch], of.END] - slabs[:, of.START])[grid.slab] / width
    rise, middle = abs(value[-1] - value[0]) / (2 * half) * reach, grid.mesh.cells.left[grid.cell] + half
    nearest = zeros[(zeros.searchsorted(np.arange(len(half))) + np.array([[-1], [0]])).clip(0, len(zeros) - 1)]
    near = (grid.slab[nearest] == grid.slab) & (abs(middle[nearest] - middle) < reach)
    return np.asarray((rise[nearest] * near).max(axis=0))


@np.errstate(all="ignore")
def survey(grid: Grid, sizes: np.ndarray | None, least_norms: np.ndarray) -> Survey:
    facts, shape = grid.model.facts, (len(TIMES), len(PLACES), len(grid.slab))
    looked = grid.residual_calls(finding.read if grid.solved else finding.blank)
    banked = [row + bank * at.BANK for row in (at.RESIDUAL, at.VALUE) for bank in range(facts.banks)]
    seen = grid.model.probe((*looked, "operator"), grid.points(TIMES, PLACES), [*_ROWS, *banked]).reshape(-1, *shape)
    residual, value = abs(seen[len(_ROWS) :]).reshape(2, facts.banks, *shape)
    if facts.banks == 1 and grid.solved and grid.plan.problem.has_payments:
        value = np.maximum(value, _across_zeros(grid, seen[-1, 1], seen[_ROWS.index(at.WIDTH), 1, 0]))
    length = grid.length[grid.slab]
    residual *= length

    dates = np.flatnonzero(length == 0)
    owed = (*looked, *steps.owed(facts, grid.solved, grid.dated))
    jump, after, survives = grid.model.probe(
        owed, grid.points(TIMES[:1], PLACES, dates), [at.AMOUNT, at.AFTER, at.SURVIVES], True
    )
    residual[..., dates] = abs(jump).reshape(facts.banks, 1, len(PLACES), -1)
    if grid.plan.problem.starts_from_point_mass:  # the guide starts exactly as the density does
        residual[..., grid.firsts[-1] :] = 0
    onward = np.full(len(length), np.nan)
    onward[dates] = np.where(survives[0] != 0, after[0], np.nan).reshape(len(PLACES), -1)[len(PLACES) // 2]

    sound = bool(np.isfinite(residual.sum() + value.sum()))
    if not sound:
        residual[~np.isfinite(residual)] = value[~np.isfinite(value)] = 0
    norms = np.ones(1)
    if facts.banks > 1:  # the banks are weighed as equals
        ratios = (value + residual).sum(axis=(1, 2)) + 1e-300
        norms = (ratios / ratios.sum(axis=0)).mean(axis=1)
        norms = np.maximum(np.fmax(norms / norms[0], least_norms), 1e-30)
        residual, value = (np.tensordot(1 / norms, rows, 1)[None] for rows in (residual, value))
    mass = residual[0].mean(axis=(0, 1))
    size = value[0].mean(axis=(0, 1)) if sizes is None else sizes
    # The solution is at least as large as the residual that a path meets before the drift has swept it out.
    sweeps = length * abs(seen[_ROWS.index(at.FIRST), 1, 2]) / (2 * grid.half[grid.cell])
    size = np.maximum(np.maximum(size, mass / np.fmax(sweeps, 1)), 1e-300) if grid.steered else np.ones(len(mass))
    in_cells, in_slabs = residual[0, _IS_RADAU].mean(axis=(0, 1)), residual[0, :, _IS_GAUSS].mean(axis=(0, 1))
    share = np.where(length > 0, in_cells / (in_cells + in_slabs + 1e-300), 1.0)
    return Survey(size, mass / size, share, norms, sound, onward, *seen[: len(_ROWS)])
