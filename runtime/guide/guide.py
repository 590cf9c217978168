"""One guide on one mesh: solved, surveyed, and read at the points that it serves."""

import dataclasses
import math

import numpy as np

from killedsde.runtime.chain import finding
from killedsde.runtime.guide import mesh as meshing
from killedsde.runtime.guide.anchors import Anchors
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.pace import set_pace
from killedsde.runtime.guide.solver import solve
from killedsde.runtime.guide.survey import Survey, survey
from killedsde.runtime.guide.worth import Worth, set_worth
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native.facts import WALL
from killedsde.runtime.planning.ends import CLAMP
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.sites import HAIR
from killedsde.runtime.planning.starts import Starts

# What no path can correct, relative to the guide's size at the start: rounding, and the Lamperti table.
_ROUNDING, _TABLE, _TABLE_SLOPE = 3e-13, 2e-11, 1e-9
_STEPS_PER_JUMP = 1.3  # since a step may also end at its limit
_ASIDE = 1e-8  # a second derivative is the mean of those this many standard deviations to either side


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    """For the plain chain the table is blank, and the mesh only sets the pace."""

    grid: Grid
    seen: Survey
    worth: Worth
    # By [bank, point]:
    figure: np.ndarray
    scale: np.ndarray  # what the figure would be if nothing in it cancelled
    floor: np.ndarray  # the error that paths cannot see
    # By point:
    relative: np.ndarray  # the residual that its paths can expect, over the guide's size; epochs add as noises do

    @property
    def _jumps(self) -> np.ndarray:
        grid = self.grid
        return np.asarray(self.worth.presence * grid.length[grid.slab] / grid.patches[:, of.PACE])

    @property
    def steps(self) -> float:
        """About how many a path takes."""
        return float(len(self.grid.atoms) + _STEPS_PER_JUMP * self._jumps.sum())

    @property
    def stiffest(self) -> tuple[float, float]:
        """The t and x at which paths take most of them."""
        point = self.grid.points(np.array([0.5]), np.zeros(1), np.array([self._jumps.argmax()]))
        return abs(point[at.AT_TIME][0]), self.grid.model.probe(("frame", "coefficients"), point, [at.STATE])[0, 0]

    def finer(self, gain: float) -> meshing.Mesh:
        grid, masses = self.grid, self.worth.masses
        in_cells = np.bincount(grid.cell, masses * self.seen.cells_share)
        in_slabs = np.add.reduceat(masses * (1 - self.seen.cells_share), grid.firsts)[grid.timed]
        return meshing.refined(
            grid.plan, grid.mesh, in_cells, in_slabs, self.seen.width[0, 0, grid.firsts[grid.atoms]], gain
        )


@np.errstate(all="ignore")
def make_guide(
    plan: Plan, mesh: meshing.Mesh, anchors: Anchors, starts: Starts, solved: bool, sizes: np.ndarray | None = None
) -> Guide:
    """The `sizes` of a solution on the same mesh may steer a chain that has none."""
    grid, facts = Grid(plan, mesh, anchors, solved, solved or sizes is not None), plan.model.facts
    if solved:
        solve(grid)
    seen = survey(grid, sizes)
    patches = grid.patch_at(grid.slab_at(starts.time), starts.state[0, 0])[0]
    worth = set_worth(grid, seen, patches)
    set_pace(grid, seen, starts)

    first, last, _ = plan.epochs
    width, deviation = seen.width[-1, 0, patches], np.sqrt(grid.slabs[-1, of.END] - starts.time)
    length = np.minimum(deviation, width if len(facts.barriers) == 2 else math.inf)
    calls = finding.find, "frame", finding.read if solved else finding.blank, "figure"
    rows = dict(zip((at.AT, at.P, at.A, at.B), starts.state, strict=True)) | {at.AT_TIME: starts.time}
    shifts = np.array([0.0])
    if starts.order == 2:  # on an edge V'' has two values, and the paths correct their mean
        shifts = np.array([-_ASIDE, _ASIDE])
    found, (low, high) = [], _DOMAINS[len(facts.barriers)]
    for shift in shifts:
        moved = starts.state[0].copy()
        moved[0] += shift * length / width
        moved[0] = np.where((moved[0] > low) & (moved[0] < high), moved[0], 2 * starts.state[0, 0] - moved[0])
        found.append(grid.model.probe(calls, rows | {at.AT: moved}, [at.FIGURE, at.CARRIER], tangents=True))
    figure, carrier = np.mean(found, axis=0)
    figure += starts.offset
    usual = seen.size[patches] * abs(carrier[0]) * sum(abs(starts.state[1 + k, 0]) / length**k for k in range(3))
    scale = abs(figure) + seen.norms[:, None] * (usual + abs(figure[0])) * solved
    share = np.full(
        (facts.banks, 1), _ROUNDING * (1 + len(grid.slabs) / 100) + 10 * (first[1:] - last[:-1]).sum() / last[-1]
    )
    share += 10 * HAIR * bool(plan.sites or WALL in facts.ends) * facts.adjoint + starts.error
    if facts.tabulated:
        share[0], share[1:] = share[0] + _TABLE, share[1:] + _TABLE_SLOPE
    share += 3 * CLAMP**2 * bool(plan.question.singular) * facts.adjoint
    return Guide(grid, seen, worth, figure, scale, share * scale, worth.ahead[patches] / math.sqrt(len(first)))


_DOMAINS = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)  # of ξ, by the number of barriers
