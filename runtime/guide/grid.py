"""A mesh laid out as the tables that compiled code reads, with the indices that tie them together.

Patches are numbered slab by slab, and within a slab from left to right. After its slabs of time each epoch has one of
no length, its atom, which stands for the date that ends it.
"""

import functools
import itertools

import numpy as np

from killedsde.runtime.chain import finding, steps
from killedsde.runtime.guide.anchors import Anchors, meeting_times
from killedsde.runtime.guide.intervals import sort_key
from killedsde.runtime.guide.mesh import Mesh
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.native.facts import STAYS
from killedsde.runtime.native.module import Call
from killedsde.runtime.planning.plan import Plan

_ENDLESS_LIFT = 1e30  # the plain chain's lift of a single barrier's rebate never falls off
_LEAST_LIFT = 1e-4  # of the mesh. Over a thinner layer the table would cancel the lift, and its slope lose digits
_CUBIC_TERMS = 4
_BATCH = 1000  # patches, whose points then stay in the processor's cache


def is_steady(plan: Plan) -> bool:
    """Whether `steady` may solve the guide's equation, which must be the same at all times but for dates."""
    facts = plan.model.facts
    if facts.order == 2:  # that solver loses two digits to rounding, which tiny cells amplify in a second derivative
        return False
    # A carrier spreads, and what a path is worth on an end where it stays depends on the time that is left.
    if plan.problem.has_carrier or STAYS in facts.ends or facts.frame_moves:
        return False
    return not (facts.timed and plan.question.formulas.depend_on_time(("b", "discount", "running", "rebate")))


class Grid:
    """If it is not to be `solved`, it has no table. If it is `steered`, paths are drawn by their importance."""

    def __init__(self, plan: Plan, mesh: Mesh, anchors: Anchors, solved: bool, steered: bool) -> None:
        self.plan = plan
        self.mesh = mesh
        self.solved = solved
        self.steered = steered
        cells = mesh.cells
        epochs = np.arange(len(plan.low))

        # By cell:
        self.half = cells.size / 2

        # By epoch:
        self.heads = cells.epoch.searchsorted(epochs)  # its first cell
        self.tails = cells.epoch.searchsorted(epochs, "right") - 1  # its last cell
        self.atoms = mesh.slabs.epoch.searchsorted(epochs, "right") + epochs  # its last slab
        barriers = len(plan.model.facts.barriers)
        on_low_barrier = (cells.left[self.heads] == 0) & (barriers > 0)
        on_high_barrier = (cells.right[self.tails] == 1) & (barriers > 1)
        self.closed = np.array([on_low_barrier, on_high_barrier])  # by side too: whether the mesh ends on a barrier
        self.lifts = self._lift_edges()

        # By slab:
        self.timed = np.arange(len(mesh.slabs.epoch)) + mesh.slabs.epoch  # those that are not atoms
        self.epoch = self.atoms.searchsorted(np.arange(self.atoms[-1] + 1))
        counts = (self.tails - self.heads + 1)[self.epoch]
        self.firsts = np.cumsum(counts) - counts  # its first patch
        self.lasts = self.firsts + counts - 1  # its last patch
        self.slabs = self._slab_table()
        self.length = self.slabs[:, of.END] - self.slabs[:, of.START]

        # By patch:
        self.slab = np.repeat(np.arange(len(counts)), counts)
        self.cell = np.arange(len(self.slab)) + (self.heads[self.epoch] - self.firsts)[self.slab]
        self.duration = self.length[self.slab]
        self.patches = np.zeros((len(self.slab), of.PATCH_FIELDS))
        self.values = np.zeros((len(self.slab) if solved else 0, plan.model.facts.banks, of.TIME_TERMS, of.TERMS))

        self.model = plan.model.having(
            {
                slots.SLABS: self.slabs,
                slots.CELLS: np.column_stack([cells.left, self.half]),
                slots.PATCHES: self.patches,
                slots.VALUES: self.values,
                slots.MOTION: self._motion(anchors),
                slots.SLAB_COUNT: len(self.slabs),
                slots.CELL_COUNT: len(self.half),
                slots.PATCH_COUNT: len(self.slab),
                slots.STEERED: steered,
            }
        )

    @property
    def dated(self) -> bool:
        return len(self.atoms) > 1

    @functools.cached_property
    def atom_patches(self) -> np.ndarray:
        """The patches of the atoms. There is one for each cell."""
        return np.flatnonzero(self.duration == 0)

    @functools.cached_property
    def is_steady(self) -> bool:
        return is_steady(self.plan)

    @functools.cached_property
    def first_patches(self) -> np.ndarray:
        """By cell: its patch in the first slab of its epoch."""
        slab_counts = np.bincount(self.mesh.slabs.epoch)
        return np.asarray(self.atom_patches - (slab_counts * (self.tails - self.heads + 1))[self.mesh.cells.epoch])

    @functools.cached_property
    def batches(self) -> list[range]:
        """Runs of slabs, from the last to the first. Working on one at a time bounds the memory that is needed."""
        if len(self.slab) <= _BATCH:
            return [range(len(self.length))]
        starts = np.unique(self.slab[::_BATCH]).tolist()
        return [range(*ends) for ends in itertools.pairwise([*starts, len(self.length)])][::-1]

    def patches_of(self, slabs: range) -> slice:
        return slice(self.firsts[slabs.start], self.lasts[slabs.stop - 1] + 1)

    @functools.cached_property
    def crowded_cells(self) -> list[tuple[int, float, np.ndarray]]:
        """For each end at which the paths' density is infinite: its side, the power, and which cells touch it."""
        at_ends = self.mesh.cells.left == 0, self.mesh.cells.right == 1
        return [(side, end.power, at_ends[side]) for side, end in self.plan.question.singular if end.power < 0]

    def ends_in(self, *kinds: str) -> np.ndarray:
        """By [side, slab]: whether the mesh ends on an end of one of these kinds."""
        found = np.zeros((2, len(self.epoch)), bool)
        for side, kind in enumerate(self.plan.model.facts.ends):
            if kind in kinds:
                found[side] = self.closed[side, self.epoch]
        return found

    def residual_calls(self, read: Call = finding.read) -> tuple[Call, ...]:
        """What gives the residual at a point, for the table as it is `read`."""
        return finding.find, "frame", *steps.pinned(self.model.facts), read, "residual"

    def points(
        self, times: np.ndarray, places: np.ndarray, patches: np.ndarray | slice = slice(None)
    ) -> dict[int, np.ndarray]:
        """Rows by [time, place, patch], flat.

        `times` run back from a slab's end to 1. `places` run over ±1, and may have a second axis for the patches.
        """
        slab = self.slab[patches]
        cell = self.cell[patches]
        t, xi = np.empty((2, len(times), len(places), len(slab)))
        t[:] = (self.slabs[:, of.START][slab] + (1 - times[:, None]) * self.length[slab])[:, None]
        xi[:] = self.mesh.cells.left[cell] + (1 + places.reshape(len(places), -1)) * self.half[cell]
        return {at.AT_TIME: t.ravel(), at.AT: xi.ravel()}

    def patch_at(self, slab: np.ndarray, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The patch of each place in its slab, and the place on a scale where that patch is [−1, 1]."""
        epoch = self.epoch[slab]
        cell = self.mesh.cells.holding(epoch, xi)
        s = (xi - self.mesh.cells.left[cell]) / self.half[cell] - 1
        return self.firsts[slab] + cell - self.heads[epoch], s.clip(-1, 1)

    def slab_at(self, time: np.ndarray) -> np.ndarray:
        return np.asarray(self.slabs[:, of.START].searchsorted(time, "right") - 1)

    def _lift_edges(self) -> np.ndarray:
        """By [side, epoch]: the edge of a cell at which a barrier's rebate has been lifted to 0."""
        cells = self.mesh.cells
        edges = np.array([cells.right[self.heads], cells.left[self.tails]])
        if not self.plan.model.facts.pays_between:
            return edges
        low = cells.left[self.heads][cells.epoch]
        high = cells.right[self.tails][cells.epoch]
        share = (cells.left - low) / (high - low)
        is_free = ~cells.fixed  # a knot may move with a parameter, and the lift does not
        for_low = np.where(is_free & (share > _LEAST_LIFT) & (share < 0.5), cells.left, np.inf)
        for_high = np.where(is_free & (share < 1 - _LEAST_LIFT) & (share > 0.5), cells.left, -np.inf)
        wide = np.array([np.minimum.reduceat(for_low, self.heads), np.maximum.reduceat(for_high, self.heads)])
        return np.where(np.isfinite(wide), wide, edges)

    def _slab_table(self) -> np.ndarray:
        table = self._atom_table()[self.epoch]
        table[self.timed, of.START] = self.mesh.slabs.left
        table[self.timed, of.END] = self.mesh.slabs.right
        table[self.atoms, of.ATOM] = 1
        table[:, of.PATCH] = self.firsts
        return table

    def _atom_table(self) -> np.ndarray:
        """A row for each epoch's atom. Its other slabs share all of it but their times."""
        plan = self.plan
        problem = plan.problem
        cells = self.mesh.cells
        first, last, dates = plan.epochs

        def for_chain(times: np.ndarray) -> np.ndarray:
            return problem.in_chain_order(problem.chain_time(times))

        table = np.zeros((len(self.atoms), of.SLAB_FIELDS))
        table[:, of.START] = table[:, of.END] = for_chain(problem.leaving(first, last))
        table[:, of.RESUME] = for_chain(problem.resuming(first, last))
        table[:, of.CELL] = self.heads
        table[:, of.CELL_COUNT] = self.tails - self.heads + 1
        table[:, of.STOP] = self.atoms
        table[-1, of.FINAL] = 1
        dates = problem.dates_on_leaving(dates)
        is_checked = ~np.isnan(dates)
        table[:, of.CHECKED] = problem.in_chain_order(is_checked)
        table[:, of.MEETS] = for_chain(np.where(is_checked, dates, meeting_times(plan)))
        if self.solved:
            # If the mesh stops short of a barrier, its rebate is lifted over the gap.
            on_low, on_high = self.closed
            table[:, of.LIFT_LOW] = np.where(on_low, self.lifts[0], cells.left[self.heads])
            table[:, of.LIFT_HIGH] = np.where(on_high, self.lifts[1], cells.right[self.tails])
            table[:, of.OPEN_LOW] = ~on_low
            table[:, of.OPEN_HIGH] = ~on_high
        else:
            table[:, of.LIFT_LOW] = 1 if len(plan.model.facts.barriers) == 2 else _ENDLESS_LIFT
        return table

    def _motion(self, anchors: Anchors) -> np.ndarray:
        """The mesh's velocity in each parameter, as a cubic in s, by [cell, parameter, power].

        It has each anchor's own velocity at that anchor, rests in the end cells, and has a continuous slope.
        """
        cells = self.mesh.cells
        epochs = np.arange(len(self.heads))
        parameters = len(anchors.at) - 1
        if not (parameters and len(anchors.epoch)):
            return np.zeros((len(cells.left), parameters, _CUBIC_TERMS))

        # The velocity is given at nodes. It is 0 on the inner edges of the end cells, and on those of the lifts.
        resting = np.array([cells.right[self.heads], cells.left[self.tails], *self.lifts])
        anchors_epoch = self.plan.problem.chain_epoch(anchors.epoch, len(epochs))
        epoch = np.concatenate([anchors_epoch, np.tile(epochs, len(resting))])
        place = np.concatenate([anchors.at[0], resting.ravel()])
        velocity = np.concatenate([anchors.at[1:], np.zeros((parameters, resting.size))], axis=1).T
        keys, distinct = np.unique(sort_key(epoch, place), return_index=True)
        place = place[distinct]
        velocity = velocity[distinct]

        # Between two nodes it follows the smooth step 3u² − 2u³, which is here expanded about each cell's middle.
        middle = cells.left + self.half
        after = keys.searchsorted(sort_key(cells.epoch, middle)).clip(1, len(keys) - 1)
        before = after - 1
        gap = place[after] - place[before]
        gap[gap == 0] = np.inf
        u = (cells.left - place[before] + self.half) / gap  # a rounded middle would leave kinks in a sliver
        h = self.half / gap
        step = np.column_stack([u * u * (3 - 2 * u), 6 * u * (1 - u) * h, 3 * (1 - 2 * u) * h * h, -2 * h**3])
        motion = (velocity[after] - velocity[before])[:, :, None] * step[:, None, :]
        motion[:, :, 0] += velocity[before]
        motion[self.heads] = 0
        motion[self.tails] = 0
        return np.ascontiguousarray(motion)
