"""A finer mesh, from how much of the residual each cell and each slab of the last one is to blame for.

The aim is that all intervals leave the same residual. An interval's `excess` is its own residual over that share.
Where the solution is smooth the residual falls as a high power of the interval's length, so a few equal pieces remove
the excess. Beside a singular point it falls slowly, and the pieces are graded towards that point.
"""

import numpy as np

from killedsde.runtime.guide.basis import POINTS, STAGES
from killedsde.runtime.guide.end_cells import rough_end
from killedsde.runtime.guide.intervals import ANY_SIZE, RESOLUTION, Intervals
from killedsde.runtime.guide.mesh import (
    CELL_RATIO,
    LEAST_AGE,
    SLAB_PER_CELL,
    SLAB_RATIO,
    Mesh,
    resolving_point_mass,
)
from killedsde.runtime.native.facts import RETURNS
from killedsde.runtime.planning.plan import Plan

_MOST_PIECES = 6.0  # into which one round cuts an interval, apart from the grading
_DEEPEST_CUT = 3e-3  # the smallest piece that one round cuts at a singular point, as a share of the interval
_FINEST_AT_END = 1e-3  # the least cell at a singular end, over its clamp
_EVEN_CELLS = 1.4  # the error is of order 7 or 8 in the cells' lengths,
_EVEN_SLABS = 1.5  # and of order 6 in the slabs'
_GRADED_EXCESS = 4.0  # from this excess on, a cell at a singular point takes the slabs along with it


def finest_in_time(mesh: Mesh, width: np.ndarray) -> np.ndarray:
    """By epoch, the finest cell that its last slab can follow, given the digits of time.

    What is sharp at the epoch's end fills a finer cell well within that slab, which only magnifies the residual.
    """
    last_slab = mesh.slabs.epoch.searchsorted(np.arange(len(width)), "right") - 1
    return np.asarray(np.sqrt(RESOLUTION * abs(mesh.slabs.right[last_slab]) / SLAB_PER_CELL) / width)


def refined(plan: Plan, mesh: Mesh, in_cells: np.ndarray, in_slabs: np.ndarray, width: np.ndarray, gain: float) -> Mesh:
    """A mesh with about 1/gain of the residual. `width` is each epoch's, to turn ξ into w."""
    to_blame = np.count_nonzero(in_cells > 0) + np.count_nonzero(in_slabs > 0)
    share = (in_cells.sum() + in_slabs.sum()) / gain / to_blame
    cells, finest = _finer_cells(plan, mesh, np.maximum(in_cells / share, 1), width)
    slabs = _finer_slabs(plan, mesh.slabs, np.maximum(in_slabs / share, 1), finest * width)
    return resolving_point_mass(plan, Mesh(cells, slabs))


def _finer_cells(plan: Plan, mesh: Mesh, excess: np.ndarray, width: np.ndarray) -> tuple[Intervals, np.ndarray]:
    """The cells, and by epoch the finest new one at a singular point."""
    cells = mesh.cells
    size = cells.size
    at_singularity = size * np.maximum(excess**-0.5, _DEEPEST_CUT)
    at_singularity = np.maximum(at_singularity, np.minimum(finest_in_time(mesh, width)[cells.epoch], size))
    is_graded = (cells.sharp_left | cells.sharp_right) & (excess > _GRADED_EXCESS)

    for side, end in plan.question.singular:
        at_end = cells.left == 0 if side == 0 else cells.right == 1
        least = abs(plan.inside[side] - side)
        if rough := rough_end(plan, side):  # it is as rough at all times, so the slabs need not follow
            at_singularity = np.where(at_end, size * excess ** (-1 / rough.power), at_singularity)
            least = rough.least_cell
            is_graded &= ~at_end
        elif not (end.kind == RETURNS and plan.problem.conserves_mass):
            # The exception is smooth within the clamp, and its residual has few digits there.
            least *= _FINEST_AT_END
        at_singularity = np.where(at_end, np.maximum(at_singularity, least), at_singularity)
        excess = np.where(at_end & (size < 2 * least), 1, excess)

    at_left = np.where(cells.sharp_left, at_singularity, ANY_SIZE)
    at_right = np.where(cells.sharp_right, at_singularity, ANY_SIZE)
    longest = size / np.minimum(excess ** (1 / POINTS), _MOST_PIECES)
    finest = np.full(len(width), ANY_SIZE)
    np.minimum.at(finest, cells.epoch[is_graded], at_singularity[is_graded])
    return cells.cut(at_left, at_right, longest, CELL_RATIO), finest


def _finer_slabs(plan: Plan, slabs: Intervals, excess: np.ndarray, finest_cell: np.ndarray) -> Intervals:
    """An epoch's last slab also follows its finest cell, which is given in w."""
    at_end = slabs.size * np.maximum(1 / excess, _DEEPEST_CUT)
    at_end = np.minimum(at_end, SLAB_PER_CELL * finest_cell[slabs.epoch] ** 2)
    longest = slabs.size / np.minimum(excess ** (1 / STAGES), _MOST_PIECES)
    if plan.problem.starts_from_point_mass:
        # Over its carrier a density is smooth at t = 0, unless it starts on a site, where it goes as √t.
        cut = max(excess[-1] ** -2, _DEEPEST_CUT**1.5) if plan.has_sites else max(excess[-1] ** -0.5, 0.1)
        at_end[-1] = max(slabs.size[-1] * cut, LEAST_AGE * plan.problem.model_time(slabs.left[0]))
        longest[-1] = max(longest[-1], at_end[-1])
    return slabs.cut(ANY_SIZE, np.where(slabs.sharp_right, at_end, ANY_SIZE), longest, SLAB_RATIO)


def evenly_finer(mesh: Mesh) -> Mesh:
    """A mesh on which a smooth solution has a tenth of the error or less. Between any two knots it has more pieces."""
    cells = mesh.cells.cut(ANY_SIZE, ANY_SIZE, mesh.cells.size / _EVEN_CELLS, CELL_RATIO)
    slabs = mesh.slabs.cut(ANY_SIZE, ANY_SIZE, mesh.slabs.size / _EVEN_SLABS, SLAB_RATIO)
    return Mesh(cells, slabs)
