"""Filling a grid's table: the generated residual, asked at the collocation points, says what equation to solve.

The residual is linear in V. With a bank of the table still 0 it is that bank's source, so the derivatives in the
parameters need no equations of their own.
"""

import numpy as np

from killedsde.runtime.chain import finding, steps
from killedsde.runtime.guide import collocation
from killedsde.runtime.guide.collocation import GAUSS, INTEGRAL, POINTS, RADAU, STAGES
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import ABSORBS, KILL, RETURNS, STAYS, WALL

_WILDEST = 300.0  # the log of the largest first ratio of a density to its carrier
_INSIDE = 1 - 1e-7  # where in an end cell the barrier's condition is read
_ENDS = np.array([-_INSIDE, _INSIDE])


@np.errstate(all="ignore")
def solve(grid: Grid) -> None:
    facts = grid.model.facts
    looked = finding.find, "frame", *steps.pinned(facts), finding.read, "residual"
    inner, dates = grid.points(RADAU, GAUSS), np.flatnonzero(grid.length[grid.slab] == 0)
    blank = tuple(finding.blank if call is finding.read else call for call in looked)  # the same, and sooner
    equation = grid.model.probe((*blank, "operator"), inner, [at.SECOND, at.FIRST, at.ZEROTH, at.RESIDUAL])
    equation[-1] *= not facts.adjoint  # which has no source, and whose blank is its carrier
    equation.reshape(4, -1, len(grid.slab))[:, :, dates] = 0
    for banks in (slice(0, 1), slice(1, facts.banks))[: facts.banks]:
        if banks.start:
            sources = grid.model.probe(looked, inner, [at.RESIDUAL], tangents=True)[0, 1:]
            sources.reshape(len(sources), -1, len(grid.slab))[:, :, dates] = 0
            equation = np.concatenate([equation[:3], sources])
        columns = len(equation) - 3
        arrays = {
            slots.INPUTS: equation,
            slots.INDICES: _at_dates(grid, looked, dates, banks),
            slots.JOINTS: _joints(grid, looked, banks),
            slots.WORK: np.zeros(collocation.work_size(int((grid.tails - grid.heads).max()) + 1, columns)),
        }
        grid.model.call(collocation.march, banks.start, {slots.COLUMNS: columns, **arrays})
        if facts.adjoint:
            _normalise(grid, banks)


def _at_dates(grid: Grid, looked: steps.Calls, dates: np.ndarray, banks: slice) -> np.ndarray:
    """What V is at the end of each epoch, in terms of V in the next."""
    facts, points = grid.model.facts, grid.points(RADAU[:1], GAUSS, dates)
    rows = [at.AMOUNT, at.AFTER, at.SURVIVES]
    amount, after, survives = grid.model.probe((*looked, *steps.owed(facts, True, grid.dated)), points, rows, True)
    found = np.zeros((3 + len(amount[banks]), POINTS, len(dates)))
    found[3:] = amount[banks].reshape(-1, POINTS, len(dates))
    if grid.dated:
        scale = grid.model.probe((*looked, *steps.owed(facts, True, True)), points, [at.LATER_SCALE])[0]
        following = np.tile(np.minimum(grid.slab[dates] + 1, len(grid.length) - 1), POINTS)
        found[:3].reshape(3, -1)[:] = (
            *grid.patch_at(following, after[0]),
            np.where(survives[0] != 0, survives[0] * scale, 0),
        )
    if facts.adjoint:
        found[3:, :, grid.heads[-1] :] = _at_birth(grid, looked)[banks]
    return found


def _at_birth(grid: Grid, looked: steps.Calls) -> np.ndarray:
    """A density over its carrier as t → 0, by [bank, point, cell]. It is exp(∫ FAR_SLANT) from x0."""
    final, cells = np.arange(grid.firsts[-1], len(grid.slab)), slice(grid.heads[-1], None)
    points = grid.points(RADAU[:1], GAUSS, final) | {at.VOLUME: 1.0}
    slant, stretch = grid.model.probe((*looked, "operator"), points, [at.FAR_SLANT, at.VOLUME], True)
    slant[1:] += slant[0] * stretch[1:]
    partial = INTEGRAL @ slant.reshape(len(slant), POINTS, -1) * grid.half[cells]
    before = np.cumsum(partial[:, -1:], axis=2) - partial[:, -1:]
    origin = np.abs(grid.mesh.cells.left[cells] - _origin(grid)[0, 0]).argmin()
    logs = before + partial[:, :-1] - before[:, :, origin, None]
    ratio = np.exp(logs[:1].clip(-_WILDEST, _WILDEST))
    return np.concatenate([ratio, ratio * logs[1:]])


def _origin(grid: Grid) -> np.ndarray:
    """x0 in ξ, by bank."""
    centre, width = grid.model.probe(("frame",), {at.AT_TIME: -grid.plan.epochs.first[0]}, [at.CENTRE, at.WIDTH], True)
    return np.concatenate([centre[:1] / width[0], (centre[1:] - centre[0] * width[1:] / width[0]) / width[0]])


def _normalise(grid: Grid, banks: slice) -> None:
    """The guide has to start as exactly the unit mass at x0, whatever the parameters are."""
    points = {at.AT_TIME: -grid.plan.epochs.first[0], at.AT: _origin(grid)}
    value = grid.model.probe((finding.find, finding.read), points, [at.V], True)[0, :, 0]
    if banks.start:
        grid.values[:, 1:] -= value[1:, None, None] * grid.values[:, :1]
    else:
        grid.values[:] /= value[0]


def _joints(grid: Grid, looked: steps.Calls, banks: slice) -> np.ndarray:
    """V is 0 where paths end, and level where they come back.

    A density is 0 at an open end too, where mass would else flow in. It has slants of its own under a carrier and at a
    wall, and kinks at breaks.
    """
    numbers, adjoint = np.arange(len(grid.length)), grid.model.facts.adjoint
    found = np.zeros((len(grid.slab) + len(numbers), STAGES, 1 + banks.stop - banks.start))
    carried, born = (grid.epoch == grid.epoch[-1]) & adjoint, numbers == numbers[-1]

    def slants(points: dict[int, np.ndarray], slabs: np.ndarray, row: np.ndarray) -> np.ndarray:
        rows = [at.FAR_SLANT, at.END_SLANT, at.WALL_SLANT]
        probed = grid.model.probe((*looked, "operator"), points, [*rows, at.V], True)
        *seen, value = probed.reshape(len(probed), -1, STAGES, len(slabs))
        slant = np.choose(np.searchsorted(rows, np.where(born[slabs], at.FAR_SLANT, row)), seen)
        return np.concatenate([slant[:1], slant[banks] * value[0]]).T

    for side, patches in enumerate((grid.firsts, grid.lasts)):
        edges = patches + numbers + side
        found[edges[grid.ends_in(KILL, ABSORBS, STAYS)[side]]] = np.nan
        found[edges[~grid.closed[side, grid.epoch]]] = np.nan if adjoint else np.inf
        on_wall = grid.ends_in(WALL)[side] & adjoint
        if len(own := np.flatnonzero((carried | on_wall) & ~grid.ends_in(RETURNS)[side])):
            row = np.where(on_wall, at.WALL_SLANT, np.where(grid.ends_in(KILL)[side], at.END_SLANT, at.FAR_SLANT))[own]
            found[edges[own]] = slants(grid.points(RADAU, _ENDS[side : side + 1], patches[own]), own, row)
    if adjoint and (sites := grid.plan.sites) and len((on_breaks := _on_breaks(grid))[0]):
        slabs, patches = on_breaks
        points = grid.points(RADAU, np.array([-1.0]), patches)
        sides = (points | {at.AT: points[at.AT] + way * sites.hair} for way in (1, -1))
        above, below = (slants(side, slabs, at.FAR_SLANT + 0 * slabs) for side in sides)
        found[patches + slabs] = 2 * (above - below)  # for a continuous flux
    return found


def _on_breaks(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The slabs, and the patches whose left edge is on a break throughout its epoch."""
    plan, sites = grid.plan, grid.plan.sites
    assert sites
    firsts = sites.edges.searchsorted(plan.epochs.first)
    low, high = (
        extreme.reduceat(extreme.reduce(sites.places, axis=2), firsts, axis=1) for extreme in (np.minimum, np.maximum)
    )
    still = (high - low < sites.hair / 4) & (np.minimum.reduceat(sites.leaps, firsts, axis=1) > 0)
    site, slabs = np.nonzero(still[:, :: plan.arrow][:, grid.epoch])
    place = low[:, :: plan.arrow][site, grid.epoch[slabs]]
    patches = grid.patch_at(slabs, place + sites.hair / 2)[0]
    kept = (abs(grid.mesh.cells.left[grid.cell[patches]] - place) < sites.hair / 2) & (patches > grid.firsts[slabs])
    return slabs[kept], patches[kept]
