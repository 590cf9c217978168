"""The first condition of a density, which starts as a unit mass at x0.

No mesh can hold that, so the table holds the ratio of the density to a carrier, which starts as the same mass.
"""

import functools

import numpy as np

from killedsde.runtime.chain import finding
from killedsde.runtime.guide.basis import GAUSS, INTEGRAL, POINTS, RADAU
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at
from killedsde.runtime.planning.plan import Plan

_LARGEST_LOG = 300.0  # of the first ratio, lest it overflow


def first_ratio(grid: Grid) -> np.ndarray:
    """The density over its carrier as t → 0, by [bank, Gauss point, cell].

    Its log is the integral, from x0, of what the carrier's drift misses the true one by. FAR_ROBIN is that integrand.
    """
    cells = slice(grid.heads[-1], None)
    patches = np.arange(grid.firsts[-1], len(grid.slab))
    points = grid.points(RADAU[:1], GAUSS, patches) | {at.VOLUME: 1.0}
    calls = *grid.residual_calls(), "operator"
    integrand, stretch = grid.model.probe(calls, points, [at.FAR_ROBIN, at.VOLUME], tangents=True)
    integrand[1:] += integrand[0] * stretch[1:]  # the cells stretch as the parameters change

    from_left_edge = INTEGRAL @ integrand.reshape(len(integrand), POINTS, -1) * grid.half[cells]
    over_cell = from_left_edge[:, -1:]
    to_left_edge = np.cumsum(over_cell, axis=2) - over_cell
    cell_of_x0 = np.abs(grid.mesh.cells.left[cells] - origin(grid.plan)[0, 0]).argmin()
    logs = to_left_edge + from_left_edge[:, :-1] - to_left_edge[:, :, cell_of_x0, None]
    ratio = np.exp(logs[:1].clip(-_LARGEST_LOG, _LARGEST_LOG))
    return np.concatenate([ratio, ratio * logs[1:]])


def normalise(grid: Grid, banks: slice) -> None:
    """Make the guide start as exactly the unit mass, whatever the parameters are: V is 1 there, and its tangents 0."""
    at_origin = {at.AT_TIME: _first_time(grid.plan), at.AT: origin(grid.plan)}
    value = grid.model.probe((finding.find, finding.read), at_origin, [at.V], tangents=True)[0, :, 0]
    if banks.start == 0:
        grid.values[:] /= value[0]
    else:
        grid.values[:, 1:] -= value[1:, None, None] * grid.values[:, :1]


def _first_time(plan: Plan) -> float:
    return float(plan.problem.chain_time(plan.epochs.first[0]))


@functools.lru_cache(maxsize=1)  # a plan has several guides in turn
def origin(plan: Plan) -> np.ndarray:
    """x0 in ξ, by bank."""
    centre, width = plan.model.probe(("frame",), {at.AT_TIME: _first_time(plan)}, [at.CENTRE, at.WIDTH], tangents=True)
    tangents = (centre[1:] - centre[0] * width[1:] / width[0]) / width[0]
    return np.concatenate([centre[:1] / width[0], tangents])
