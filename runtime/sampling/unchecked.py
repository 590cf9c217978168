"""The guide's figure alone, for `paths=0`. No path checks it, so it has no error bar.

The equation is solved on a coarse mesh, and again on an evenly finer one. The finer figure stands once the
two nearly agree, since its own error is far below their difference. If they do not, finer meshes follow: evenly finer
while agreement is near, and else cut where the residual is largest for the points that disagree. Only that needs a
survey, so most figures cost two small solves.
"""

import numpy as np

from killedsde.runtime.errors import InputError
from killedsde.runtime.guide import adapting, beyond, reading
from killedsde.runtime.guide.anchors import Anchors
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.guide import guide_on, solved_grid
from killedsde.runtime.guide.outset import find_outset
from killedsde.runtime.guide.resolution import for_figure
from killedsde.runtime.laws import Law
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Points, Starts, find_starts
from killedsde.runtime.sampling.goal import Goal
from killedsde.runtime.sampling.refining import UNRESOLVED

_DEFAULT_RTOL = 1e-6
_LEAST_RTOL = 1e-12
_BETTER = 10.0  # an evenly finer mesh divides the error by this at least
_NEAR = 1e3  # a difference that is at most so many times too large is left to even refinement
_SLOW = 4.0  # unless the last round has divided it by less than this
_GAIN = 100.0  # that a cut by the residual aims at
_CANCELLED = 1e-3  # a figure that cancels to less than this share of its scale gets the digits of that share
_BEYOND = 0.3  # of the wanted error: what may be left beyond the mesh
_PATIENCE = 2  # so many rounds in a row may fail to halve the difference of a resolved guide
_ROUNDED = 100.0  # if rounding or cost ends the rounds, two figures may differ by so many times the wanted error
_MOST_ROUNDS = 12
_MOST_PATCHES = 400_000  # in all banks together


@np.errstate(all="ignore")
def figure_alone(plan: Plan, points: Points, law: Law, goal: Goal) -> np.ndarray:
    """By [point, output]. The outputs are the last banks, one for each column of `points.tol`."""
    rtol = max(goal.rtol or (0.0 if goal.tol else _DEFAULT_RTOL), _LEAST_RTOL)
    resolution = for_figure(goal.rtol or _DEFAULT_RTOL, is_curve=points.T.min() < points.T.max())
    while True:
        dated_plan, starts, anchors, mesh = find_outset(plan, points, resolution)
        grid = solved_grid(dated_plan, mesh, anchors)
        figure = reading.read(grid, starts)[0]
        wanted = _wanted(figure, points, rtol)
        if not (_needs_wider_mesh(grid, anchors, starts, wanted) and (wider := plan.deeper())):
            return _converged(grid, anchors, points, starts, figure, rtol)[-points.tol.shape[1] :].T
        plan = wider


def _wanted(figure: np.ndarray, points: Points, rtol: float) -> np.ndarray:
    """The error that each figure may have, by [bank, point].

    A tangent may cross 0 along a curve, where it needs no digits of its own. So it is measured against the value too,
    times its usual ratio to the value.
    """
    size = abs(figure)
    tol = points.tol.T
    wanted = np.empty_like(size)
    wanted[0] = np.maximum(rtol * size[0], tol[0]) if len(tol) == len(size) else np.inf
    if len(size) > 1:
        norms = size[1:].max(axis=1, keepdims=True) / (size[0].max() + 1e-300)
        wanted[1:] = np.maximum(rtol * (size[1:] + norms * size[0]), tol[1 - len(size) :] * np.maximum(norms, 1))
    return wanted


def _needs_wider_mesh(grid: Grid, anchors: Anchors, starts: Starts, wanted: np.ndarray) -> bool:
    if grid.closed.all():
        return False
    if not (grid.values.any() or grid.model.facts.vanishes):  # something is paid, and the mesh has met none of it
        return True
    if (beyond.at_most(grid, starts) <= _BEYOND * wanted).all():
        return False
    guide = guide_on(grid, anchors, starts)
    return bool((beyond.unreached(guide, starts) > _BEYOND * np.maximum(wanted, guide.floor)).any())


def _converged(
    grid: Grid, anchors: Anchors, points: Points, starts: Starts, figure: np.ndarray, rtol: float
) -> np.ndarray:
    """The figure on ever finer meshes, from this one on, until it agrees with that on an evenly coarser one."""
    plan = grid.plan
    least = np.full_like(figure, 1e-300)  # no error below this is asked for
    last_difference = None  # since the last cut by the residual
    best = figure
    best_excess = np.inf
    stalled = 0
    for _ in range(_MOST_ROUNDS):
        mesh = adapting.evenly_finer(grid.mesh)
        if not np.isfinite(figure).all() or mesh.patch_count * len(figure) > _MOST_PATCHES:
            break
        coarser = figure
        grid = solved_grid(plan, mesh, anchors)
        figure = reading.read(grid, starts)[0]

        # The error is the sum of all later differences. They fall more slowly if the solution is not smooth.
        wanted = np.maximum(_wanted(figure, points, rtol), least)
        differences = abs(figure - coarser) / wanted
        falls_by = last_difference / differences.max() if last_difference else _BETTER + 1
        last_difference = differences.max()
        excess = differences / min(max(falls_by - 1, 1), _BETTER)  # the error over the wanted one
        if excess.max() <= 1:
            return figure
        stalled = 0 if last_difference < best_excess / 2 else stalled + 1
        if last_difference < best_excess:
            best = figure
            best_excess = last_difference
        if excess.max() <= _NEAR and falls_by > _SLOW:
            continue

        # Only the points that disagree have a say in where the mesh is cut.
        failing = np.flatnonzero(~(excess <= 1).all(axis=0))
        guide = guide_on(grid, anchors, find_starts(plan, points.take(failing)))
        is_resolved = guide.relative <= UNRESOLVED  # else its scale may be far too large
        least[:, failing[is_resolved]] = np.maximum(guide.floor, rtol * _CANCELLED * guide.scale)[:, is_resolved]
        if (excess * wanted <= np.maximum(wanted, least)).all():
            return figure
        mesh = guide.finer(_GAIN)
        if (stalled >= _PATIENCE and is_resolved.all()) or mesh.patch_count * len(figure) > _MOST_PATCHES:
            break
        grid = solved_grid(plan, mesh, anchors)
        figure = reading.read(grid, starts)[0]
        last_difference = None

    if best_excess <= _ROUNDED:
        return best
    raise InputError(
        "paths=0 gives the guide's figure alone, and the guide could not be resolved. Run with paths, or give a larger "
        "rtol or tol."
    )
