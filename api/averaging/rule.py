"""The rule for all axes together, refined until its error is small. It is chosen from the guides' figures alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from killedsde.averaging.axes import Axis
from killedsde.averaging.cuts import Cuts
from killedsde.averaging.gauges import switches_in
from killedsde.averaging.level import Answers, Level, Noise
from killedsde.averaging.rows import POINTS, Rows
from killedsde.averaging.shapes import DEEPEST
from killedsde.averaging.solves import Solver
from killedsde.averaging.thinning import NotSmooth, Thinning
from killedsde.checking.arguments import limit_points

#: From answers to the error that each may have.
Allowed = Callable[[Answers], np.ndarray]
_MOST_ROUNDS = 120
_FINEST = 1e-11  # the relative error that guides may be asked for
_NEAR_ENOUGH = 4.0  # times the allowed error, which is not worth solving for every guide again
_FIRST_FLOOR, _UNDERFLOW = 1e-12, 1e-285
_FLOORS_SHARE, _FLOORS_SLACK = 1e-4, 1e3  # of the least allowed error; and how many times that the floor may stay
_NEGLIGIBLE = 0.01  # of the allowed error: if no fault is larger, the rest is the guides' own


def _latest(answers: Answers) -> tuple[float, float, float]:
    """For the progress bar. No path has run yet, so there is no error to show."""
    return 0.0, answers.value[-1, -1], np.nan


@dataclasses.dataclass
class Rule:
    solver: Solver
    rows: Rows
    axes: list[Axis]
    interpolates: bool
    noise: float  # the relative error that the guides' figures are asked for

    def __post_init__(self) -> None:
        self._known: tuple[Rows, np.ndarray] | None = None
        self.guides = 0  # that have been solved for
        self._lay_out(self.solver.costly)
        self._may_thin = True
        #: The absolute error that the figures may have. A density's carrier gives it relative digits however small it
        #: is, but a value pays dearly for those, and most laws reach places where they do not matter.
        self.floor = max(self.solver.negligible, _UNDERFLOW if self.solver.request.kind.adjoint else _FIRST_FLOOR)

    def _lay_out(self, costly: set[str], thinning: Thinning | None = None) -> None:
        request = self.solver.request
        self.levels = []
        for k, axis in enumerate(self.axes):
            inner = self.axes[k + 1 :]
            kept = {*POINTS.values(), *request.names}.union(*(later.needs for later in inner))
            self.levels.append(Level(Cuts(request, axis, inner), kept, costly, self.interpolates))
        self._stages: list[Level | Thinning] = [*self.levels, thinning] if thinning else [*self.levels]

    def _expanded(self) -> Rows:
        rows = self.rows
        for stage in self._stages:
            rows = stage.expand(rows)
            limit_points([rows.size], "with the nodes for its laws, the run")
        return rows

    def _thinned(self) -> bool:
        """Put a sparse grid under the levels, if their first meshes and the formulas show nothing against it."""
        panels = {level.axis.name: level.only_panel for level in self.levels if not level.axis.is_cheap}
        boxed = {name: panel for name, panel in panels.items() if panel}
        if not 2 <= len(boxed) == len(panels) or any(axis.needs & boxed.keys() for axis in self.axes):
            return False
        if switches_in(self.solver.request, boxed):
            return False
        self._lay_out(self.solver.costly - boxed.keys(), Thinning(boxed))
        return True

    def _evaluate(self) -> Answers:
        rows = self._expanded()
        if self._may_thin and self._thinned():
            rows = self._expanded()
        self._may_thin = False
        firsts, self._node_of = rows.distinct()
        self.nodes = rows.take(firsts)
        self.figures = self._figures(self.nodes)
        values = self.figures[self._node_of]
        answers = Answers(values, np.zeros(values.shape), abs(values))
        noise = Noise(self.noise, self.floor, least_figure=0.0 if self.solver.request.kind.adjoint else self.floor)
        for stage in self._stages[::-1]:
            answers = stage.combine(answers, noise)
        return answers

    def _figures(self, nodes: Rows) -> np.ndarray:
        """By [node, channel]. Each is solved for once."""
        old, known = self._known or (nodes.take(np.zeros(0, int)), np.zeros((0, self.solver.channels)))
        firsts, kinds = old.joined(nodes).distinct()
        sources = firsts[kinds[old.size :]]
        is_new = sources >= old.size
        if is_new.any():
            new = nodes.take(np.flatnonzero(is_new))
            self.guides += len(new.only(self.solver.costly).distinct()[0])
            known = np.concatenate([known, self.solver.figures(new, self.noise, self.floor)])
            sources[is_new] = old.size + np.arange(new.size)
            self._known = old.joined(new), known
        return np.asarray(known[sources])

    def resolve(self, allowed: Allowed, most_guides: int, tightens: bool) -> Answers:
        """Refine until each error is within what `allowed` says, or until that cannot be done.

        With `tightens`, the guides are made finer if it is their own errors that stand in the way.
        """
        for _ in range(_MOST_ROUNDS):
            answers = self._evaluate()
            self.solver.progress.update(functools.partial(_latest, answers))
            with np.errstate(all="ignore"):
                room = allowed(answers)
                excess = np.where(answers.error <= room, 0, np.nan_to_num(answers.error / room, nan=np.inf))
                urgency = np.where(excess > 0, np.nan_to_num(1 / room, nan=1.0), 0)
            if self.guides > most_guides:
                break
            if self._lower_floor(room[answers.scale > 0].min(initial=np.inf)):
                continue
            if not excess.any():
                if self._look_further(answers):
                    continue
                break
            if self._refine(urgency):
                continue
            if not tightens or self.noise <= _FINEST or excess.max() < _NEAR_ENOUGH:
                break
            self.noise = max(self.noise / (3 * np.clip(excess.max(), 3, 300)), _FINEST)
            self._known = None
        return answers

    def _lower_floor(self, least_room: float) -> bool:
        """False if the smallest answer has no need of it."""
        wanted = max(_FLOORS_SHARE * least_room, self.solver.negligible, _UNDERFLOW)
        if self.floor <= _FLOORS_SLACK * wanted:
            return False
        self.floor = wanted
        self._known = None
        return True

    def _look_further(self, answers: Answers) -> bool:
        is_blank = answers.scale[:, 0] == 0
        if self.axes[0].is_time:  # a law that lies wholly below 0 is blank for a good reason
            is_blank &= self.axes[0].law(self.rows).reach(DEEPEST)[1] > 0
        extended = [level.look_further() for level in self.levels if is_blank.any()]
        return any(extended)

    def _refine(self, urgency: np.ndarray) -> bool:
        urgencies = [urgency]
        for level in self.levels[: len(self._stages) - 1]:
            urgencies.append(level.pass_down(urgencies[-1]))
        pairs = list(zip(self._stages, urgencies, strict=True))
        worst = max(stage.badness(own).max(initial=0) for stage, own in pairs)
        if worst < _NEGLIGIBLE:
            return False
        try:
            changes = [stage.refine(own, worst) for stage, own in pairs]
        except NotSmooth:
            self._lay_out(self.solver.costly)
            return True
        return any(changes)

    def matrices(self) -> dict[int, Any]:
        """From the nodes to the run's points, by channel as a level's are."""
        from scipy import sparse

        count = len(self._node_of)
        found = {0: sparse.csr_array((np.ones(count), (np.arange(count), self._node_of)))}
        for level in self._stages[::-1]:
            inner = found
            found = {channel: level.matrices[0] @ matrix for channel, matrix in inner.items()}
            for channel in level.matrices.keys() - {0}:
                moved = level.matrices[channel] @ inner[0]
                found[channel] = found[channel] + moved if channel in found else moved
        return found
