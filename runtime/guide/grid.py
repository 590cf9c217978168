"""A mesh laid out as the tables that compiled code reads, with the indices that tie them together."""

import functools

import numpy as np

from killedsde.runtime.guide.anchors import Anchors
from killedsde.runtime.guide.mesh import Mesh, in_chain_order
from killedsde.runtime.native import layout as at
from killedsde.runtime.native import records as of
from killedsde.runtime.native import slots
from killedsde.runtime.planning.plan import Plan

_ENDLESS_LIFT = 1e30  # the plain chain's lift of a single barrier's rebate never falls off


class Grid:
    """`slab` and `cell` give those of each patch. `heads` and `tails` are each epoch's first and last cell."""

    def __init__(self, plan: Plan, mesh: Mesh, anchors: Anchors, solved: bool, steered: bool) -> None:
        self.plan, self.mesh, self.solved, self.steered = plan, mesh, solved, steered
        cells, every = mesh.cells, np.arange(len(plan.low))
        self.heads, self.tails = cells.epoch.searchsorted(every), cells.epoch.searchsorted(every, "right") - 1
        self.atoms = mesh.slabs.epoch.searchsorted(every, "right") + every
        self.timed = np.arange(len(mesh.slabs.epoch)) + mesh.slabs.epoch  # the slabs that are not atoms
        self.slabs = self._slabs()
        self.epoch = self.atoms.searchsorted(np.arange(len(self.slabs)))
        counts = (self.tails - self.heads + 1)[self.epoch]
        self.firsts = np.cumsum(counts) - counts  # each slab's first patch
        self.lasts = self.firsts + counts - 1
        self.slabs[:, of.PATCH] = self.firsts
        self.slab = np.repeat(np.arange(len(counts)), counts)
        self.cell = np.arange(len(self.slab)) + (self.heads[self.epoch] - self.firsts)[self.slab]
        self.length = self.slabs[:, of.END] - self.slabs[:, of.START]
        self.half = cells.size / 2
        self.patches = np.zeros((len(self.slab), of.PATCH_FIELDS))
        arrays = {
            slots.SLABS: self.slabs,
            slots.CELLS: np.column_stack([cells.left, self.half]),
            slots.PATCHES: self.patches,
        }
        self.motion = self._motion(anchors)
        self.values = np.zeros((len(self.slab) * solved, plan.model.facts.banks, of.TIME_TERMS, of.TERMS))
        numbers = {slots.SLAB_COUNT: len(counts), slots.STEERED: steered}
        numbers |= {slots.CELL_COUNT: len(self.half), slots.PATCH_COUNT: len(self.slab)}
        self.model = plan.model.having(arrays | numbers | {slots.MOTION: self.motion, slots.VALUES: self.values})

    @property
    def dated(self) -> bool:
        return len(self.atoms) > 1

    @functools.cached_property
    def closed(self) -> np.ndarray:
        """By [side, epoch]: whether the mesh ends on a barrier."""
        cells, barriers = self.mesh.cells, len(self.plan.model.facts.barriers)
        return np.array(
            [(cells.left[self.heads] == 0) & (barriers > 0), (cells.right[self.tails] == 1) & (barriers > 1)]
        )

    def ends_in(self, *kinds: str) -> np.ndarray:
        """By [side, slab]: whether the mesh ends on an end of one of these kinds."""
        own = [kind in kinds for kind in (*self.plan.model.facts.ends, "", "")[:2]]
        return np.asarray(self.closed[:, self.epoch] & np.array(own)[:, None])

    def _slabs(self) -> np.ndarray:
        plan, (cells, slabs), atoms = self.plan, self.mesh, self.atoms
        first, last, dates = plan.epochs
        if plan.arrow > 0:
            stop, resume, meets = last, np.append(first[1:], last[-1]), plan.meetings
        else:
            stop, resume, dates = -first[::-1], -np.append(last[-2::-1], first[0]), -np.append(dates[-2::-1], np.nan)
            meets = resume
        closed, epochs = self.closed, np.zeros((len(atoms), of.SLAB_FIELDS))
        epochs[:, of.START] = epochs[:, of.END] = stop
        epochs[:, of.CELL], epochs[:, of.CELL_COUNT] = self.heads, self.tails - self.heads + 1
        epochs[:, of.STOP] = atoms
        epochs[:, of.CHECKED], epochs[:, of.MEETS] = dates == dates, np.where(dates == dates, dates, meets)
        epochs[:, of.RESUME], epochs[-1, of.FINAL] = resume, 1
        if self.solved:
            epochs[:, of.LIFT_LOW] = np.where(closed[0], cells.right[self.heads], cells.left[self.heads])
            epochs[:, of.LIFT_HIGH] = np.where(closed[1], cells.left[self.tails], cells.right[self.tails])
            epochs[:, of.OPEN_LOW], epochs[:, of.OPEN_HIGH] = ~closed
        else:
            epochs[:, of.LIFT_LOW] = 1 if len(plan.model.facts.barriers) == 2 else _ENDLESS_LIFT
        table = np.repeat(epochs, np.diff(atoms, prepend=-1), axis=0)
        table[self.timed, of.START], table[self.timed, of.END], table[atoms, of.ATOM] = slabs.left, slabs.right, 1
        return table

    def _motion(self, anchors: Anchors) -> np.ndarray:
        """A velocity that has each anchor's at it, rests in the end cells, and has a continuous slope."""
        cells, every, count = self.mesh.cells, np.arange(len(self.heads)), len(anchors.at) - 1
        if not (count and len(anchors.epoch)):
            return np.zeros((len(cells.left), count, 4))
        epoch = np.concatenate([in_chain_order(self.plan, anchors.epoch), every, every])
        place = np.concatenate([anchors.at[0], cells.right[self.heads], cells.left[self.tails]])
        keys, kept = np.unique(epoch + 1j * place, return_index=True)
        velocity = np.concatenate([anchors.at[1:], np.zeros((count, 2 * len(every)))], axis=1)[:, kept].T
        middle = cells.left + self.half
        after = keys.searchsorted(cells.epoch + 1j * middle).clip(1, len(keys) - 1)
        length = keys.imag[after] - keys.imag[after - 1]
        length[length == 0] = np.inf
        u, h = (middle - keys.imag[after - 1]) / length, self.half / length
        smooth = np.column_stack([u * u * (3 - 2 * u), 6 * u * (1 - u) * h, 3 * (1 - 2 * u) * h * h, -2 * h**3])
        motion = (velocity[after] - velocity[after - 1])[:, :, None] * smooth[:, None, :]
        motion[:, :, 0] += velocity[after - 1]
        motion[self.heads] = motion[self.tails] = 0
        return np.ascontiguousarray(motion)

    def points(
        self, times: np.ndarray, places: np.ndarray, patches: np.ndarray | slice = slice(None)
    ) -> dict[int, np.ndarray]:
        """Rows by [time, place, patch], flat. `times` run back from a slab's end to 1, and `places` over ±1."""
        slab, cell = self.slab[patches], self.cell[patches]
        t, xi = np.empty((2, len(times), len(places), len(slab)))
        t[:] = (self.slabs[slab, of.START] + (1 - times[:, None]) * self.length[slab])[:, None]
        xi[:] = self.mesh.cells.left[cell] + (1 + places[:, None]) * self.half[cell]
        return {at.AT_TIME: t.ravel(), at.AT: xi.ravel()}

    def patch_at(self, slab: np.ndarray, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The patch of each place in its slab, and the place on a scale where that patch is [−1, 1]."""
        cells, epoch = self.mesh.cells, self.epoch[slab]
        cell = cells.holding(epoch, xi)
        return self.firsts[slab] + cell - self.heads[epoch], ((xi - cells.left[cell]) / self.half[cell] - 1).clip(-1, 1)

    def slab_at(self, time: np.ndarray) -> np.ndarray:
        return np.asarray(self.slabs[:, of.START].searchsorted(time, "right") - 1)
