"""The conditions on V at the two ends of the mesh, and at the edges inside it where the drift jumps.

    at                                      a value                 a density
    an end at which paths stop              V = 0                   V = 0, or Robin under the carrier
    a wall                                  V' = 0                  Robin: no flux
    a singular end that paths return from   V' = 0                  V' = 0
    an open end of the mesh                 V' stays as it was      V = 0, or Robin under the carrier
    a jump of the drift                     V' is continuous        V' jumps, so that the flux is continuous

V can be 0 at a barrier because the guide adds the rebate to it. The carrier is itself 0 there, so the ratio to it is
not, and the equation's own limit at the barrier gives the Robin coefficient.
"""

import numpy as np

from killedsde.runtime.guide.basis import RADAU, STAGES
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.marching import DIRICHLET, OPEN, ROBIN, Edges
from killedsde.runtime.native import layout as at
from killedsde.runtime.native.facts import ABSORBS, KILL, RETURNS, STAYS, WALL
from killedsde.runtime.planning.sites import Sites

_JUST_INSIDE = 1e-7  # how far in s from each end its condition is read
_ROBIN_ROWS = at.FAR_ROBIN, at.END_ROBIN, at.WALL_ROBIN
_OF_DRIFT, _AT_BARRIER, _AT_WALL = range(len(_ROBIN_ROWS))


def edge_conditions(grid: Grid, banks: slice) -> Edges:
    problem = grid.plan.problem
    kinds = np.full((2, len(grid.atoms)), float(DIRICHLET if problem.vanishes_at_open_ends else OPEN))
    for side, end in enumerate(grid.model.facts.ends):
        kinds[side, grid.closed[side]] = DIRICHLET if end in (KILL, ABSORBS, STAYS) else ROBIN
    count = len(grid.slab) + len(grid.length)
    edges = Edges(
        kind=kinds.T.take(grid.epoch, axis=0),
        robin=np.zeros((count, STAGES)),
        source=np.zeros((count, STAGES, banks.stop - banks.start)),
    )
    if problem.conserves_mass:
        _set_robin_ends(grid, banks, edges)
        if grid.plan.sites:
            _set_kinks(grid, banks, edges, grid.plan.sites)
    return edges


def _set_robin_ends(grid: Grid, banks: slice, edges: Edges) -> None:
    """A density's conditions at a wall, and in the epoch of its carrier."""
    on_wall = grid.ends_in(WALL)
    under_carrier = grid.epoch == grid.epoch[-1]
    sides, slabs = np.nonzero((under_carrier | on_wall) & ~grid.ends_in(RETURNS))
    if not len(slabs):
        return
    choice = np.where(on_wall, _AT_WALL, np.where(grid.ends_in(KILL), _AT_BARRIER, _OF_DRIFT))[sides, slabs]
    patches = np.where(sides == 0, grid.firsts[slabs], grid.lasts[slabs])
    points = grid.points(RADAU, np.where(sides == 0, _JUST_INSIDE - 1, 1 - _JUST_INSIDE)[None], patches)
    own = patches + slabs + sides
    edges.kind[slabs, sides] = ROBIN
    edges.robin[own], edges.source[own] = _read_robin(grid, banks, points, slabs, choice)


def _set_kinks(grid: Grid, banks: slice, edges: Edges, sites: Sites) -> None:
    """Where the drift jumps by δ, a density's flux is continuous if V' jumps by 2δ·V."""
    slabs, patches = _patches_on_sites(grid, sites)
    if not len(slabs):
        return
    points = grid.points(RADAU, np.array([-1.0]), patches)
    choice = np.full(len(slabs), _OF_DRIFT)
    just_above = points | {at.AT: points[at.AT] + sites.hair}
    just_below = points | {at.AT: points[at.AT] - sites.hair}
    robin_above, source_above = _read_robin(grid, banks, just_above, slabs, choice)
    robin_below, source_below = _read_robin(grid, banks, just_below, slabs, choice)
    edges.robin[patches + slabs] = 2 * (robin_above - robin_below)
    edges.source[patches + slabs] = 2 * (source_above - source_below)


def _read_robin(
    grid: Grid, banks: slice, points: dict[int, np.ndarray], slabs: np.ndarray, choice: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ρ by [slab, stage] and d by [slab, stage, bank], from the one of `_ROBIN_ROWS` that is chosen for each slab.

    Differentiating V' = ρV in a parameter gives a tangent the same ρ, and the source d = ∂ρ·V.
    """
    calls = *grid.residual_calls(), "operator"
    found = grid.model.probe(calls, points, [*_ROBIN_ROWS, at.V], tangents=True)
    of_drift, at_barrier, at_wall, value = found.reshape(len(found), -1, STAGES, len(slabs))
    at_time_zero = slabs == len(grid.length) - 1  # the first ratio has this slope at every kind of end
    robin = np.where(at_time_zero | (choice == _OF_DRIFT), of_drift, np.where(choice == _AT_WALL, at_wall, at_barrier))
    return robin[0].T, (robin[banks] * value[0]).T


def _patches_on_sites(grid: Grid, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """The slabs and the patches whose left edge is on a jump of the drift, throughout their epoch."""
    problem = grid.plan.problem
    # These are by [site, epoch].
    first_slices = sites.edges.searchsorted(grid.plan.epochs.first)
    lowest = np.minimum.reduceat(sites.places.min(axis=2), first_slices, axis=1)
    highest = np.maximum.reduceat(sites.places.max(axis=2), first_slices, axis=1)
    always_jumps = np.minimum.reduceat(sites.leaps, first_slices, axis=1) > 0
    is_at_rest = (highest - lowest < sites.hair / 4) & always_jumps

    site, slabs = np.nonzero(problem.in_chain_order(is_at_rest)[:, grid.epoch])
    place = problem.in_chain_order(lowest)[site, grid.epoch[slabs]]
    patches = grid.patch_at(slabs, place + sites.hair / 2)[0]
    is_on_edge = abs(grid.mesh.cells.left[grid.cell[patches]] - place) < sites.hair / 2
    kept = is_on_edge & (patches > grid.firsts[slabs])
    return slabs[kept], patches[kept]
