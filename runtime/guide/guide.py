"""One guide on one mesh: solved, surveyed, and read at the points that it serves."""

import dataclasses
import functools
import math

import numpy as np

from killedsde.runtime.guide import adapting, floors, reading
from killedsde.runtime.guide.anchors import Anchors
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.importance import Importance, set_importance
from killedsde.runtime.guide.intervals import RESOLUTION
from killedsde.runtime.guide.mesh import Mesh
from killedsde.runtime.guide.pace import set_pace
from killedsde.runtime.guide.solver import solve
from killedsde.runtime.guide.survey import UNCANCELLED, Figures, Survey, survey
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Starts

# A residual that few paths meet adds more to the variance than to the mean: by the root of their rarity. A run
# that meets it early ends above its tolerance, so it counts for more still.
_TAIL_POWER = 0.7
_RAREST = 1e4
_NEAR_CLAMP = 100.0  # clamps
_WITHIN_CLAMP = 0.05  # of a tangent's residual in the end cell, the most that such a start hides from the paths
_MOST_CROWDED_STEPS = 40.0
_STEPS_PER_JUMP = 1.3  # since a step may also end at its limit


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    """For the plain chain the table is blank, and the mesh only sets the lengths of steps."""

    grid: Grid
    anchors: Anchors
    seen: Survey
    importance: Importance
    # By [bank, point]:
    figure: np.ndarray
    scale: np.ndarray  # what the figure would be if nothing in it cancelled
    floor: np.ndarray  # the error that paths cannot see
    # By point:
    relative: np.ndarray  # the residual that its paths can expect, over the guide's size; epochs add as noises do
    patches: np.ndarray  # where its paths start

    @property
    def is_finite(self) -> bool:
        return bool(self.seen.is_finite and np.isfinite(self.figure).all())

    def in_end_cell(self, at_end: np.ndarray) -> float:
        """The relative residual that paths meet in these cells, which lie at an end that they crowd."""
        return float(self.importance.met[at_end[self.grid.cell]].sum() / UNCANCELLED)

    def _jumps(self) -> np.ndarray:
        """By patch: how many a path makes there, on average."""
        return np.asarray(self.importance.presence * self.grid.duration / self.grid.patches[:, of.MEAN_GAP])

    @functools.cached_property
    def steps(self) -> float:
        """About how many a path takes."""
        return float(len(self.grid.atoms) + _STEPS_PER_JUMP * self._jumps().sum())

    @property
    def stiffest(self) -> tuple[float, float]:
        """The t and x at which paths take most of them."""
        point = self.grid.points(np.array([0.5]), np.zeros(1), np.array([self._jumps().argmax()]))
        t = self.grid.plan.problem.model_time(point[at.AT_TIME][0])
        return t, self.grid.model.probe(("frame", "coefficients"), point, [at.STATE])[0, 0]

    def finer(self, gain: float) -> Mesh:
        """A mesh with about 1/gain of the residual that paths meet on this one."""
        grid = self.grid
        width = self.seen.coefficients.width[grid.firsts[grid.atoms]]
        too_short = grid.length < 10 * RESOLUTION * abs(grid.slabs[:, of.END])
        too_fine = grid.half < adapting.finest_in_time(grid.mesh, width)[grid.mesh.cells.epoch]
        met = np.where(too_fine[grid.cell] & too_short[grid.slab], 0, self.importance.met)  # no cut can mend those
        # The gain is wanted in the residual as it is, and also with that of rare places counted for more.
        with_rare = met * self._rarity() ** _TAIL_POWER
        residual = np.maximum(met / met.sum(), with_rare / with_rare.sum())
        in_cells = np.bincount(grid.cell, residual * self.seen.cells_share)
        in_slabs = np.add.reduceat(residual * (1 - self.seen.cells_share), grid.firsts)[grid.timed]
        return adapting.refined(grid.plan, grid.mesh, in_cells, in_slabs, width, gain * residual.sum())

    def _rarity(self) -> np.ndarray:
        """By patch: one path in so many goes as far as it towards an open end."""
        grid = self.grid
        presence = self.importance.presence
        below = np.cumsum(presence) - presence
        below -= below[grid.firsts][grid.slab]
        in_slab = np.add.reduceat(presence, grid.firsts)[grid.slab]
        further_out = np.where(grid.closed[:, grid.epoch[grid.slab]], in_slab, [below + presence, in_slab - below])
        return np.asarray(np.fmin(np.fmax(in_slab / further_out.min(axis=0), 1), _RAREST))


def solved_grid(plan: Plan, mesh: Mesh, anchors: Anchors) -> Grid:
    grid = Grid(plan, mesh, anchors, solved=True, steered=True)
    solve(grid)
    return grid


def make_guide(
    plan: Plan, mesh: Mesh, anchors: Anchors, starts: Starts, solved: bool, sizes: np.ndarray | None = None
) -> Guide:
    """The `sizes` of a solution on the same mesh may steer a chain that has none."""
    if solved:
        return guide_on(solved_grid(plan, mesh, anchors), anchors, starts)
    return guide_on(Grid(plan, mesh, anchors, solved=False, steered=sizes is not None), anchors, starts, sizes)


def _is_born_at_clamp(plan: Plan, side: int) -> bool:
    """Whether a density starts so near to that end that its early changes lie within the clamp, where no step ends."""
    if not plan.problem.starts_from_point_mass:
        return False
    return bool(abs(plan.fan.at[0, 0] - side) < _NEAR_CLAMP * abs(plan.inside[side] - side))


@np.errstate(all="ignore")
def guide_on(grid: Grid, anchors: Anchors, starts: Starts, sizes: np.ndarray | None = None) -> Guide:
    """Survey a grid, and fill in all that paths need of it."""
    figure, carrier = reading.read(grid, starts)
    size = abs(figure)
    length = reading.diffusion_length(grid, starts)
    weight = abs(carrier[0]) * starts.weight(length)
    patches = grid.patch_at(grid.slab_at(starts.time), starts.xi)[0]
    clearance = np.minimum(reading.to_barrier(grid, starts) / grid.half[grid.cell[patches]], 1)
    seen = survey(grid, sizes, Figures(size, patches, weight * clearance))
    importance = set_importance(grid, seen, patches)
    set_pace(grid, seen.coefficients, starts)

    scale = size
    if grid.solved:
        usual = seen.size[patches] * weight
        usual[starts.on_end] = 0  # there the guide is far below its size in the patch, and the weight makes up for it
        scale = size + seen.norms[:, None] * (usual + size[0])
    relative = importance.ahead[patches] / math.sqrt(len(grid.atoms))
    floor = floors.unseen(grid, starts, length, patches, figure, scale)
    guide = Guide(grid, anchors, seen, importance, figure, scale, floor, relative, patches)
    if not grid.solved:
        return guide
    for side, _, at_end in grid.crowded_cells:
        in_end_cell = guide.in_end_cell(at_end) * scale
        if guide.steps > _MOST_CROWDED_STEPS:
            # The weights of so many steps are so uneven there that a run may meet nothing late in its paths.
            floor += in_end_cell / 2
        elif _is_born_at_clamp(grid.plan, side):
            floor[1:] += _WITHIN_CLAMP * in_end_cell[1:]
    return guide
