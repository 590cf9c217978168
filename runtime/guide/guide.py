"""One guide on one mesh: solved, surveyed, and read at the points that it serves."""

import dataclasses
import math

import numpy as np

from killedsde.runtime.chain import finding
from killedsde.runtime.guide import adapting, floors
from killedsde.runtime.guide.anchors import Anchors
from killedsde.runtime.guide.grid import Grid
from killedsde.runtime.guide.intervals import RESOLUTION
from killedsde.runtime.guide.mesh import Mesh
from killedsde.runtime.guide.pace import set_pace
from killedsde.runtime.guide.solver import solve
from killedsde.runtime.guide.survey import Survey, survey
from killedsde.runtime.guide.worth import Worth, set_worth
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.planning.plan import Plan
from killedsde.runtime.planning.starts import Starts

_DOMAINS = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)  # of ξ, by the number of barriers
# A residual that few paths meet adds more to the variance than to the mean: by the root of their rarity. A run
# that meets it early ends above its tolerance, so it counts for more still.
_TAIL_POWER, _RAREST = 0.7, 1e4
_STEPS_PER_JUMP = 1.3  # since a step may also end at its limit
_ASIDE = 1e-8  # a second derivative is the mean of those this many standard deviations to either side


@dataclasses.dataclass(frozen=True, eq=False)
class Guide:
    """For the plain chain the table is blank, and the mesh only sets the pace."""

    grid: Grid
    anchors: Anchors
    seen: Survey
    worth: Worth
    # By [bank, point]:
    figure: np.ndarray
    scale: np.ndarray  # what the figure would be if nothing in it cancelled
    floor: np.ndarray  # the error that paths cannot see
    # By point:
    relative: np.ndarray  # the residual that its paths can expect, over the guide's size; epochs add as noises do
    patches: np.ndarray  # where its paths start

    @property
    def is_finite(self) -> bool:
        return bool(self.seen.sound and np.isfinite(self.figure).all())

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

    @property
    def _rarity(self) -> np.ndarray:
        """By patch: one path in so many goes as far as it towards an open end."""
        grid, presence = self.grid, self.worth.presence
        before = np.cumsum(presence) - presence
        before -= before[grid.firsts][grid.slab]
        whole = np.add.reduceat(presence, grid.firsts)[grid.slab]
        tails = np.where(grid.closed[:, grid.epoch[grid.slab]], whole, [before + presence, whole - before])
        return np.asarray(np.nan_to_num(whole / tails.min(axis=0), nan=1).clip(1, _RAREST))

    def finer(self, gain: float) -> Mesh:
        grid, masses = self.grid, self.worth.masses * self._rarity**_TAIL_POWER
        width = self.seen.width[0, 0, grid.firsts[grid.atoms]]
        too_fine = grid.half[grid.cell] < adapting.finest_in_time(grid.mesh, width)[grid.epoch[grid.slab]]
        too_short = grid.length < 10 * RESOLUTION * abs(grid.slabs[:, of.END])
        masses = np.where(too_fine & too_short[grid.slab], 0, masses)  # no cut can mend those
        in_cells = np.bincount(grid.cell, masses * self.seen.cells_share)
        in_slabs = np.add.reduceat(masses * (1 - self.seen.cells_share), grid.firsts)[grid.timed]
        return adapting.refined(grid.plan, grid.mesh, in_cells, in_slabs, width, gain)


@np.errstate(all="ignore")
def make_guide(
    plan: Plan, mesh: Mesh, anchors: Anchors, starts: Starts, solved: bool, sizes: np.ndarray | None = None
) -> Guide:
    """The `sizes` of a solution on the same mesh may steer a chain that has none."""
    grid, facts = Grid(plan, mesh, anchors, solved, solved or sizes is not None), plan.model.facts
    if solved:
        solve(grid)
    length = np.sqrt(grid.slabs[-1, of.END] - starts.time)
    length = np.minimum(length, starts.width if len(facts.barriers) == 2 else math.inf)
    figure, carrier = _read(grid, starts, _ASIDE * length / starts.width)
    figure += starts.offset

    # A derivative may lie wholly in the carrier. The table's own is then rounding, and no measure of it.
    least_norms = np.zeros(facts.banks)
    if plan.problem.has_carrier and figure[0].any():
        least_norms = abs(figure).sum(axis=1) / abs(figure[0]).sum()
    seen = survey(grid, sizes, least_norms)
    patches = grid.patch_at(grid.slab_at(starts.time), starts.state[0, 0])[0]
    worth = set_worth(grid, seen, patches)
    set_pace(grid, seen, starts)

    # Next to a singular end the guide is far below its size in the patch, and the weight makes up for that.
    usual = np.where(starts.on_end, 0, seen.size[patches] * abs(carrier[0]) * starts.weight(length))
    scale = abs(figure) + seen.norms[:, None] * (usual + abs(figure[0])) * solved
    relative = worth.ahead[patches] / math.sqrt(len(plan.low))
    floor = floors.unseen(grid, starts, length, patches, figure, scale)
    return Guide(grid, anchors, seen, worth, figure, scale, floor, relative, patches)


def _read(grid: Grid, starts: Starts, aside: np.ndarray) -> np.ndarray:
    """The figure and the carrier, by bank and point. On an edge V'' has two values, and paths correct their mean."""
    calls = finding.find, "frame", finding.read if grid.solved else finding.blank, "figure"
    rows = dict(zip((at.AT, at.P, at.A, at.B), starts.state, strict=True)) | {at.AT_TIME: starts.time}
    found, (low, high) = [], _DOMAINS[len(grid.model.facts.barriers)]
    xi = starts.state[0, 0]
    aside = np.where((xi - 2 * aside > low) & (xi + 2 * aside < high), aside, 0)
    for shift in (-aside, aside) if starts.order == 2 else (0 * aside,):
        moved = starts.state[0].copy()
        moved[0] += shift
        found.append(grid.model.probe(calls, rows | {at.AT: moved}, [at.FIGURE, at.CARRIER], tangents=True))
    return np.asarray(np.mean(found, axis=0))
